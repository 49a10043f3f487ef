"""From the draws of a metric to its error bars."""

from collections.abc import Sequence
from dataclasses import replace
from math import ceil

import numpy as np
from scipy.special import stdtrit

from labtomo.inference.result import LEVEL, Metric
from labtomo.physics.arrays import Real

# Empirical quantiles need this many repeats; fewer are taken to be normal.
_FEWEST_FOR_QUANTILES = 79
# Near its bound a metric errs only one way, so an interval that ends this close to it, in units
# of its own width, goes all the way.
_NEAR_BOUND = 0.15
# The repeats are those of a fit, and the truth may err more. Without this, mixed states are held
# only 92 to 95 % of the time.
_ALLOWANCE = 1.08


def confidence_metric(
    value: float, errors: Sequence[Real], bounds: tuple[float, float] = (-np.inf, np.inf)
) -> Metric:
    """An estimate with the error bars that its `errors` in simulated repeats call for.

    Each entry of `errors` holds the estimates less the truth in one case that the counts allow,
    shape (N,). The interval holds the estimate and the basic bootstrap interval of every case, and
    `std` is the largest root-mean-square error.
    """
    ends = _ALLOWANCE * np.array([_central_range(own) for own in errors])
    low, high = value - max(ends.max(), 0.0), value - min(ends.min(), 0.0)
    lowest, highest = min(bounds[0], value), max(bounds[1], value)
    margin = _NEAR_BOUND * (high - low)
    interval = (
        lowest if low < lowest + margin else low,
        highest if high > highest - margin else high,
    )
    std = max(np.sqrt(np.mean(own**2)) for own in errors)
    return Metric(
        float(value), float(std), (float(interval[0]), float(interval[1])), value + errors[0]
    )


def spanning(metric: Metric, *more: float) -> Metric:
    """The metric with an interval that holds its value and these too."""
    ends = (*metric.interval, metric.value, *more)
    return replace(metric, interval=(float(min(ends)), float(max(ends))))


def _central_range(errors: Real) -> Real:
    tails = [(1 - LEVEL) / 2, (1 + LEVEL) / 2]
    if (count := len(errors)) >= _FEWEST_FOR_QUANTILES:
        # Weibull's plotting positions: a further repeat is as likely to fall into any gap.
        return np.interp(tails, np.arange(1, count + 1) / (count + 1), np.sort(errors))
    reach = stdtrit(count - 1, tails) * np.sqrt(1 + 1 / count)
    return np.asarray(errors.mean() + reach * errors.std(ddof=1))


def posterior_metric(draws: Real) -> Metric:
    """The mean, standard deviation and highest-density interval of draws of shape (N,)."""
    ordered = np.sort(draws)
    inside = ceil(LEVEL * len(ordered))
    start = int(np.argmin(ordered[inside - 1 :] - ordered[: len(ordered) - inside + 1]))
    interval = (float(ordered[start]), float(ordered[start + inside - 1]))
    return Metric(float(draws.mean()), float(draws.std(ddof=1)), interval, draws)
