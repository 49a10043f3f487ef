"""From counts to the state, the POVMs and their error bars."""

from functools import partial

import numpy as np

from labtomo.estimators.self_consistent.checks import (
    ASSUMED_TILT_RAD,
    arm_warnings,
    build_model,
    independent_rotations,
)
from labtomo.estimators.self_consistent.likelihood import JointLikelihood
from labtomo.estimators.self_consistent.search import in_gauge, loosened, maximise, starts
from labtomo.inference.experiments.kind import Quantities
from labtomo.inference.flattery import duller, purity_spread
from labtomo.inference.metrics import state_metrics
from labtomo.inference.povm import povm_metrics
from labtomo.inference.problem import Problem, Reconstruction
from labtomo.inference.result import Target
from labtomo.options.methods import DetectorModel
from labtomo.physics.arrays import TINY, Complex, Real
from labtomo.physics.metrics import stokes

_RESAMPLES = 200
_ROWS_AT_ONCE = 3000
# An axis that the counts fix less well than this angle on the Bloch sphere is noise.
_LOOSEST_AXIS_RAD = 0.15
# Only a deviance that is lower by this much speaks against the nominal detector.
_HOLDING_COST = 18.0

_GAUGE = (
    "The counts fix only the product of the Bloch vectors of state and detector, so each detector "
    "is given the sign nearer to the nominal one, and the greatest length that its bias and the "
    "splitter's stated leakage allow; any further unsharpness of a detector therefore shows as a "
    "less pure state."
)


def fit(
    problem: Problem, *, detector_model: DetectorModel | None, resamples: int | None, **_: object
) -> Reconstruction:
    """The state and the POVM of each arm that together have the highest likelihood."""
    model = build_model(problem.data, detector_model)
    best, sd, held = best_fit(model)
    names = [arm.analyser.name for arm, lost in zip(model.detectors, held, strict=True) if lost]
    return Reconstruction(
        best[0],
        partial(_refit, model, loosened(model, best), sd),
        resamples or _RESAMPLES,
        describe=partial(_describe, model, held),
        source=model.source(best),
        rival=partial(_rival, model, best),
        details={
            "detector_model": "heralded" if model.heralded else "two-port",
            "gauge": _GAUGE,
            "undetermined_detectors": names,
        },
    )


def best_fit(model: JointLikelihood) -> tuple[Real, Real, list[bool]]:
    """The coordinates (1, size), their prior widths, and which arms' axes had to be assumed."""
    sd = model.sd
    begin = starts(model)
    x, lowest = _lowest(model, begin, sd)
    # The ridge leaves a variance of 1000 where nothing fixes a coordinate.
    ridge = max(1e-3, 1e-12 * model.counts.sum()) * np.eye(len(sd))
    spread = np.linalg.inv(model.derivatives(x, model.counts[None], sd)[1][0] + ridge)
    held = []
    for arm, part in zip(model.detectors, model.parts, strict=True):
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


def total_variation_distance(counts: Real, expected: Real) -> Real:
    """Half the differences of measured and fitted fractions, summed over all settings."""
    measured = counts.sum(axis=-1, keepdims=True)
    fitted = expected / expected.sum(axis=-1, keepdims=True)
    differences = np.abs(counts / np.maximum(measured, TINY) - fitted) * (measured > 0)
    return np.asarray(differences.sum(axis=(-2, -1)) / 2)


def _lowest(model: JointLikelihood, begin: Real, sd: Real) -> tuple[Real, float]:
    """The best of the fits from each start, and the earliest among equals."""
    counts = np.broadcast_to(model.counts, (len(begin), *model.counts.shape))
    x, costs = maximise(model, begin, counts, sd, 1e-7)
    unique = all(independent_rotations(model, arm) == 10 for arm in model.detectors)
    first = int(np.argmax(costs < costs.min() + (1e-3 if unique else _HOLDING_COST)))
    return in_gauge(model, x[first : first + 1]), float(costs[first])


def _refit(model: JointLikelihood, start: Real, sd: Real, repeats: Real) -> Real:
    batches = min(len(repeats), 1 + len(repeats) * len(model.counts) // _ROWS_AT_ONCE)
    fits = [
        maximise(model, np.repeat(start, len(counts), axis=0), counts, sd, 5e-3)[0]
        for counts in np.array_split(model.with_missed(repeats), batches)
    ]
    return in_gauge(model, np.concatenate(fits))


def _rival(model: JointLikelihood, best: Real, fits: Real) -> tuple[Complex, Real] | None:
    rho = model.states(best)[0]
    if (mixed := duller(rho, purity_spread(model.states(fits), rho))) is None:
        return None
    return mixed, model.with_state(best, stokes(mixed)[None])[0]


def _describe(
    model: JointLikelihood, held: list[bool], x: Real, counts: Real, target: Target | None
) -> Quantities:
    states = model.states(x)
    metrics, matrices, warnings = state_metrics(states, model.data.dims, target), {}, []
    for arm, part, undetermined in zip(model.detectors, model.parts, held, strict=True):
        suffix = f"_{arm.analyser.name}" if len(model.detectors) > 1 else ""
        warnings += arm_warnings(model, arm, x[:, part], undetermined)
        if not undetermined:
            matrices[f"povm{suffix}"] = povms = arm.povms(x[:, part])
            nominal = arm.povms(np.zeros((1, arm.size)))[0, : arm.ports]
            metrics |= povm_metrics(povms, nominal, suffix, efficiencies=arm.heralded)
            metrics[f"axis_fidelity{suffix}"] = (1 + arm.alignment(x[:, part])) / 2
    counts = model.with_missed(counts)
    distances = total_variation_distance(counts, model.expected(x, counts))
    # The repeats give only the scatter of the distance: their model is right by construction.
    is_repeat = np.broadcast_to((counts != counts[0]).any(axis=(1, 2)), distances.shape)
    scatter = np.where(is_repeat, distances - distances[is_repeat].mean(), 0.0)
    metrics["total_variation_distance"] = (distances[0] + scatter).clip(0)
    return Quantities(metrics, states, matrices, warnings=tuple(warnings))
