"""Restricting a Gaussian to a convex set, one marginal at a time (Section III F of the paper)."""

from collections.abc import Callable
from math import pi, sqrt

import numpy as np
from scipy.special import erfcx

from labtomo.estimators.kalman.gaussian import Gaussian
from labtomo.physics.arrays import TINY, Real

#: A restricted marginal lies this many standard deviations above zero: 5 % of it is outside.
MARGIN = 1.6448536269514722

_SLACK = 0.003
_MOST_ROUNDS = 2000


def restrict_marginal(mean: float, std: float) -> tuple[float, float]:
    """The normal with 5 % below zero that best fits the truncated normal (Eqs. 34 and 35)."""
    t = -mean / std
    if t > 100:
        # The part above zero is an exponential, whose moments the exact form loses to rounding.
        first, second = 1 / t, 2 / t**2
    else:
        first = sqrt(2 / pi) / float(erfcx(t / sqrt(2))) - t
        second = 1 - t * first
    narrowed = std * (sqrt((MARGIN * first) ** 2 + 4 * second) - MARGIN * first) / 2
    return MARGIN * narrowed, narrowed


def restrict(gaussian: Gaussian, candidates: Callable[[Gaussian], Real]) -> tuple[Gaussian, bool]:
    """Move a Gaussian until every inequality `row @ x >= 0` holds with 95 % probability.

    `candidates` gives the rows that the current Gaussian is most likely to break, shape (m, n).
    Also returns whether the iteration converged.
    """
    for _ in range(_MOST_ROUNDS):
        rows, before = candidates(gaussian), gaussian
        variances = ((rows @ gaussian.covariance) * rows).sum(axis=1)
        for row in rows[np.argsort(rows @ gaussian.mean / np.sqrt(variances.clip(TINY)))]:
            gain = gaussian.covariance @ row
            value, variance = row @ gaussian.mean, row @ gain
            if variance > 1e-30 and value < (1 - _SLACK) * MARGIN * sqrt(variance):
                # The Kalman update that gives this marginal its new moments (Eqs. 36 to 38).
                wanted, std = restrict_marginal(value, sqrt(variance))
                gaussian = Gaussian(
                    gaussian.mean + gain * (wanted - value) / variance,
                    gaussian.covariance - np.outer(gain, gain) * (1 - std**2 / variance) / variance,
                )
        if gaussian is before:
            return gaussian, True
    return gaussian, False
