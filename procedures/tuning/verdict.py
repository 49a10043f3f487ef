"""What a tuning could not mend."""

from collections.abc import Iterator

import numpy as np

from labtomo.bench.optics import Positions
from labtomo.inference.result import Estimate
from labtomo.physics.metrics import fidelity
from labtomo.procedures.tuning.elements import Elements

# A loss of fidelity is named when it exceeds this and twice the error bar.
_NOTABLE = 0.002
_AT_LIMIT = 0.005


def what_is_left(after: Estimate, elements: Elements) -> Iterator[str]:
    """The distance from the target in three parts: mixing, the wrong entanglement, a rotation."""
    assert after.rho is not None
    assert after.target
    found = after.metrics["fidelity"]
    values, wanted = (np.linalg.eigvalsh(m).clip(0) for m in (after.rho, after.target.matrix))
    by_any_unitary = float(fidelity(np.diag(values + 0j), np.diag(wanted + 0j)))
    local = after.metrics.get("best_local_fidelity")
    by_rotations = local.value if local else by_any_unitary
    has_plates = bool(elements.free_arms)
    losses = {
        "the state's purity, which no plate restores. Look for multiple pairs, walk-off or an "
        "analyser that needs calibrating": 1 - by_any_unitary,
        "its degree of entanglement. That takes an element that balances the source": (
            by_any_unitary - by_rotations
        ),
        "a rotation of the polarization. "
        + (
            "Tune again, with a longer dwell or plates in the other arm too"
            if has_plates
            else "That takes three plates ahead of an arm"
        ): by_rotations - found.value,
    }
    for cause, loss in losses.items():
        if loss > max(_NOTABLE, 2 * found.std):
            yield f"Not mended: {loss:.3f} of fidelity is lost to {cause}."


def at_limits(positions: Positions, limits: dict[str, tuple[float, float]]) -> Iterator[str]:
    for axis, at in positions.items():
        low, high = limits[axis]
        if np.isfinite(high - low) and min(at - low, high - at) < _AT_LIMIT * (high - low):
            yield f"{axis} ended at a limit, {at:.4g}. A better position may lie beyond it."
