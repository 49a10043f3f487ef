"""Mending counts whose rows or outcomes were labelled wrongly, or that have bad rows."""

import re
from dataclasses import replace

import numpy as np

from labtomo.data.dataset import DataSet
from labtomo.errors import InputError
from labtomo.model.corrections import noted
from labtomo.model.stand_in import StandIn

_FORMS = "outcomes, ports:ARM or handedness:ARM, with the arm's number from 1"


def relabellings(data: DataSet) -> dict[str, str]:
    """Each value of the option `relabel` that suits these counts, with the mistake it mends."""
    found = {}
    # The outcomes of a parity do not belong to the arms, and some of them stay empty.
    is_by_arm = len(data.ports) > 1 and (data.crosstalk is None or data.crosstalk.any(axis=1).all())
    if is_by_arm and data.ports == data.ports[::-1] and max(data.ports) > 1:
        found["outcomes"] = "outcomes that name the arms in the reverse order"
    for arm in (number + 1 for number, size in enumerate(data.dims) if size == 2):
        found[f"ports:{arm}"] = f"swapped ports on arm {arm}"
        found[f"handedness:{arm}"] = f"the opposite handedness on arm {arm}"
    return found


def relabelled(data: DataSet, mends: str) -> DataSet:
    """The data with one or more `relabellings`, separated by commas. No count is altered."""
    for mend in mends.lower().replace(" ", "").split(","):
        if (mistake := relabellings(data).get(mend)) is None:
            raise InputError(f"These counts cannot be relabelled with {mend!r}. Give {_FORMS}.")
        kind, _, number = mend.partition(":")
        data = (
            _with_outcomes_reversed(data) if not number else _mirrored(data, int(number) - 1, kind)
        )
        data = noted(data, corrections=[mistake])
    return data


def row_names(data: DataSet) -> list[str]:
    """Each row's label; or, where that is not enough to name it, its number from 1 after a #."""
    is_plain = len(set(data.labels)) == data.settings and all(
        re.fullmatch(r"[\w.+-]+", n) for n in data.labels
    )
    return list(data.labels) if is_plain else [f"#{row + 1}" for row in range(data.settings)]


def without_rows(data: DataSet, names: str) -> DataSet:
    """The data without the rows of these labels, or of numbers such as #7, separated by commas."""
    kept = np.ones(data.settings, dtype=bool)
    numbers = np.array([f"#{row + 1}" for row in range(data.settings)])
    for name in map(str.strip, names.split(",")):
        if not (named := (np.array(data.labels) == name) | (numbers == name)).any():
            raise InputError(
                f"No row is called {name!r}. Give labels such as {data.labels[0]}, or row numbers "
                f"from #1 to #{data.settings}."
            )
        kept &= ~named
    if not kept.any():
        raise InputError("That would exclude every row.")
    return noted(data.select(kept), corrections=[f"without the rows {names}"])


def _with_outcomes_reversed(data: DataSet) -> DataSet:
    order = np.arange(data.counts.shape[1]).reshape(data.ports).T.ravel()
    if data.analogue:
        analogue = data.analogue.mapped(lambda values: values[:, order])
        data = replace(data, analogue=analogue, background=data.background[:, order])
    if isinstance(data, StandIn):
        own = ("background", "weights", "scale", "offset", "dark", "dark_error")
        data = replace(data, **{name: getattr(data, name)[:, order] for name in own})
    return replace(data, counts=data.counts[:, order])


def _mirrored(data: DataSet, arm: int, kind: str) -> DataSet:
    effects, analysers = list(data.effects), list(data.analysers or ())
    if kind == "ports":
        effects[arm] = np.einsum("skii,jl->skjl", effects[arm], np.eye(2)) - effects[arm]
    else:
        effects[arm] = effects[arm].conj()
    if analysers and kind == "ports":
        analysers[arm] = replace(analysers[arm], splitter=analysers[arm].splitter[:, ::-1])
    elif analysers:
        plates = tuple(replace(r, retardance=-r.retardance) for r in analysers[arm].retarders)
        analysers[arm] = replace(analysers[arm], retarders=plates)
    return replace(data, effects=tuple(effects), analysers=tuple(analysers) or None)
