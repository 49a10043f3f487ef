"""Restricting a Gaussian to a convex set, one marginal at a time (Section III F of the paper)."""

from collections.abc import Callable
from math import pi, sqrt

import numpy as np
from scipy.special import erfcx

from labtomo.estimators.kalman.gaussian import Gaussian
from labtomo.physics.arrays import Real

#: A restricted marginal lies this many standard deviations above zero: 5 % of it is outside.
MARGIN = 1.6448536269514722

_SLACK = 0.003


def restrict_marginal(mean: float, std: float) -> tuple[float, float]:
    """The mean and deviation of the normal with 5 % below zero that best fits the part above."""
    t = -mean / std
    if t > 100:
        # The part above zero is an exponential, whose moments the exact form loses to rounding.
        first, second = 1 / t, 2 / t**2
    else:
        first = sqrt(2 / pi) / float(erfcx(t / sqrt(2))) - t
        second = 1 - t * first
    narrowed = std * (sqrt((MARGIN * first) ** 2 + 4 * second) - MARGIN * first) / 2
    return MARGIN * narrowed, narrowed


def restrict(
    gaussian: Gaussian, candidates: Callable[[Gaussian], Real] | None = None, rounds: int = 2000
) -> tuple[Gaussian, bool]:
    """Move a Gaussian until every inequality `row @ x >= 0` holds with 95 % probability.

    `candidates` gives the rows that the current Gaussian is most likely to break, shape (m, n);
    by default the inequalities are x >= 0. Also returns whether `rounds` passes were enough.
    """
    mean, covariance = gaussian.mean.copy(), gaussian.covariance.copy()
    for _ in range(rounds):
        current = Gaussian(mean, covariance)
        rows = None if candidates is None else candidates(current)
        if rows is None:
            values, variances = mean, np.diag(covariance)
        else:
            values, variances = rows @ mean, ((rows @ covariance) * rows).sum(axis=1)
        scores = values / np.sqrt(np.maximum(variances, 1e-300))
        broken = np.flatnonzero((scores < (1 - _SLACK) * MARGIN) & (variances > 1e-30))
        if not len(broken):
            return current, True
        for index in broken[np.argsort(scores[broken])]:
            if rows is None:
                gain = covariance[index].copy()
                value, variance = mean[index], gain[index]
            else:
                gain = covariance @ rows[index]
                value, variance = rows[index] @ mean, rows[index] @ gain
            if variance > 1e-30 and value < (1 - _SLACK) * MARGIN * sqrt(variance):
                # The Kalman update that gives this marginal its new moments (Eqs. 36 to 38).
                wanted, std = restrict_marginal(value, sqrt(variance))
                mean += gain * ((wanted - value) / variance)
                covariance -= np.outer(gain, gain * ((1 - std**2 / variance) / variance))
    return Gaussian(mean, covariance), False
