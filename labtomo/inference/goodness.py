"""Whether counting noise alone explains what a fit leaves over."""

from functools import cache

import numpy as np
from scipy.special import gammaincc, gammaln, xlogy

from labtomo.inference.result import Fit
from labtomo.physics.arrays import LEAST_EXPECTED, Real

#: A fit has failed when its p-value is below this.
MISFIT_LEVEL = 0.005


def deviance_terms(counts: Real, expected: Real) -> Real:
    """Each count's term of the Poisson deviance; the arguments broadcast together."""
    terms = 2 * (xlogy(counts, counts / np.maximum(expected, LEAST_EXPECTED)) - counts + expected)
    return np.asarray(np.maximum(terms, 0.0))


def deviance(counts: Real, expected: Real) -> float:
    """Twice the log-likelihood by which the expected counts fall short of a perfect fit."""
    return float(deviance_terms(counts, expected).sum())


def fit_test(
    counts: Real, expected: Real, dof: int, leverage: Real | None = None, penalty: float = 0.0
) -> Fit:
    """Test fitted counts of shape (S, K) against the measured ones.

    `dof` is the number of counts less the number of parameters that they determine. `leverage`,
    where known, says how the parameters really in use are spread over the counts; otherwise they
    are spread evenly. The deviance is compared with a gamma distribution that has its exact
    Poisson mean and variance, so that low counts raise no false alarm.

    `penalty` is the sum of the squared shifts of the apparatus, in tolerances. Each is one more
    measurement and one more parameter, so it adds to the deviance but not to the freedom.
    """
    value, dof = deviance(counts, expected) + penalty, max(dof, 0)
    free = dof / max(int(np.count_nonzero(expected)), dof, 1) if leverage is None else 1 - leverage
    means, variances = _deviance_moments(expected)
    mean, variance = float((free * means).sum()), float((free * variances).sum())
    if mean < 0.05 or (not dof and value < 0.01):
        if value < 1:
            return Fit(value, dof, None, expected)
        mean, variance = 1.0, 2.0
    # Below one degree of freedom, and for sparse counts, the tail is still that of a chi-square.
    mean = max(mean, 1.0)
    variance = max(variance, 2 * min(mean, 10.0))
    p_value = float(gammaincc(mean**2 / variance, value * mean / variance))
    inflation = float(np.sqrt(value / mean)) if p_value < MISFIT_LEVEL else 1.0
    return Fit(value, dof, p_value, expected, inflation, inflation, mean)


def failed(fit: Fit) -> bool:
    """Whether the model is rejected."""
    return fit.p_value is not None and fit.p_value < MISFIT_LEVEL


def misfit_warning(fit: Fit) -> str:
    """The sentence that goes with a failed fit."""
    freedom = f"on {fit.dof} degree{'' if fit.dof == 1 else 's'} of freedom"
    if not fit.dof:
        freedom = "from any physical state"
    p_text = f"p = {fit.p_value:.1g}" if fit.p_value and fit.p_value > 1e-12 else "p < 1e-12"
    verdict = f"They scatter about {fit.scatter:.1f} times more, and the error bars allow for that."
    if fit.inflation > 1:
        verdict = f"The error bars are too narrow, by a factor of about {fit.inflation:.1f}."
    test = f"deviance {fit.deviance:.1f} {freedom}, {p_text}"
    return f"The data do not fit counting noise alone ({test}). {verdict}"


def _deviance_moments(expected: Real) -> tuple[Real, Real]:
    grid, means, variances = _moment_table()
    position = np.log(np.maximum(expected, LEAST_EXPECTED))
    return (
        np.interp(position, grid, means, left=0.0, right=1.0),
        np.interp(position, grid, variances, left=0.0, right=2.0),
    )


@cache
def _moment_table() -> tuple[Real, Real, Real]:
    grid = np.linspace(np.log(1e-6), np.log(300.0), 160)
    mean, counts = np.exp(grid)[:, None], np.arange(450.0)
    probabilities = np.exp(xlogy(counts, mean) - mean - gammaln(counts + 1))
    terms = deviance_terms(counts, mean)
    first = (probabilities * terms).sum(axis=1)
    return grid, first, (probabilities * terms**2).sum(axis=1) - first**2
