"""From an estimator's answer to a result with error bars."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labtomo.data.dataset import DataSet
from labtomo.inference.bootstrap import draw_repeats, usual_resamples
from labtomo.inference.experiments.kind import Quantities
from labtomo.inference.intervals import bootstrap_metric
from labtomo.inference.metrics import linear_metrics, metric_range
from labtomo.inference.problem import Problem, Reconstruction
from labtomo.inference.result import Estimate, Fit, Target, spread
from labtomo.physics.arrays import Real
from labtomo.physics.coordinates import clip_to_state, to_matrix


def with_draws(problem: Problem, found: Reconstruction) -> tuple[Quantities, dict[str, Any]]:
    """The quantities of the estimate followed by those of its draws, and how these were drawn."""
    data, details, draws = problem.data, {}, found.draws
    counts = data.counts[None]
    if found.refit:
        details["resamples"] = resamples = found.resamples or usual_resamples(data.dimension)
        if problem.tomography:
            repeats = draw_repeats(found.source or problem.source, resamples, problem.rng)
        else:
            # Without a model the counts stand for their own means, and none proves a mean of zero.
            means = np.maximum(data.counts, 0.5)
            repeats = problem.rng.poisson(means, (resamples, *means.shape)).astype(float)
        draws = found.refit(repeats)
        if not found.is_physical and not problem.completeness.complete:
            moves = to_matrix(problem.completeness.moves(problem.target, resamples, problem.rng))
            draws = draws + moves - np.einsum("nii,jk->njk", moves, found.unknown)
        counts = np.concatenate([data.counts[None], repeats])
    if draws is None:
        return Quantities({}), details
    return described(problem, found, np.concatenate([found.unknown[None], draws]), counts), details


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


def summarise(
    found: Reconstruction,
    quantities: Quantities,
    method: str,
    test: Fit,
    data: DataSet,
    target: Target | None,
) -> Estimate:
    """The result, whose values are the first of the `quantities` and whose draws are the others."""
    metrics = found.metrics or {
        name: bootstrap_metric(
            values[0],
            values[1:],
            (-np.inf, np.inf) if name in quantities.unbounded else metric_range(name, data.dims),
        )
        for name, values in quantities.metrics.items()
    }
    matrices = dict(found.matrices)
    for name, values in quantities.matrices.items():
        matrices |= {name: values[0], f"{name}_std": spread(values[1:])}
    states = quantities.rho
    rho, draws = (None, None) if states is None else (states[0], states[1:])
    return found.build(method, rho, metrics, test, data, draws, target, matrices)
