"""From the draws of a metric to its error bars."""

from math import ceil

import numpy as np

from labtomo.inference.result import LEVEL, Metric
from labtomo.physics.arrays import Real


def bootstrap_metric(
    value: float, draws: Real, bounds: tuple[float, float] = (-np.inf, np.inf)
) -> Metric:
    """An estimate with the spread of its bootstrap draws, of shape (N,).

    The interval spans both the percentile interval and its reflection about the estimate, within
    `bounds`. The two agree for an unbiased metric; near a boundary each alone misses the truth.
    """
    low, high = np.quantile(draws, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], method="weibull")
    reach = max(value - low, high - value)
    interval = max(value - reach, min(bounds[0], value)), min(value + reach, max(bounds[1], value))
    return Metric(
        float(value), float(draws.std(ddof=1)), (float(interval[0]), float(interval[1])), draws
    )


def posterior_metric(draws: Real) -> Metric:
    """The mean, standard deviation and highest-density interval of draws of shape (N,)."""
    ordered = np.sort(draws)
    inside = ceil(LEVEL * len(ordered))
    start = int(np.argmin(ordered[inside - 1 :] - ordered[: len(ordered) - inside + 1]))
    interval = (float(ordered[start]), float(ordered[start + inside - 1]))
    return Metric(float(draws.mean()), float(draws.std(ddof=1)), interval, draws)
