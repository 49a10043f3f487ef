"""The analytic start, the search for the highest likelihood, and the choice of gauge."""

from itertools import product

import numpy as np

from labtomo.estimators.self_consistent.detector import Detector, tilt_to
from labtomo.estimators.self_consistent.likelihood import JointLikelihood
from labtomo.inference.solvers.batched import levenberg_marquardt
from labtomo.physics.arrays import TINY, Real

# A parameter that enters as a square cannot leave zero, so every start keeps this far from it.
_OFF_ZERO = 0.03


def starts(model: JointLikelihood) -> Real:
    """Coordinates to start from: the nominal detectors first, then the analytic ones."""
    choices = [_detector_starts(model, number) for number in range(len(model.detectors))]
    x = np.array([np.concatenate([np.zeros(model.state.stop), *c]) for c in product(*choices)])
    x = np.pad(x, ((0, 0), (0, len(model.sd) - x.shape[1])))
    design, fractions = model.design(x), _fractions(model)
    weight = np.sqrt(model.counts.sum(axis=1))[:, None]
    states = []
    for rows in design:
        wanted = fractions * rows[..., 0].sum(axis=1, keepdims=True) - rows[..., 0]
        matrix = (rows[..., 1:] * weight[..., None]).reshape(wanted.size, -1)
        states.append([1, *np.linalg.lstsq(matrix, (wanted * weight).ravel(), rcond=1e-3)[0]])
    return model.with_state(x, np.array(states), _OFF_ZERO**2)


def loosened(model: JointLikelihood, x: Real) -> Real:
    """`x` moved a little way in from the edge of what is physical."""
    loose = model.with_state(x, model.components(x), _OFF_ZERO**2)
    for arm, part in zip(model.detectors, model.parts, strict=True):
        unsharp = part.start + arm.unsharp
        loose[:, unsharp] = np.maximum(np.abs(loose[:, unsharp]), _OFF_ZERO)
    return loose


def maximise(
    model: JointLikelihood, start: Real, counts: Real, sd: Real, tolerance: float
) -> tuple[Real, Real]:
    """The fits of counts (N, S, outcomes) from `start`: their coordinates and their cost."""
    return levenberg_marquardt(
        lambda x, rows: model.cost(x, counts[rows], sd),
        lambda x, rows: model.derivatives(x, counts[rows], sd),
        start,
        counts.sum(axis=(1, 2)) + 1,
        tolerance,
    )


def in_gauge(model: JointLikelihood, x: Real) -> Real:
    """The same probabilities from the sharpest detectors, with axes on the nominal side.

    Reversing one axis of two is a partial transpose, so it is left out where that is no state.
    """
    fixed = x.copy()
    components = model.components(x)
    reversals = []
    for number, (arm, part) in enumerate(zip(model.detectors, model.parts, strict=True)):
        fixed[:, part], factor = arm.sharpened(x[:, part])
        components = _scaled(components, number, factor)
        reversals.append(arm.alignment(fixed[:, part]) < 0)
    turned, mirrored = fixed.copy(), components
    for number, (arm, part) in enumerate(zip(model.detectors, model.parts, strict=True)):
        turned[reversals[number], part] = arm.flipped(fixed[reversals[number], part])
        mirrored = _scaled(mirrored, number, np.where(reversals[number], -1.0, 1.0))
    physical = np.linalg.eigvalsh(model.matrix(mirrored))[:, :1] > -1e-3 * mirrored[:, :1]
    return model.with_state(
        np.where(physical, turned, fixed), np.where(physical, mirrored, components)
    )


def _scaled(components: Real, arm: int, factor: Real) -> Real:
    """The state with one arm's Bloch components multiplied by `factor`."""
    table = components.reshape(len(components), 4**arm, 4, -1).copy()
    table[:, :, 1:] *= factor[:, None, None, None]
    return table.reshape(components.shape)


def _fractions(model: JointLikelihood) -> Real:
    signal = (model.counts - model.background).clip(0)
    return np.asarray(signal / np.maximum(signal.sum(axis=1, keepdims=True), TINY))


def _detector_starts(model: JointLikelihood, number: int) -> list[Real]:
    """One arm's nominal detector, and the one that linear inversion gives (Stephens et al., II.B).

    Each expectation is u + w.(R p), which is linear in u and the products w_i p_j. The axis w is
    the leading singular vector of those products, over every state p that the other arm prepares.
    """
    arm = model.detectors[number]
    expectations, weights = _expectations(model, number)
    design = np.column_stack([np.ones(len(expectations)), arm.rotations.reshape(-1, 9)])
    solutions = np.array(
        [
            np.linalg.lstsq(design * weight[:, None], values * weight, rcond=1e-3)[0]
            for values, weight in zip(expectations.T, weights.T, strict=True)
        ]
    )
    products = solutions[:, 1:].reshape(-1, 3, 3) * weights.sum(axis=0)[:, None, None]
    tilt = tilt_to(np.linalg.svd(np.concatenate(list(products), axis=1))[0][:, 0])

    nominal = np.zeros(arm.size)
    nominal[arm.unsharp] = _OFF_ZERO
    if arm.heralded:
        mean = np.maximum(np.average(expectations, axis=0, weights=weights), 1e-9)
        clicks = 2 * solutions[:, 0].clip(mean / 2, 2 * mean) / arm.analyser.splitter.sum(axis=1)
        nominal[arm.gains] = np.log(np.minimum(clicks, 0.99))
    analytic = nominal.copy()
    analytic[arm.tilts] = tilt
    if arm.alignment(analytic) < 0:
        analytic = arm.flipped(analytic[None])[0]
    return [nominal, analytic]


def _expectations(model: JointLikelihood, number: int) -> tuple[Real, Real]:
    """What is linear in one arm's rotation, and its weights, each of shape (S, series)."""
    signal = (model.counts - model.background).clip(0)
    if model.heralded:
        weights = np.sqrt(model.counts.sum(axis=1, keepdims=True))
        return _fractions(model)[:, :-1], weights * np.ones(model.detectors[0].ports)
    table = np.moveaxis(signal.reshape(-1, *[2] * len(model.detectors)), number + 1, 1)
    table = table.reshape(len(signal), 2, -1)
    balanced = table / model.detectors[number].analyser.efficiency[:, None]
    expectations = (balanced[:, 0] - balanced[:, 1]) / np.maximum(balanced.sum(axis=1), TINY)
    weights = np.sqrt(table.sum(axis=1))
    if len(model.detectors) > 1:
        weights *= _resting(model.detectors[1 - number])[:, None]
    return expectations, weights


def _resting(arm: Detector) -> Real:
    """1 at the settings where an arm has the rotation that it has most often, otherwise 0."""
    flat = arm.rotations.reshape(-1, 9)
    alike = flat[:300] @ flat.T > 1 + 2 * np.cos(0.15)
    return np.asarray(alike[alike.sum(axis=1).argmax()], dtype=float)
