"""The posterior predictive check.

The discrepancy is the least deviance that any state and apparatus leave, where each apparatus
figure adds the square of its distance from the stated value, in tolerances. Replicated counts are
fitted again to first order. The plain deviance of the draws would not do: the prior keeps them off
the boundary, so that every pure state would fail.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, gammaincc

from labtomo.inference.goodness import MISFIT_LEVEL, deviance, deviance_terms
from labtomo.inference.posterior.density import Density, predict
from labtomo.inference.posterior.layout import Model
from labtomo.inference.posterior.mode import find_mode
from labtomo.inference.posterior.nuisance import tolerance_residuals
from labtomo.inference.posterior.whitening import Whitening
from labtomo.inference.result import Fit
from labtomo.physics.arrays import Real

# The weight left to the prior when the best fit is sought. It costs 0.02 d**2 of deviance at most.
_VOLUME = 0.01
_STEP = 1e-5


@dataclass(frozen=True, eq=False)
class BestFit:
    """The maximum of the likelihood.

    `expected` is flat. `response` has a row for each count and then each tolerance, and a refit
    takes the square of `residuals @ response` off the discrepancy.
    """

    model: Model
    expected: Real
    discrepancy: float
    response: Real

    @property
    def dof(self) -> float:
        """The mean discrepancy if the model holds, leaving out outcomes without counts."""
        groups = self.model.measurement.counts.groups
        fluxes = np.count_nonzero(np.add.reduceat(self.model.counts, groups[:, 0]))
        rows = len(self.response) - np.count_nonzero(self.model.counts == 0)
        return max(float(rows - fluxes - np.square(self.response).sum()), 0.0)

    @property
    def scatter(self) -> float:
        """The variance of the counts about the fit, in units of counting noise, and at least 1."""
        return max(self.discrepancy / max(self.dof, 1.0), 1.0)


def climb(density: Density, mode: Whitening, volume: float) -> Whitening:
    """Follow the mode while the prior's weight falls to `volume`."""
    for weight in np.geomspace(1, volume, round(-np.log10(volume)) + 1)[1:]:
        mode = find_mode(density.tempered(float(weight)), mode, tolerance=np.sqrt(weight) / 3)
    return mode


def best_fit(model: Model, density: Density, mode: Whitening) -> BestFit:
    """From the posterior mode of a model under the Hilbert-Schmidt prior."""
    top = climb(density, mode, _VOLUME)
    dense = len(top.matrix)
    x = top.to_x(_STEP * np.eye(dense + 1, len(top.centre), -1))
    expected, values = predict(model, density.states(x), density.unknowns(x))
    misses = np.array([tolerance_residuals(model.measurement.unknowns, row) for row in values])
    scaled = np.hstack([np.sqrt(model.counts) * np.log(expected.clip(1e-200)), misses])
    # In whitened coordinates the curvature is the identity, so no singular value exceeds 1.
    left, singular, _ = np.linalg.svd((scaled[1:] - scaled[0]).T / _STEP, full_matrices=False)
    discrepancy = deviance(model.counts, expected[0]) + float(misses[0] @ misses[0])
    return BestFit(model, expected[0], discrepancy, left * singular.clip(max=1))


def predictive_fit(best: BestFit, expected: Real, rng: np.random.Generator) -> Fit:
    """The check, from each draw's expected counts of shape (N, C)."""
    model = best.model
    replicas = np.asarray(rng.poisson(expected), dtype=float)
    residuals = np.sign(replicas - expected) * np.sqrt(deviance_terms(replicas, expected))
    firsts = model.measurement.counts.groups[:, 0]
    background = model.measurement.counts.table[:, 2]
    flux = (expected - background) / np.sqrt(expected.clip(1e-200))
    along, length = (np.add.reduceat(flux * other, firsts, axis=1) for other in (residuals, flux))
    misses = rng.normal(size=(len(expected), len(best.response) - expected.shape[1]))
    residuals = np.hstack([residuals, misses])
    left = np.square(residuals).sum(axis=1) - np.square(residuals @ best.response).sum(axis=1)
    left -= (along**2 / length.clip(1e-200)).sum(axis=1)

    fitted, dof = model.by_setting(best.expected), round(best.dof)
    if left.mean() < 0.5 and best.discrepancy < 1:
        return Fit(best.discrepancy, dof, None, fitted)
    # A gamma tail reaches p-values far below one over the number of replicas.
    mean = max(float(left.mean()), 1.0)
    variance = max(float(left.var()), 2 * mean)
    p_value = float(gammaincc(mean**2 / variance, best.discrepancy * mean / variance))
    inflation = float(np.sqrt(best.discrepancy / mean)) if p_value < MISFIT_LEVEL else 1.0
    return Fit(best.discrepancy, dof, p_value, fitted, inflation)


def is_doubtful(best: BestFit) -> bool:
    """Whether the fit is poor enough for a comparison with the coincidences alone."""
    return bool(chdtrc(max(best.dof, 1.0), best.discrepancy) < 0.1)


def singles_disagree(with_singles: BestFit, without: BestFit) -> bool:
    """Whether the singles add more misfit than noise and the coincidences' own misfit explain."""
    added = (with_singles.discrepancy - without.discrepancy) / without.scatter
    return bool(chdtrc(max(with_singles.dof - without.dof, 1.0), max(added, 0.0)) < MISFIT_LEVEL)
