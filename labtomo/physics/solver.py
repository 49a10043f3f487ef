"""The position solver: angles and retardances that make a projection or a rotation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from math import prod

import numpy as np

from labtomo.physics.arrays import Complex, Real
from labtomo.physics.optics import in_series, retarder
from labtomo.physics.states import PAULI, dagger

_MOST_SEEDS = 4096
_REFINED_SEEDS = 48
_ITERATIONS = 40
_PATIENCE = 4
_EXACT = 1e-14
_STEP = 1e-6
_LONGEST_STEP = 0.3
# A solution this much worse than the best is still as good for tomography.
_EQUALLY_GOOD = 1e-4


@dataclass(frozen=True)
class Freedom:
    """What can be set on one element, in radians. An `angle` of None turns freely."""

    angle: float | None
    lowest_retardance: float
    highest_retardance: float


def bloch_rotation(polar: float, azimuth: float, turn: float) -> Complex:
    """The unitary that turns the Bloch sphere by `turn`, right-handed, all in radians.

    As in Stephens et al., the axis is at `polar` from R, and at `azimuth` from H towards D.
    """
    axis = [np.sin(polar) * np.sin(azimuth), np.cos(polar), np.sin(polar) * np.cos(azimuth)]
    generator = np.tensordot(axis, PAULI[1:], axes=1)
    return np.asarray(np.cos(turn / 2) * PAULI[0] - 1j * np.sin(turn / 2) * generator)


def solve_positions(
    elements: Sequence[Freedom], goal: Complex, hint: Real | None = None
) -> tuple[Real, float]:
    """Settings of `elements`, met by light in that order, that come closest to `goal`.

    A ket, shape (2,), is to be sent to H. A unitary, shape (2, 2), is to be made up to a phase.
    Returns distinct solutions of shape (n, elements, 2), each row an angle and a retardance, and
    their infidelity. The first is the one found from `hint`, or else the nearest to all zeros.
    """
    start = None if hint is None else tuple(hint.flat)
    solutions, infidelity = _solutions(tuple(elements), tuple(goal.flat), start)
    return solutions.copy(), infidelity


# Arms are often alike, and a series asks the same again for every run.
@lru_cache(maxsize=512)
def _solutions(
    elements: tuple[Freedom, ...], entries: tuple[complex, ...], hint: tuple[float, ...] | None
) -> tuple[Real, float]:
    goal = np.reshape(entries, (2, 2) if len(entries) == 4 else (2,))
    lowest, highest = _bounds(elements)

    def residuals(settings: Real) -> Real:
        matrices = retarder(settings[..., 0], settings[..., 1])
        unitary = in_series(np.moveaxis(matrices, -3, 0))
        return _mismatch(np.broadcast_to(unitary, (*settings.shape[:-2], 2, 2)), goal)

    seeds = _seeds(elements)
    # Rounding keeps rounding noise from choosing among equal seeds.
    mismatches = (residuals(seeds) ** 2).sum(axis=-1).round(9)
    seeds = seeds[np.lexsort((np.abs(seeds).sum(axis=(1, 2)), mismatches))[:_REFINED_SEEDS]]
    if hint is not None:
        hinted = np.clip(np.reshape(hint, lowest.shape), lowest, highest)
        seeds = np.concatenate([hinted[None], seeds])
    solutions = _refine(residuals, seeds, lowest, highest)
    infidelity = (residuals(solutions) ** 2).sum(axis=-1)
    solutions = solutions[infidelity <= infidelity.min() + _EQUALLY_GOOD]
    coarse = np.degrees(solutions).round().reshape(len(solutions), -1)
    _, first = np.unique(coarse, axis=0, return_index=True)
    return solutions[np.sort(first)], float(infidelity.min())


def _mismatch(unitary: Complex, goal: Complex) -> Real:
    """Real residuals whose squares sum to the infidelity."""
    if goal.ndim == 1:
        errors = (unitary @ goal)[..., 1:]
    else:
        left_over = dagger(goal) @ unitary
        diagonal = (left_over[..., 0, 0] - left_over[..., 1, 1]) / 2
        errors = np.stack([left_over[..., 0, 1], diagonal], axis=-1)
    return np.concatenate([errors.real, errors.imag], axis=-1)


def _bounds(elements: Sequence[Freedom]) -> tuple[Real, Real]:
    lowest = [(-np.inf if e.angle is None else e.angle, e.lowest_retardance) for e in elements]
    highest = [(np.inf if e.angle is None else e.angle, e.highest_retardance) for e in elements]
    return np.reshape(lowest, (-1, 2)), np.reshape(highest, (-1, 2))


def _seeds(elements: Sequence[Freedom]) -> Real:
    """The grid on which ideal elements have their solutions, shape (n, elements, 2)."""
    axes = []
    for element in elements:
        angles = np.arange(8) * np.pi / 8 if element.angle is None else np.array([element.angle])
        low, high = element.lowest_retardance, element.highest_retardance
        nearest_zero = round(np.clip(0, low, high) / (np.pi / 2))
        quarters = (nearest_zero + np.arange(-4, 5)) * np.pi / 2
        axes += [angles, np.unique(np.clip(quarters, low, high))]
    size = prod(len(axis) for axis in axes)
    chosen = np.random.default_rng(0).choice(size, min(size, _MOST_SEEDS), replace=False)
    indices = np.unravel_index(np.sort(chosen), [len(axis) for axis in axes]) if axes else ()
    values = np.array([axis[index] for axis, index in zip(axes, indices, strict=True)])
    return values.T.reshape(len(chosen), len(elements), 2)


def _refine(residuals: Callable[[Real], Real], seeds: Real, lowest: Real, highest: Real) -> Real:
    """Damped Gauss-Newton on all seeds at once; each stays as near its seed as it can."""
    free = np.flatnonzero(lowest < highest)
    if not free.size:
        return seeds
    nudges = _STEP * np.eye(lowest.size)[free].reshape(len(free), *lowest.shape)
    current, damping = seeds.copy(), np.full(len(seeds), 1e-3)
    earlier_cost = np.full(len(seeds), np.inf)
    for iteration in range(_ITERATIONS):
        errors = residuals(current)
        cost = (errors**2).sum(axis=-1)
        if iteration % _PATIENCE == 0:
            if ((cost < _EXACT) | (cost > 0.99 * earlier_cost)).all():
                break
            earlier_cost = cost
        jacobian = (residuals(current[:, None] + nudges) - errors[:, None]) / _STEP
        normal = jacobian @ jacobian.swapaxes(1, 2) + damping[:, None, None] * np.eye(len(free))
        step = np.linalg.solve(normal, jacobian @ errors[..., None])[..., 0]
        trial = current.copy()
        trial.reshape(len(seeds), -1)[:, free] -= np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
        trial = np.clip(trial, lowest, highest)
        better = ((residuals(trial) ** 2).sum(axis=-1) < cost) & (cost >= _EXACT)
        current[better] = trial[better]
        damping = np.where(better, np.maximum(damping / 3, 1e-9), damping * 10)
    return current
