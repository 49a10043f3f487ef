"""Linear inversion: unweighted least squares on the measured frequencies."""

import numpy as np

from labtomo.data.dataset import DataSet
from labtomo.inference.completeness import Completeness, completeness
from labtomo.inference.likelihood import Likelihood
from labtomo.physics.arrays import Complex, Real
from labtomo.physics.coordinates import to_matrix


class Inversion:
    """The solution `x` in the coordinates of `to_vector`, and its answer to other counts."""

    def __init__(self, model: Likelihood, measured: Completeness) -> None:
        data, d = model.data, model.data.dimension
        rows = model.design.reshape(-1, d * d)
        strength = rows[:, :: d + 1].sum(axis=1)
        weight = np.divide(1, strength, out=np.zeros_like(strength), where=strength > 0)
        rates = (data.counts - data.background).ravel() * weight
        self._groups = np.repeat(model.groups, data.counts.shape[1])
        totals = np.bincount(self._groups, rates)[self._groups]
        self._used = (totals > 0) & (strength > 0)
        self._frequencies = rates[self._used] / totals[self._used]
        self._weight = weight

        # A frequency is Tr(E rho) over that of its group's sum: linear, once that is cleared.
        equations, sums = self._residuals(rows * weight[:, None])
        hidden = measured.unmeasured
        trace = np.eye(d).ravel() - hidden[:, :: d + 1].sum(axis=1) @ hidden
        start = trace / (trace @ trace)
        self._free = equations - equations @ hidden.T @ hidden - np.outer(equations @ start, trace)
        self._normal = self._free.T @ self._free + hidden.T @ hidden + np.outer(start, trace)
        self._normal[np.diag_indices(d * d)] += 1e-13
        self.x: Real = start - self._least_squares(equations @ start)
        self._scale = sums @ self.x / totals[self._used]

    def response(self, changes: Real) -> Real:
        """How `x` follows N changes of the counts, (N, S, K), to first order: shape (N, d * d)."""
        rates = changes.reshape(len(changes), -1).T * self._weight[:, None]
        return self._least_squares(self._residuals(rates)[0] * self._scale[:, None]).T

    def _residuals(self, values: Real) -> tuple[Real, Real]:
        """Each row less its frequency's part of its group's sum, and those sums."""
        sums = np.zeros((self._groups.max() + 1, values.shape[1]))
        np.add.at(sums, self._groups, values)
        sums = sums[self._groups[self._used]]
        return values[self._used] - self._frequencies[:, None] * sums, sums

    def _least_squares(self, changes: Real) -> Real:
        return np.asarray(np.linalg.solve(self._normal, self._free.T @ changes), dtype=float)


def least_squares(data: DataSet) -> Complex:
    """The matrix of a linear inversion, shape (d, d)."""
    return to_matrix(Inversion(Likelihood(data), completeness(data)).x)
