"""From an estimator's answer to its error bars.

They come from the estimator's errors in simulated repeats. Near the boundary these depend on the
truth, and a tolerance may be pessimistic, so several cases are simulated and the widest counts.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labtomo.inference.bootstrap import Simulator, usual_resamples
from labtomo.inference.derived import derived_arrays
from labtomo.inference.experiments.kind import Quantities
from labtomo.inference.flattery import Flattery, duller, purity_spread
from labtomo.inference.intervals import confidence_metric, spanning
from labtomo.inference.metrics import linear_metrics, metric_range, signed_entanglement
from labtomo.inference.problem import Problem, Reconstruction
from labtomo.inference.result import LEVEL, Metric, Target, root_mean_square
from labtomo.physics.arrays import Complex, Real
from labtomo.physics.coordinates import clip_to_state, to_matrix
from labtomo.physics.metrics import fidelity, trace_distance

_NOISE_DRAWS = 24
_FEWEST_REPEATS = 20
_MOST_CHANGES = 200


@dataclass(frozen=True, eq=False)
class Case:
    """Simulated repeats: the true unknown, and the N `fits` of their `counts`, (N, S, K).

    With `is_signed` the sign of the errors can be trusted. It cannot for a posterior's draws, or
    for what the settings leave open. Without `is_bias_sure` their mean rests on the kind of excess
    noise, which is only inferred, and may as well be zero.
    """

    truth: NDArray[Any]
    fits: NDArray[Any]
    counts: Real
    is_signed: bool = True
    is_bias_sure: bool = True


@dataclass(frozen=True, eq=False)
class ErrorBars:
    """The parts of an `Estimate` that carry uncertainty."""

    metrics: dict[str, Metric] = field(default_factory=dict)
    rho: Complex | None = None
    rho_std: Complex | None = None
    draws: Complex | None = None
    matrices: dict[str, Complex | Real] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    def stretched(self, factor: float) -> "ErrorBars":
        """The same with every error bar of the metrics and matrices longer by `factor`."""
        metrics = {}
        for name, metric in self.metrics.items():
            ends = metric.value + factor * (np.array(metric.interval) - metric.value)
            low, high = ends.clip(*metric_range(name, (1,))).tolist()
            metrics[name] = Metric(metric.value, factor * metric.std, (low, high))
        matrices = {n: factor * m if n.endswith("_std") else m for n, m in self.matrices.items()}
        return replace(self, metrics=metrics, matrices=matrices)


def simulated_cases(
    problem: Problem, found: Reconstruction, simulator: Simulator, *, with_apparatus: bool
) -> list[Case]:
    """The repeats of the best fit, and then of each rival that errs otherwise."""
    assert found.refit
    evidence, rng, refit = simulator.evidence, problem.rng, found.refit
    resamples = found.resamples or usual_resamples(problem.data.dimension)
    fewer = max(3 * resamples // 8, _FEWEST_REPEATS)

    def case(rho: Complex, repeats: int, narrowed: Callable[[Real], Real] | None = None) -> Case:
        """`narrowed` takes some of the tolerances out of the drawn shifts."""
        shifts, effects = evidence.draw(repeats, rng)
        if not with_apparatus:
            shifts = evidence.without_tolerances(shifts)
        elif narrowed:
            shifts = narrowed(shifts)
        counts = simulator.counts(simulator.expected(rho, shifts, effects), rng)
        fits = refit(counts)
        if not found.is_physical and not problem.completeness.complete:
            moves = to_matrix(problem.completeness.moves(problem.target, repeats, rng))
            fits = fits + moves - np.einsum("nii,jk->njk", moves, found.unknown)
        truth, is_complete = found.unknown if found.describe else rho, problem.completeness.complete
        if found.truths:
            truths = found.truths(rho, [arm.operators(shifts) for arm in evidence.model.arms])
            truth, fits = truths[0], fits - truths + truths[0]
        return Case(truth, fits, counts, is_complete, not (narrowed and evidence.shows_noise))

    response, is_matrix = simulator.response, not found.describe
    flat = sharp = None
    if is_matrix:
        best, noise = response.rho, response.counting_noise(_NOISE_DRAWS, rng)
        flat, sharp = simulator.flattened(noise), simulator.sharpened(noise)
    else:
        best = found.source.rho if found.source else problem.optimum.rho
    best = simulator.hedged(best)
    cases, dullest = [case(best, resamples)], best if flat is None else flat
    if flat is not None or evidence.shows_noise or not evidence.is_free.all():
        # Excess noise, too, can make a state look purer.
        is_noisy = is_matrix and evidence.shows_noise
        hidden = duller(dullest, purity_spread(cases[0].fits, best)) if is_noisy else None
        mixed = dullest if hidden is None else hidden
        cases.append(case(mixed, fewer, evidence.without_tolerances))
    if sharp is not None:
        cases.append(case(sharp, fewer))
    if is_matrix and with_apparatus:
        flattery = Flattery(simulator)
        if (hidden := flattery.undone(dullest, noise)) is not None:
            cases.append(case(hidden, fewer, flattery.alone))
    if found.rival and (rival := found.rival(cases[0].fits)):
        cases.append(replace(case(rival[0], fewer), truth=rival[1]))
    return cases


def widened(
    draws: Complex,
    simulator: Simulator,
    rng: np.random.Generator,
    *,
    with_apparatus: bool,
    is_corrected: bool,
) -> Complex:
    """Draws of a matrix that know only counting noise, with the further errors added either way."""
    evidence = simulator.evidence
    shifts, effects = evidence.draw(min(len(draws), _MOST_CHANGES), rng)
    if not with_apparatus:
        assumed = evidence.correction[0] if is_corrected else 0.0
        shifts = np.where(evidence.is_free, shifts, assumed)
    if not (shifts.any() or any(own.any() for own in effects)):
        return draws
    changes = simulator.changes(shifts, effects, is_corrected=is_corrected)
    changes = np.concatenate([changes, -changes])
    return np.asarray(draws + changes[rng.integers(len(changes), size=len(draws))])


def plain_case(problem: Problem, found: Reconstruction) -> Case:
    """Without a model the counts stand for their own means, and none proves a mean of zero."""
    assert found.refit
    means = np.maximum(problem.data.counts, 0.5)
    counts = problem.rng.poisson(means, (found.resamples or usual_resamples(1), *means.shape))
    return Case(found.unknown, found.refit(counts.astype(float)), counts.astype(float))


def error_bars(problem: Problem, found: Reconstruction, cases: list[Case]) -> ErrorBars:
    """The estimate's quantities, with the errors that they have in these cases."""
    own = problem.data.counts[None]
    unknowns = [found.unknown[None], *(np.concatenate([c.truth[None], c.fits]) for c in cases)]
    counts = [own, *(np.concatenate([own, c.counts]) for c in cases)]
    quantities = described(problem, found, np.concatenate(unknowns), np.concatenate(counts))
    edges = np.cumsum([len(part) for part in unknowns])

    def errors(values: NDArray[Any]) -> list[NDArray[Any]]:
        return [part[1:] - part[0] for part in np.split(values, edges)[1:-1]]

    def std(values: NDArray[Any]) -> NDArray[Any]:
        each = np.array([root_mean_square(own) for own in errors(values)])
        imaginary = 1j * each.imag.max(axis=0) if np.iscomplexobj(each) else 0
        return np.asarray(each.real.max(axis=0) + imaginary)

    metrics, matrices = {}, dict(found.matrices)
    for name, values in quantities.metrics.items():
        bounds = metric_range(name, problem.data.dims)
        bounds = (-np.inf, np.inf) if name in quantities.unbounded else bounds
        each = list(zip(cases, errors(values), strict=True))
        mirrored = [-own for case, own in each if not case.is_signed]
        centred = [own - own.mean() for case, own in each if not case.is_bias_sure]
        metrics[name] = confidence_metric(values[0], errors(values) + mirrored + centred, bounds)
    states = quantities.rho
    derived = {} if states is None else derived_arrays(states, problem.data)
    for name, stack in {**quantities.matrices, **derived}.items():
        matrices |= {name: stack[0], f"{name}_std": std(stack)}
    if states is None:
        return ErrorBars(metrics, matrices=matrices, warnings=quantities.warnings)
    if not np.all(quantities.metrics.get("negativity", True)):
        # Repeats that are separable all give zero, which hides how far they scatter.
        dims = problem.data.dims
        for name, signed in signed_entanglement(clip_to_state(states), dims).items():
            highest = confidence_metric(signed[0], errors(signed)).interval[1]
            metric = spanning(metrics[name], np.clip(highest, *metric_range(name, dims)))
            metrics[name] = replace(metric, std=max(metric.std, float(np.ptp(metric.interval)) / 4))
    draws = states[2 : edges[1]]
    if problem.target and "trace_distance" in metrics:
        metrics |= _near_target(metrics, problem.target, draws, states[1])
    if not found.is_physical:
        draws = draws + states[0] - draws.mean(axis=0)
    return ErrorBars(metrics, states[0], std(states), draws, matrices, quantities.warnings)


