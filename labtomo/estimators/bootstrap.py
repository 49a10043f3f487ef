"""Error bars from fitting simulated repeats of the experiment."""

from collections.abc import Mapping

import numpy as np

from labtomo.estimators.completeness import Completeness
from labtomo.estimators.coordinates import to_vector
from labtomo.estimators.likelihood import Likelihood, Optimum
from labtomo.estimators.result import LEVEL, Metric, Target
from labtomo.estimators.summary import state_figures
from labtomo.physics.arrays import Complex, Real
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
    bounds = _bounds(dims)
    figures = state_figures(np.concatenate([rho[None], draws]), dims, target)
    return {
        name: bootstrap_metric(values[0], values[1:], bounds.get(name, (0.0, 1.0)))
        for name, values in figures.items()
    }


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


def _hedged(model: Likelihood, optimum: Optimum) -> Real:
    """The fitted counts with a little white noise, where an outcome would otherwise never occur.

    No count in a dark port does not prove that its rate is zero.
    """
    d = model.data.dimension
    white = model.expected(np.eye(d, dtype=complex) / d, optimum.expected)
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
    towards = to_vector(projector(rng.normal(size=(resamples, d, 2)) @ np.array([1, 1j])))
    if target is not None:
        towards[0::4], towards[1::4] = to_vector(target.matrix), -to_vector(target.matrix)
    towards = towards / np.linalg.norm(towards, axis=1, keepdims=True) @ hidden.T @ hidden
    # The push must outweigh what slightly misplaced plates seem to say about these components.
    rows = model.design.reshape(-1, d * d)
    traces = rows[:, :: d + 1].sum(axis=1)
    leak = np.linalg.norm(rows @ hidden.T / np.sqrt(traces.clip(1e-300))[:, None], ord=2) ** 2
    return np.asarray(towards * (2 + 2 * leak * d * d * model.data.counts.sum() / traces.sum()))


def _bounds(dims: tuple[int, ...]) -> Mapping[str, tuple[float, float]]:
    d = int(np.prod(dims))
    return {
        "purity": (1 / d, 1.0),
        "entropy": (0.0, float(np.log2(d))),
        "chsh": (0.0, 8**0.5),
        "negativity": (0.0, (min(dims[0], d // dims[0]) - 1) / 2),
        **{f"stokes_{axis}": (-1.0, 1.0) for axis in "xyz"},
    }
