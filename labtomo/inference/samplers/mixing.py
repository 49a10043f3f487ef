"""Rank-normalised split R-hat and bulk effective sample size, as in Vehtari et al. (2021).

The tests hold them to ArviZ's, whose import takes longer than a whole two-qubit analysis.
"""

import numpy as np
from scipy.special import ndtri

from labtomo.physics.arrays import Real


def r_hat_and_effective_samples(draws: Real) -> tuple[float, float]:
    """Of one quantity's draws, shape (chains, draws). R-hat is the worse of its bulk and tails."""
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    bulk, tails = _normal_scores(halves), _normal_scores(np.abs(halves - np.median(halves)))
    with np.errstate(all="ignore"):
        return max(_r_hat(bulk), _r_hat(tails)), _effective_samples(bulk)


def _normal_scores(chains: Real) -> Real:
    """Blom's scores of the ranks among all draws. Equal draws share their mean rank."""
    _, place, ties = np.unique(chains.ravel(), return_inverse=True, return_counts=True)
    ranks = np.cumsum(ties) - (ties - 1) / 2
    return np.asarray(ndtri((ranks - 3 / 8) / (chains.size + 1 / 4))[place].reshape(chains.shape))


def _variances(chains: Real) -> tuple[float, float]:
    """The mean variance within a chain, and the estimate that adds the variance between them."""
    within = chains.var(axis=1, ddof=1).mean()
    return within, within * (1 - 1 / chains.shape[1]) + chains.mean(axis=1).var(ddof=1)


def _r_hat(chains: Real) -> float:
    within, total = _variances(chains)
    return float(np.sqrt(total / within))


def _effective_samples(chains: Real) -> float:
    """The autocorrelations are summed in pairs, by Geyer's initial monotone sequence."""
    length = chains.shape[1]
    spectra = np.abs(np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * length)) ** 2
    covariances = np.fft.irfft(spectra.mean(axis=0))[:length] / length
    within, total = _variances(chains)
    correlations = np.r_[1.0, 1 - (within - covariances[1:]) / total]
    pairs = correlations[: 2 * ((length - 1) // 2)].reshape(-1, 2).sum(axis=1)
    last = int(np.argmin(pairs > 0)) if (pairs <= 0).any() else len(pairs) - 1
    # The even lag of the first pair that is left out steadies the sum for antithetic chains.
    even = correlations[2 * last] if pairs[last] >= 0 else max(correlations[2 * last], 0.0)
    time = 2 * np.minimum.accumulate(pairs[:last]).sum() + even - 1
    return float(chains.size / max(time, 1 / np.log10(chains.size)))
