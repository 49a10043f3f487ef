"""Linear coordinates z in which a posterior has a spread of about one in every direction."""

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

    def by_z(self, by_x: Real) -> Real:
        """A gradient by x as one by z."""
        dense = len(self.matrix)
        return np.concatenate([by_x[:dense] @ self.matrix, (self.scales * by_x)[dense:]])

    def matched_to(self, x: Real) -> "Whitening":
        """The whitening of draws of shape (N, n), drawn towards this one as far as N is small."""
        dense, z = len(self.matrix), self.to_z(x)
        z -= z.mean(axis=0)
        spread = np.sqrt((np.square(z).sum(axis=0) + 1) / (len(z) + 1))
        unit, doubt = (z / spread)[:, :dense], 3 * dense
        correlation = (unit.T @ unit + doubt * np.eye(dense)) / (len(z) + doubt)
        matrix = self.matrix * spread[:dense] @ np.linalg.cholesky(correlation)
        return Whitening(x.mean(axis=0), matrix, self.scales * spread)
