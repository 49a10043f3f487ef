"""Variance components: how large each kind of random effect is, from Gaussian contrasts.

The contrasts y have the covariance `known + sum(variance * kernel)`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.linalg.lapack import dpotrf, dsyevd, dtrtrs
from scipy.special import gammaincc

from labtomo.physics.arrays import Mask, Real

# A standard deviation is as likely to be zero as not, and else uniform in its logarithm.
_GRID = np.r_[0.0, np.geomspace(1e-5, 1.0, 60)] ** 2
_LOG_PRIOR = np.log(np.r_[0.5, np.full(60, 0.5 / 60)])
_BURN_IN = 4
# About the logarithm of the share of its prior that a measured variance keeps.
_PRICE = 2.0


def score_tests(y: Real, known: Real, kernels: Sequence[Real]) -> Real:
    """The p-value of a variance of zero, for each kernel by itself.

    The score is a weighted sum of chi-squares, compared with the gamma of its mean and variance.
    """
    if not len(y):
        return np.ones(len(kernels))
    precision = cho_solve(cho_factor(known, lower=True), np.eye(len(y)))
    weighted, p_values = precision @ y, []
    for kernel in kernels:
        product = precision @ kernel
        mean, variance = np.trace(product), 2 * np.vdot(product, product.T)
        score = max(weighted @ kernel @ weighted, 0.0)
        p_values.append(
            gammaincc(mean**2 / variance, score * mean / variance) if mean > 1e-9 else 1
        )
    return np.array(p_values)


class Variances(NamedTuple):
    """`draws` has the shape (draws, kernels).

    `visible` is the probability that each kernel exceeds the other noise in some direction, and
    `score` the best log-likelihood among the draws, less a price for each kernel that it uses.
    """

    draws: Real
    visible: Real
    score: float


def sample_variances(
    y: Real,
    known: Real,
    kernels: Sequence[Real],
    largest: Sequence[float],
    draws: int,
    rng: np.random.Generator,
) -> Variances:
    """Gibbs draws of the variances, on a grid. No standard deviation exceeds its `largest`."""
    roots, stacked = [_root(kernel) for kernel in kernels], np.stack(kernels, axis=-1)
    columns = [np.column_stack([y, root]) for root in roots]
    # What the contrasts cannot see at all is not assumed to be there.
    limits = np.square(largest) * [bool(root.size) for root in roots]
    priors = np.where(limits[:, None] >= _GRID, _LOG_PRIOR, -np.inf)
    plain = np.asarray(np.linalg.cholesky(known))

    def conditionals(current: Real, numbers: Sequence[int]) -> tuple[Real, Mask]:
        """The log-posterior on the grid of each of these kernels, added alone to the `current`."""
        factor = dpotrf(known + stacked @ current, lower=True)[0] if current.any() else plain
        logs, stands_out = zip(*(_gain(factor, columns[n]) for n in numbers), strict=True)
        return np.array(logs) + priors[list(numbers)], np.array(stands_out)

    current = np.zeros(len(kernels))
    variances, visible = np.zeros((2, _BURN_IN + draws, len(kernels)))
    for sweep in range(len(variances)):
        # One kernel is exchanged for another, or the first to explain the noise would keep it.
        if current.any():
            current[rng.choice(np.flatnonzero(current))] = 0.0
        if not sweep or variances[sweep - 1].any():
            unused = np.flatnonzero(current == 0)
            logs = conditionals(current, unused.tolist())[0][:, 1:]
            if np.isfinite(logs).any():
                row, column = divmod(_drawn(_normalised(logs.ravel()), rng), logs.shape[1])
                current[unused[row]] = _GRID[1 + column]
        for n in rng.permutation(len(kernels)):
            current[n] = 0.0
            logs, stands_out = conditionals(current, [n])
            posterior = _normalised(logs[0])
            current[n], visible[sweep, n] = (
                _GRID[_drawn(posterior, rng)],
                posterior @ stands_out[0],
            )
        variances[sweep] = current
    scores = [
        log_likelihood(y, known + stacked @ own) - _PRICE * (seen > 0.5).sum()
        for own, seen in zip(variances, visible, strict=True)
    ]
    return Variances(variances[_BURN_IN:], visible[_BURN_IN:].mean(axis=0), max(scores))


def log_likelihood(y: Real, covariance: Real) -> float:
    """Up to a constant."""
    factor = np.linalg.cholesky(covariance)
    whitened = solve_triangular(factor, y, lower=True, check_finite=False)
    return float(-whitened @ whitened / 2 - np.log(factor.diagonal()).sum())


def _root(kernel: Real) -> Real:
    values, vectors = np.linalg.eigh(kernel)
    strong = values > max(1e-10 * values[-1], 1e-9)
    return np.asarray(vectors[:, strong] * np.sqrt(values[strong]))


# The sampler takes thousands of small steps, for which scipy's and numpy's checks cost the most.
def _normalised(logs: Real) -> Real:
    weights = np.exp(logs - logs.max())
    return np.asarray(weights / weights.sum())


def _drawn(probabilities: Real, rng: np.random.Generator) -> int:
    cumulative = probabilities.cumsum()
    return int(cumulative.searchsorted(cumulative[-1] * rng.random(), side="right"))


def _gain(factor: Real, y_and_root: Real) -> tuple[Real, Mask]:
    """The log-likelihood that each variance on the grid gains, and whether it stands out."""
    if y_and_root.shape[1] == 1:
        return np.zeros(len(_GRID)), np.zeros(len(_GRID), dtype=bool)
    both = dtrtrs(factor, y_and_root, lower=True)[0]
    strengths, axes, _ = dsyevd(both[:, 1:].T @ both[:, 1:])
    excess = _GRID[:, None] * np.maximum(strengths, 0.0)
    gained = _GRID[:, None] * (both[:, 0] @ both[:, 1:] @ axes) ** 2 / (1 + excess)
    return (gained - np.log1p(excess)).sum(axis=1) / 2, excess.max(axis=1, initial=0) > 1
