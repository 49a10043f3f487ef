"""From counts to the state, the POVMs and their error bars."""

from dataclasses import replace

import numpy as np

from labtomo.data.dataset import DataSet
from labtomo.estimators.self_consistent.arm import Arm
from labtomo.estimators.self_consistent.checks import (
    ASSUMED_TILT_RAD,
    DetectorModel,
    arm_warnings,
    build_model,
    independent_rotations,
)
from labtomo.estimators.self_consistent.model import Model
from labtomo.estimators.self_consistent.solver import climb, in_gauge, loosened, starts
from labtomo.inference.bootstrap import bootstrap_metric, state_metrics
from labtomo.inference.goodness import failed, misfit_warning
from labtomo.inference.offsets import fit_test_with_offsets
from labtomo.inference.povm import fidelity_metrics, povm_matrices
from labtomo.inference.result import Estimate, Fit, Metric, Target
from labtomo.physics.arrays import Complex, Real
from labtomo.physics.states import PAULI

_RESAMPLES = 200
_ROWS_AT_ONCE = 3000
# An axis that the counts fix less well than this angle on the Bloch sphere is noise.
_LOOSEST_AXIS_RAD = 0.15
# Only a deviance that is lower by this much speaks against the nominal detector.
_HOLDING_COST = 18.0

_GAUGE = (
    "The counts fix only the product of the Bloch vectors of state and detector, so each detector "
    "is given the sign nearer to the nominal one, and the greatest length that its bias and the "
    "splitter's stated leakage allow (w = 1 - |u| without leakage); any further blur of a "
    "detector therefore shows as a less pure state."
)


def fit(
    data: DataSet,
    *,
    target: Target | None,
    seed: int,
    detector_model: DetectorModel | None = None,
) -> Estimate:
    """The state and the POVM of each arm that together have the highest likelihood.

    Args:
        detector_model: "two-port" treats an arm's two detectors as the outcomes of one POVM.
            "heralded" gives each detector an operator of its own, with its efficiency, and counts
            a herald without a click as the last outcome. It is the default for one arm with a
            herald, because it does not rely on stated efficiencies.
    """
    model = build_model(data, detector_model)
    best, sd, held = best_fit(model)
    expected = model.expected(best, model.counts[None])[0]
    test = _test(model, best, sd, expected)
    repeats, distances = _bootstrap(model, best, sd, np.random.default_rng(seed))

    everything = np.concatenate([best, repeats])
    states = states_of(model, everything)
    metrics = state_metrics(states[0], states[1:], data.dims, target)
    matrices: dict[str, Complex | Real] = {}
    warnings = [misfit_warning(test)] if failed(test) else []
    for arm, part, undetermined in zip(model.arms, model.parts, held, strict=True):
        suffix = f"_{arm.analyser.name}" if len(model.arms) > 1 else ""
        warnings += arm_warnings(model, arm, everything[:, part], undetermined)
        if not undetermined:
            povms = povms_of(arm, everything[:, part])
            matrices |= povm_matrices(povms, suffix)
            metrics |= _detector_metrics(arm, everything[:, part], povms, suffix)
    distance = float(total_variation_distance(model.counts, expected))
    metrics["total_variation_distance"] = _noise_only(distance, distances)
    details = {
        "detector_model": "heralded" if model.heralded else "two-port",
        "gauge": _GAUGE,
        "undetermined_detectors": [
            arm.analyser.name for arm, lost in zip(model.arms, held, strict=True) if lost
        ],
        "resamples": _RESAMPLES,
    }
    test = replace(test, expected=expected[:, : data.counts.shape[1]])
    return Estimate(
        "self-consistent", states[0], metrics, test, data, states[1:], target, matrices, details,
        tuple(warnings),
    )  # fmt: skip


def best_fit(model: Model) -> tuple[Real, Real, list[bool]]:
    """The parameters (1, size), their prior widths, and which arms' axes had to be assumed."""
    sd = model.sd
    begin = starts(model)
    x, lowest = _lowest(model, begin, sd)
    spread = _covariance(model, x, sd)[0]
    held = []
    for arm, part in zip(model.arms, model.parts, strict=True):
        tilts = part.start + arm.tilts
        widest = max(np.linalg.eigvalsh(spread[np.ix_(pair, pair)])[-1] for pair in tilts)
        held.append(bool(widest > _LOOSEST_AXIS_RAD**2))
        if held[-1]:
            tighter = sd.copy()
            tighter[tilts] = ASSUMED_TILT_RAD
            tied, cost = _lowest(model, begin, tighter)
            held[-1] = cost - lowest < _HOLDING_COST
            if held[-1]:
                x, lowest, sd = tied, cost, tighter
    return x, sd, held


