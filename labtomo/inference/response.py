"""How the matrix follows the counts when it need not be positive."""

from functools import cached_property

import numpy as np
from scipy import sparse

from labtomo.data.dataset import DataSet
from labtomo.inference.likelihood import Optimum
from labtomo.model.counts import CountModel
from labtomo.model.flux import best_flux, unit_in_groups
from labtomo.physics.arrays import Complex, Integer, Real
from labtomo.physics.coordinates import to_matrix, to_vector

#: Added to each count's variance, since a fitted count of zero does not prove that its mean is.
LEAST_VARIANCE = 0.7


class LinearResponse:
    """The weighted least-squares answer of the matrix, positive or not, to changes of the counts.

    Attributes:
        signal, noise: The fitted counts less background, and their standard deviations, flat.
        fluxes: Orthonormal whitened changes that the fluxes make, shape (S * K, groups).
        of_state: Those of each component of the matrix, beyond the fluxes, shape (S * K, d * d).
        along_fluxes: The part of those that the fluxes take up, shape (groups, d * d).
    """

    def __init__(
        self, model: CountModel, data: DataSet, optimum: Optimum, unmeasured: Real
    ) -> None:
        self.rho, self.expected, self._data = optimum.rho, optimum.expected, data
        unit = data.signal(optimum.rho).clip(0)
        self.flux = best_flux(unit, data.counts, data.background, model.groups)
        self.signal = (self.flux * unit).ravel()
        self.noise = np.sqrt(optimum.expected.ravel() + LEAST_VARIANCE)
        groups = np.repeat(model.groups, unit.shape[1])
        self.fluxes = unit_columns(self.signal / self.noise, groups)
        design = (self.flux[..., None] * to_vector(data.operators)).reshape(len(groups), -1)
        design -= design @ unmeasured.T @ unmeasured
        design /= self.noise[:, None]
        self.along_fluxes = self.fluxes.T @ design
        self.of_state = np.asarray(design - self.fluxes @ self.along_fluxes)

    @cached_property
    def root(self) -> Real:
        """A root of the matrix's covariance from counting noise, shape (d * d, measured)."""
        information, axes = np.linalg.eigh(self.of_state.T @ self.of_state)
        measured = information > 1e-11 * information[-1]
        return np.asarray(axes[:, measured] / np.sqrt(information[measured]))

    def to_changes(self, changes: Real) -> Complex:
        """The changes of the matrix, (N, d, d), for N changes of the counts, (N, S, K)."""
        whitened = changes.reshape(len(changes), -1) / self.noise
        return self._traceless(whitened @ self.of_state @ self.root @ self.root.T)

    def variance(self, observable: Complex, rho: Complex) -> float:
        """That of the observable's estimate, if the counts came from the state `rho` instead."""
        centred = observable - np.vdot(observable, self.rho) * np.eye(len(rho))
        weights = self.of_state @ (self.root @ (to_vector(centred) @ self.root)) / self.noise
        expected = self.flux * self._data.signal(rho).clip(0) + self._data.background
        return float(weights**2 @ expected.ravel())

    def counting_noise(self, draws: int, rng: np.random.Generator) -> Complex:
        """Random changes of the matrix, shape (draws, d, d)."""
        return self._traceless(rng.normal(size=(draws, self.root.shape[1])) @ self.root.T)

    def _traceless(self, vectors: Real) -> Complex:
        changes = to_matrix(vectors)
        return np.asarray(changes - np.einsum("nii,jk->njk", changes, self.rho))


def unit_columns(entries: Real, groups: Integer) -> sparse.csr_array:
    """A column of length 1 for each group, with the entries of that group in their own rows."""
    return sparse.csr_array((unit_in_groups(entries, groups), (np.arange(len(groups)), groups)))
