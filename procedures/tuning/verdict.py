"""What a tuning did and could not mend, as notes that stay with its last tomogram."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import hypot, inf

import numpy as np

from labtomo.analysis.runs import REMARK
from labtomo.bench.optics import Limits, Positions
from labtomo.errors import InputError
from labtomo.inference.result import Estimate
from labtomo.physics.metrics import fidelity
from labtomo.procedures.precision import quick_analysis
from labtomo.procedures.progress import Progress
from labtomo.procedures.tuning.elements import Elements
from labtomo.report.numbers import of_metric

# A loss of fidelity is named when it exceeds this and twice the error bar.
_NOTABLE = 0.002
_AT_LIMIT = 0.005

_PURITY = (
    "the state's purity, which no plate restores. Look for multiple pairs, walk-off or an analyser "
    "that needs calibrating"
)
_ENTANGLEMENT = "the degree of entanglement. That takes an element that balances the source"
_ROTATION_LEFT = "a rotation. Tune again, with a longer dwell or with plates in the other arm too"
_NO_PLATES = "a rotation of the polarization. That takes three plates ahead of an arm"


@dataclass
class Verdict:
    """`remarks` begin as those of the search. `way_back` is the command that undoes the tuning."""

    before: Estimate
    elements: Elements
    positions: Positions
    limits: Mapping[str, Limits]
    way_back: str
    remarks: list[str]

    def note(self, progress: Progress) -> None:
        """Judge the last tomogram before its run ends, so that every result of it says the same."""
        try:
            after = quick_analysis(progress.data, progress.method)
        except InputError:  # The run's own analysis is next, and says why.
            return
        assert after.target
        then, now = self.before.metrics["fidelity"], after.metrics["fidelity"]
        if not after.details.get("no_signal"):
            limited = _at_limits(self.positions, self.limits)
            self.remarks += _what_is_left(after, self.elements, limited)
        text = f"Tuned towards {after.target.name}, from a fidelity of {of_metric(then)}."
        where = whereabouts(self.positions, self.way_back)
        if then.value - now.value > 2 * hypot(then.std, now.std):
            self.remarks.append(
                f"The fidelity is worse than at the start: {of_metric(now)} against "
                f"{of_metric(then)}. {where}"
            )
        elif now.value < then.value:  # Half of all tunings of a tuned table end so.
            text += f" It is worse than at the start, though within the error bars. {where}"
        else:
            text += f" {where}"
        progress.note(text, kind=REMARK)
        for remark in self.remarks:
            progress.note(remark, kind="tuning", warning=True)


def whereabouts(positions: Positions, way_back: str) -> str:
    """Where the motors were left, if that is known, and how to go back."""
    places = ", ".join(f"{axis} at {at:.4g}" for axis, at in positions.items())
    where = f"The motors were left here: {places}." if places else "The motors cannot be read now."
    return f"{where} To go back:\n  {way_back}"


def _what_is_left(after: Estimate, elements: Elements, limited: Sequence[str]) -> Iterator[str]:
    """The distance from the target in three parts: mixing, the wrong entanglement, a rotation."""
    assert after.rho is not None
    assert after.target
    found = after.metrics["fidelity"]
    values, wanted = (np.linalg.eigvalsh(m).clip(0) for m in (after.rho, after.target.matrix))
    by_any_unitary = float(fidelity(np.diag(values + 0j), np.diag(wanted + 0j)))
    local = after.metrics.get("best_local_fidelity")
    by_rotations = local.value if local else by_any_unitary
    notable = max(_NOTABLE, 2 * found.std)
    losses = {
        _PURITY: 1 - by_any_unitary,
        _ENTANGLEMENT: by_any_unitary - by_rotations,
        _ROTATION_LEFT if elements.free_arms else _NO_PLATES: by_rotations - found.value,
    }
    for cause, loss in losses.items():
        if loss > notable:
            yield f"Not mended: {loss:.3f} of fidelity is lost to {cause}."
    if by_any_unitary - found.value > notable:
        yield from (
            f"{axis} ended at a limit. A better position may lie beyond." for axis in limited
        )


def _at_limits(positions: Positions, limits: Mapping[str, Limits]) -> list[str]:
    """The axes that stand at one end of a finite range."""
    return [
        axis
        for axis, (low, high) in limits.items()
        if axis in positions
        and min(positions[axis] - low, high - positions[axis]) < _AT_LIMIT * (high - low) < inf
    ]
