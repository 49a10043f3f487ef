"""Linear coordinates z in which a posterior has a std of about one in every direction."""

from typing import NamedTuple

import numpy as np

from labtomo.physics.arrays import Real


class Whitening(NamedTuple):
    """x = centre + scales * z, but with `matrix @ z` for the first coordinates."""

    centre: Real
    matrix: Real
    scales: Real

    def to_x(self, z: Real) -> Real:
        """For z of shape (..., n)."""
        dense = len(self.matrix)
        x = self.scales * z
        x[..., :dense] = z[..., :dense] @ self.matrix.T
        return np.add(x, self.centre, out=x)

    def to_z(self, x: Real) -> Real:
        """For x of shape (N, n)."""
        dense, shift = len(self.matrix), x - self.centre
        first = np.linalg.solve(self.matrix, shift[:, :dense].T).T
        return np.hstack([first, (shift / self.scales)[:, dense:]])

    def grad_z(self, grad_x: Real) -> Real:
        """The gradient in z from that in x (Eq. D17)."""
        dense = len(self.matrix)
        return np.concatenate([grad_x[:dense] @ self.matrix, (self.scales * grad_x)[dense:]])

    def matched_to(self, x: Real) -> "Whitening":
        """The whitening of draws of shape (N, n), shrunk towards this one as far as N is small."""
        dense, z = len(self.matrix), self.to_z(x)
        z -= z.mean(axis=0)
        std = np.sqrt((np.square(z).sum(axis=0) + 1) / (len(z) + 1))
        unit, shrinkage = (z / std)[:, :dense], 3 * dense
        correlation = (unit.T @ unit + shrinkage * np.eye(dense)) / (len(z) + shrinkage)
        matrix = self.matrix * std[:dense] @ np.linalg.cholesky(correlation)
        return Whitening(x.mean(axis=0), matrix, self.scales * std)