def _near_target(
    metrics: Mapping[str, Metric], target: Target, fits: Complex, truth: Complex
) -> dict[str, Metric]:
    """The distances from the target, with intervals that hold where they are as small as the noise.

    Noise only adds to a small distance in the repeats, yet it may have put this fit on the target.
    """
    distance, found = metrics["trace_distance"], metrics["fidelity"]
    reach = np.quantile(trace_distance(fits, truth), LEVEL)
    # The lower end is the triangle inequality's, unless that of Fuchs and van de Graaf is higher.
    highest = min(max(found.interval[1], 0.0), 1.0)
    least = max(distance.value - reach, 1 - (highest if target.is_pure else highest**0.5))
    most = min(np.hypot(distance.value, reach), 1.0)
    wider = {"trace_distance": spanning(distance, least, most)}
    if not target.is_pure:
        lost = 1 - fidelity(clip_to_state(fits), clip_to_state(truth))
        lowest = min(found.value, 1 - np.quantile(lost, LEVEL))
        wider["fidelity"] = spanning(found, lowest)
        wider["root_fidelity"] = spanning(metrics["root_fidelity"], lowest**0.5)
    return wider


def described(
    problem: Problem, found: Reconstruction, unknowns: NDArray[Any], counts: Real
) -> Quantities:
    """What is reported of N unknowns that were fitted to counts of shape (N or 1, S, K).

    Of matrices that need not be positive, the linear metrics are taken as they come, and may leave
    their range. The others exist only for states, and are those of the nearest one.
    """
    describe = found.describe or (problem.tomography and problem.tomography.describe)
    assert describe
    if found.is_physical:
        return describe(unknowns, counts, problem.target)
    nearest = describe(clip_to_state(unknowns), counts, problem.target)
    raw = {
        n: v for n, v in linear_metrics(unknowns, problem.target).items() if n in nearest.metrics
    }
    rho = None if nearest.rho is None else unknowns
    return replace(nearest, metrics={**nearest.metrics, **raw}, rho=rho, unbounded=frozenset(raw))
