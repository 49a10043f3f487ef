"""Whether the singles agree with the coincidences, by the best fit with them and without.

The discrepancy is the least deviance that any state and apparatus leave, where each nuisance
parameter adds the square of its distance from the stated value, in tolerances.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from labtomo.inference.goodness import MISFIT_LEVEL, deviance
from labtomo.inference.posterior.density import Density, predict
from labtomo.inference.posterior.layout import PoissonModel
from labtomo.inference.posterior.mode import find_mode
from labtomo.inference.posterior.nuisance import tolerance_residuals
from labtomo.inference.posterior.whitening import Whitening
from labtomo.physics.arrays import LEAST_EXPECTED

# The tempering at which the best fit is sought. It costs 0.02 d**2 of deviance at most.
_TEMPERING = 0.01
_STEP = 1e-5


@dataclass(frozen=True)
class Misfit:
    """What the likelihood's maximum leaves. `dof` is the mean discrepancy if the model holds."""

    discrepancy: float
    dof: float

    @property
    def scatter(self) -> float:
        """The variance of the counts about the fit, in units of counting noise, and at least 1."""
        return max(self.discrepancy / max(self.dof, 1.0), 1.0)


def maximise_tempered(density: Density, mode: Whitening, tempering: float) -> Whitening:
    """Follow the mode while the `Density`'s tempering falls from 1 to `tempering`."""
    for weight in np.geomspace(1, tempering, round(-np.log10(tempering)) + 1)[1:]:
        mode = find_mode(density.tempered(float(weight)), mode, tolerance=np.sqrt(weight) / 3)
    return mode


def least_misfit(model: PoissonModel, density: Density, mode: Whitening) -> Misfit:
    """From the posterior mode of a model under the Hilbert-Schmidt prior."""
    top = maximise_tempered(density, mode, _TEMPERING)
    dense = len(top.matrix)
    x = top.to_x(_STEP * np.eye(dense + 1, len(top.centre), -1))
    expected, values = predict(model, density.states(x), density.nuisance(x))
    residuals = np.array([tolerance_residuals(model.arrays.table, row) for row in values])
    scaled = np.hstack([np.sqrt(model.counts) * np.log(expected.clip(LEAST_EXPECTED)), residuals])
    # In whitened coordinates the curvature is the identity, so no singular value exceeds 1.
    singular = np.linalg.svd((scaled[1:] - scaled[0]) / _STEP, compute_uv=False).clip(max=1)
    fluxes = np.count_nonzero(np.add.reduceat(model.counts, model.arrays.counts.groups[:, 0]))
    dof = np.count_nonzero(model.counts) + residuals.shape[1] - fluxes - singular @ singular
    discrepancy = deviance(model.counts, expected[0]) + float(residuals[0] @ residuals[0])
    return Misfit(discrepancy, max(float(dof), 0.0))


def is_poor(misfit: Misfit) -> bool:
    """Whether the fit is poor enough for a comparison with the coincidences alone."""
    return bool(chdtrc(max(misfit.dof, 1.0), misfit.discrepancy) < 0.1)


def singles_disagree(with_singles: Misfit, without: Misfit) -> bool:
    """Whether the singles add more misfit than noise and the coincidences' own misfit explain."""
    added = (with_singles.discrepancy - without.discrepancy) / without.scatter
    return bool(chdtrc(max(with_singles.dof - without.dof, 1.0), max(added, 0.0)) < MISFIT_LEVEL)
