"""Causes of a misfit that an option mends: wrong labels, and a few bad rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import comb

import numpy as np

from labtomo.data.dataset import DataSet
from labtomo.inference.goodness import deviance_terms
from labtomo.inference.profile import Profile
from labtomo.model.parameters import tolerances
from labtomo.model.relabelling import relabelled, relabellings, row_names

_MOST_BAD_ROWS = 4


@dataclass(frozen=True, eq=False)
class Mistake:
    """The `profile` is that of the mended counts.

    It took `freedom` degrees of freedom, and was picked as the best of `alternatives` like it.
    """

    name: str
    option: str
    profile: Profile
    freedom: int = 0
    alternatives: int = 1


def possible_mistakes(base: Profile, dof: int) -> Iterator[Mistake]:
    """Each mistake that could be behind the misfit of `base`, which has `dof`."""
    data = base.model.data
    # An entangled process, and a detector, are fitted with other operators than were labelled.
    if base.model.ahead is None and not base.model.per_herald:
        for mend, name in relabellings(data).items():
            yield Mistake(name, f"--relabel {mend}", _refitted(base, relabelled(data, mend)))

    names, kept, profile = row_names(data), np.arange(data.settings), base
    each = data.counts.shape[1] - int(np.bincount(base.model.groups).max() == 1)
    for count in range(1, min(_MOST_BAD_ROWS, dof // (3 * max(each, 1))) + 1):
        left = 1 - profile.response.leverage.reshape(len(kept), -1)
        misses = deviance_terms(data.counts[kept], profile.optimum.expected)
        kept = np.delete(kept, (misses / left.clip(0.05)).sum(axis=1).argmax())
        profile = _refitted(base, data.select(kept))
        bad = [names[row] for row in np.setdiff1d(np.arange(data.settings), kept)]
        yield Mistake(
            f"the bad row{'s' if count > 1 else ''} {', '.join(bad)}",
            f'--exclude "{",".join(bad)}"',
            profile,
            count * each,
            comb(data.settings, count),
        )


def _refitted(base: Profile, data: DataSet) -> Profile:
    """The same fit of other data, with the tolerances of these."""
    own = {p.name: p for p in tolerances(data)}
    parameters = tuple(p if p.is_free else own[p.name] for p in base.model.parameters)
    return Profile(
        replace(base.model, data=data, parameters=parameters), base.shifts * base.is_free
    ).optimised()
