"""Error bars from fitting simulated repeats of the experiment."""

from math import isqrt

import numpy as np

from labtomo.inference.completeness import Completeness
from labtomo.inference.likelihood import Likelihood, Optimum
from labtomo.inference.metrics import state_figures
from labtomo.inference.result import LEVEL, Metric, Target
from labtomo.physics.arrays import Complex, Real
from labtomo.physics.coordinates import clip_to_state, maximally_mixed, to_vector
from labtomo.physics.metrics import purity, stokes
from labtomo.physics.states import projector

# A repeat is fitted to a small fraction of its own standard deviation.
_TOLERANCE = 1e-2


def bootstrap_metric(
    value: float, draws: Real, bounds: tuple[float, float] = (-np.inf, np.inf)
) -> Metric:
    """An estimate with the spread of its bootstrap draws, of shape (N,).

    The interval spans both the percentile interval and its reflection about the estimate, within
    `bounds`. The two agree for an unbiased figure; near a boundary each alone misses the truth.
    """
    low, high = np.quantile(draws, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], method="weibull")
    reach = max(value - low, high - value)
    interval = max(value - reach, min(bounds[0], value)), min(value + reach, max(bounds[1], value))
    return Metric(
        float(value), float(draws.std(ddof=1)), (float(interval[0]), float(interval[1])), draws
    )


def state_metrics(
    rho: Complex, draws: Complex, dims: tuple[int, ...], target: Target | None
) -> dict[str, Metric]:
    """Every metric of a physical state, with error bars from draws of shape (N, d, d)."""
    figures = state_figures(np.concatenate([rho[None], draws]), dims, target)
    return {
        name: bootstrap_metric(values[0], values[1:], metric_range(name, dims))
        for name, values in figures.items()
    }


def unrestricted_metrics(
    matrix: Complex, draws: Complex, dims: tuple[int, ...], target: Target | None
) -> dict[str, Metric]:
    """The metrics of an estimate that may have negative eigenvalues.

    Stokes parameters, purity and the fidelity to a pure target are taken as they come, and may
    leave their range. The others exist only for states, and are those of the nearest one.
    """
    metrics = state_metrics(clip_to_state(matrix), clip_to_state(draws), dims, target)
    both = np.concatenate([matrix[None], draws])
    raw = {"purity": purity(both)}
    if dims == (2,):
        raw |= {f"stokes_{axis}": stokes(both)[:, n + 1] for n, axis in enumerate("xyz")}
    if target is not None and is_pure(target):
        raw["fidelity"] = to_vector(both) @ to_vector(target.matrix)
        raw["root_fidelity"] = np.sqrt(np.maximum(raw["fidelity"], 0.0))
    return metrics | {name: bootstrap_metric(values[0], values[1:]) for name, values in raw.items()}


def is_pure(target: Target) -> bool:
    """Whether the fidelity to this target is linear in the state."""
    return bool(purity(target.matrix) > 1 - 1e-9)


def usual_resamples(dimension: int) -> int:
    """400 for up to two qubits, and fewer for larger states, whose fits take longer."""
    return min(400, max(20, 1600 // dimension))


def resample(
    model: Likelihood,
    optimum: Optimum,
    coverage: Completeness,
    target: Target | None,
    resamples: int,
    rng: np.random.Generator,
) -> Complex:
    """Maximum-likelihood states of counts drawn from the fit, shape (resamples, d, d).

    With incomplete settings each fit is also pushed, along the unmeasured components, as far as
    positivity lets it go, so that the draws span the states that the counts cannot tell apart.
    """
    counts = rng.poisson(_hedged(model, optimum), (resamples, *optimum.expected.shape))
    tilts = _tilts(model, coverage, target, resamples, rng)
    return np.array(
        [
            model.maximise(repeat.astype(float), tolerance=_TOLERANCE, tilt=tilt).rho
            for repeat, tilt in zip(counts, tilts, strict=True)
        ]
    )


def unmeasured_moves(
    coverage: Completeness, target: Target | None, draws: int, rng: np.random.Generator
) -> Real:
    """Unmeasured parts of random pure states and of plus and minus the target, (draws, d * d)."""
    kets = rng.normal(size=(draws, isqrt(coverage.size), 2)) @ np.array([1, 1j])
    moves = to_vector(projector(kets))
    if target is not None:
        moves[0::4], moves[1::4] = to_vector(target.matrix), -to_vector(target.matrix)
    moves /= np.linalg.norm(moves, axis=1, keepdims=True)
    return moves @ coverage.unmeasured.T @ coverage.unmeasured


def _hedged(model: Likelihood, optimum: Optimum) -> Real:
    """The fitted counts with a little white noise, where an outcome would otherwise never occur.

    No count in a dark port does not prove that its rate is zero.
    """
    d = model.data.dimension
    white = model.expected(maximally_mixed(d), optimum.expected)
    dark = (optimum.expected < 0.5) & (white > optimum.expected)
    share = min(0.5, 0.7 * min(int(dark.sum()), d - 1) / max(float(white[dark].sum()), 1e-300))
    return (1 - share) * optimum.expected + share * white


def _tilts(
    model: Likelihood,
    coverage: Completeness,
    target: Target | None,
    resamples: int,
    rng: np.random.Generator,
) -> Real:
    d, hidden = model.data.dimension, coverage.unmeasured
    if coverage.complete:
        return np.zeros((resamples, d * d))
    towards = unmeasured_moves(coverage, target, resamples, rng)
    # The push must outweigh what slightly misplaced plates seem to say about these components.
    rows = model.design.reshape(-1, d * d)
    traces = rows[:, :: d + 1].sum(axis=1)
    leak = np.linalg.norm(rows @ hidden.T / np.sqrt(traces.clip(1e-300))[:, None], ord=2) ** 2
    return np.asarray(towards * (2 + 2 * leak * d * d * model.data.counts.sum() / traces.sum()))


def metric_range(name: str, dims: tuple[int, ...]) -> tuple[float, float]:
    """The values that a metric can take on physical states."""
    d = int(np.prod(dims))
    return {
        "purity": (1 / d, 1.0),
        "entropy": (0.0, float(np.log2(d))),
        "chsh": (0.0, 8**0.5),
        "negativity": (0.0, (min(dims[0], d // dims[0]) - 1) / 2),
        **{f"stokes_{axis}": (-1.0, 1.0) for axis in "xyz"},
    }.get(name, (0.0, 1.0))
