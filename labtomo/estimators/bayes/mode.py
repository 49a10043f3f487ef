"""The mode of a density, and coordinates in which its spread there is one in every direction."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from labtomo.estimators.bayes.density import Density
from labtomo.physics.arrays import Real

# Beyond this many coordinates a dense matrix costs more per step than it saves in steps.
_MOST_DENSE = 1100
_MOST_ROUNDS = 12


@dataclass(frozen=True, eq=False)
class Whitening:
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

    def evaluate(self, density: Density, z: Real) -> tuple[float, Real]:
        """The log density at z, with its gradient by z."""
        value, by_x = density(self.to_x(z))
        dense = len(self.matrix)
        by_z = self.scales * by_x
        by_z[:dense] = by_x[:dense] @ self.matrix
        return value, by_z

    def matched_to(self, x: Real) -> "Whitening":
        """The whitening of draws of shape (N, n), drawn towards this one as far as N is small."""
        dense, z = len(self.matrix), self.to_z(x)
        z -= z.mean(axis=0)
        spread = np.sqrt((np.square(z).sum(axis=0) + 1) / (len(z) + 1))
        unit, doubt = (z / spread)[:, :dense], 3 * dense
        correlation = (unit.T @ unit + doubt * np.eye(dense)) / (len(z) + doubt)
        matrix = self.matrix * spread[:dense] @ np.linalg.cholesky(correlation)
        return Whitening(x.mean(axis=0), matrix, self.scales * spread)


def find_mode(density: Density, start: Real | Whitening, tolerance: float = 0.1) -> Whitening:
    """Climb until the mode is about `tolerance` standard deviations away.

    Quasi-Newton steps alternate with new whitenings, as the curvature spans many decades.
    """
    if not isinstance(start, Whitening):
        dense = len(start) - density.loose
        dense *= dense <= _MOST_DENSE
        start = Whitening(start, np.eye(dense) * 1e-2, np.ones(len(start)))
    current = _by_curvature(density, start)
    origin = np.zeros(len(current.centre))
    for _ in range(_MOST_ROUNDS):

        def downhill(z: Real, at: Whitening = current) -> tuple[float, Real]:
            value, gradient = at.evaluate(density, z)
            return min(-value, 1e30), -gradient

        options = {"maxiter": 40, "gtol": tolerance / 10, "ftol": 0.0}
        with np.errstate(all="ignore"):
            z = minimize(downhill, origin, jac=True, method="L-BFGS-B", options=options).x
        current = _by_curvature(density, Whitening(current.to_x(z), current.matrix, current.scales))
        if abs(current.evaluate(density, origin)[1]).max() < tolerance:
            break
    return current


def _by_curvature(density: Density, old: Whitening) -> Whitening:
    """The whitening by the Hessian at the same centre, from differences of the gradient."""
    size, dense, step = len(old.centre), len(old.matrix), 1e-4 * np.sqrt(density.volume)
    probed = dense or size - density.loose
    base = old.evaluate(density, np.zeros(size))[1]
    rows = [(base - old.evaluate(density, z)[1])[:probed] for z in step * np.eye(probed, size)]
    hessian = np.array(rows) / step
    # No direction is given more room than the chart's own density would leave it.
    floor = density.volume / 4
    if not dense:
        scales = old.scales.copy()
        scales[:probed] /= np.sqrt(abs(np.diag(hessian)) + floor * scales[:probed] ** 2)
        return Whitening(old.centre, old.matrix, scales)
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    hessian = (vectors * abs(values)) @ vectors.T + floor * old.matrix.T @ old.matrix
    values, vectors = np.linalg.eigh(hessian)
    root = (vectors / np.sqrt(values.clip(1e-14 * values[-1]))) @ vectors.T
    return Whitening(old.centre, old.matrix @ root, old.scales)