def states_of(model: Model, x: Real) -> Complex:
    """The density matrices of parameter vectors, shape (N, d, d)."""
    components = model.components(x)
    return model.matrix(components / components[:, :1])


def povms_of(arm: Arm, x: Real) -> Complex:
    """The POVMs of one arm's parameter vectors, shape (N, outcomes, 2, 2)."""
    povms = np.tensordot(arm.povm(x), PAULI, 1) / 2
    if arm.heralded:
        # With no loss at all, noise can lift the ports' sum just above the identity.
        povms /= np.linalg.eigvalsh(povms.sum(axis=1))[:, -1:, None, None].clip(1)
        povms = np.concatenate([povms, np.eye(2) - povms.sum(axis=1, keepdims=True)], axis=1)
    return np.asarray(povms)


def total_variation_distance(counts: Real, expected: Real) -> Real:
    """Half the differences of measured and fitted fractions, summed over all settings."""
    measured = counts.sum(axis=-1, keepdims=True)
    fitted = expected / expected.sum(axis=-1, keepdims=True)
    differences = np.abs(counts / np.maximum(measured, 1e-300) - fitted) * (measured > 0)
    return np.asarray(differences.sum(axis=(-2, -1)) / 2)


def _lowest(model: Model, begin: Real, sd: Real) -> tuple[Real, float]:
    """The best of the fits from each start, and the earliest among equals."""
    counts = np.broadcast_to(model.counts, (len(begin), *model.counts.shape))
    x, costs = climb(model, begin, counts, sd, 1e-7)
    unique = all(independent_rotations(model, arm) == 10 for arm in model.arms)
    first = int(np.argmax(costs < costs.min() + (1e-3 if unique else _HOLDING_COST)))
    return in_gauge(model, x[first : first + 1]), float(costs[first])


def _covariance(model: Model, x: Real, sd: Real) -> tuple[Real, Real]:
    """The parameters' covariance, 1000 where nothing fixes them, and the counts' slopes."""
    _, hessian, slopes = model.slopes(x, model.counts[None])
    ridge = max(1e-3, 1e-12 * model.counts.sum())
    return np.linalg.inv(hessian[0] + np.diag(sd**-2 + ridge)), slopes[0]


def _test(model: Model, x: Real, sd: Real, expected: Real) -> Fit:
    spread, slopes = _covariance(model, x, sd)
    of_flux = model.chances(x)[0] ** 2 / expected
    of_flux /= of_flux.sum(axis=1, keepdims=True) + 1e-300
    leverage = of_flux + ((slopes @ spread) * slopes).sum(axis=1).reshape(expected.shape)
    lit, bounded = model.counts.any(axis=1), np.isfinite(sd)
    # The state's trace, and one length for each arm, are not among the free parameters.
    free = int((~bounded).sum()) - 1 - len(model.arms)
    return fit_test_with_offsets(
        model.counts[lit],
        expected[lit],
        int(lit.sum()) * (expected.shape[1] - 1) - free,
        leverage[lit].clip(0, 1),
        (x[0] / sd)[bounded],
        (np.diag(spread) / sd**2)[bounded],
    )


def _bootstrap(model: Model, best: Real, sd: Real, rng: np.random.Generator) -> tuple[Real, Real]:
    """Fits of repeats, each on an apparatus drawn from the tolerances, and their distances."""
    bounded = np.isfinite(sd)
    flux = model.flux(model.chances(best), model.counts[None])
    stated = np.where(bounded, 0.0, best)
    truths = stated + rng.normal(size=(_RESAMPLES, len(sd))) * np.where(bounded, sd, 0.0)
    fits, distances = [], []
    batches = min(_RESAMPLES, 1 + _RESAMPLES * len(model.counts) // _ROWS_AT_ONCE)
    for truth in np.array_split(truths, batches):
        counts = rng.poisson(model.mean(model.chances(truth), flux)).astype(float)
        x, _ = climb(model, loosened(model, truth), counts, sd, 5e-3)
        fits.append(in_gauge(model, x))
        distances.append(total_variation_distance(counts, model.expected(x, counts)))
    return np.concatenate(fits), np.concatenate(distances)


def _detector_metrics(arm: Arm, x: Real, povms: Complex, suffix: str) -> dict[str, Metric]:
    nominal = povms_of(arm, np.zeros((1, arm.size)))[0, : arm.ports]
    metrics = fidelity_metrics(povms, nominal, suffix, efficiencies=arm.heralded)
    aim = (1 + arm.alignment(x)) / 2
    return metrics | {f"axis_fidelity{suffix}": bootstrap_metric(aim[0], aim[1:], (0.0, 1.0))}


def _noise_only(distance: float, repeats: Real) -> Metric:
    """The measured distance with the scatter that counting noise gives it."""
    return bootstrap_metric(distance, (distance + repeats - repeats.mean()).clip(0), (0, np.inf))
