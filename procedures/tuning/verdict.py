"""What a tuning could not mend."""

from collections.abc import Iterator, Mapping, Sequence
from math import inf

import numpy as np

from labtomo.bench.optics import Limits, Positions
from labtomo.inference.result import Estimate
from labtomo.physics.metrics import fidelity
from labtomo.procedures.tuning.elements import Elements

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


def what_is_left(after: Estimate, elements: Elements, limited: Sequence[str]) -> Iterator[str]:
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


def at_limits(positions: Positions, limits: Mapping[str, Limits]) -> list[str]:
    """The axes that stand at one end of a finite range."""
    return [
        axis
        for axis, (low, high) in limits.items()
        if axis in positions
        and min(positions[axis] - low, high - positions[axis]) < _AT_LIMIT * (high - low) < inf
    ]
