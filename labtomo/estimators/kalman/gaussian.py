"""The linear-Gaussian model of Audenaert and Scheel (2009), whose equations are cited here.

Nothing here knows about quantum states: the unknown is any real vector.
"""

from dataclasses import dataclass

import numpy as np

from labtomo.physics.arrays import Real


@dataclass(frozen=True, eq=False)
class Gaussian:
    """A mean of shape (n,) and a covariance of shape (n, n), singular along exact constraints."""

    mean: Real
    covariance: Real

    @property
    def spectrum(self) -> Real:
        """The variances along the principal axes, largest first."""
        return np.asarray(np.maximum(np.linalg.eigvalsh(self.covariance)[::-1], 0.0))

    def draw(self, draws: int, rng: np.random.Generator) -> Real:
        """Random vectors, shape (draws, n)."""
        variances, axes = np.linalg.eigh(self.covariance)
        variances[variances < 1e-15 * variances[-1]] = 0.0
        noise = rng.normal(size=(draws, len(variances))) * np.sqrt(variances)
        return np.asarray(self.mean + noise @ axes.T)


def dirichlet_moments(counts: Real) -> Gaussian:
    """What counts of shape (K,) say about their probabilities, from a flat prior (Eqs. 6, 7)."""
    total = counts.sum() + len(counts)
    mean = (counts + 1) / total
    return Gaussian(mean, (np.diag(mean) - np.outer(mean, mean)) / (total + 1))


def confidence_bound(dof: int) -> float:
    """The squared Mahalanobis distance that holds at least 95 % of the posterior (Eq. 30)."""
    return float((np.sqrt(max(dof - 0.5, 0.0)) + 1.5) ** 2)


class LinearFilter:
    """A Kalman filter for a static vector, in information form and with a flat prior.

    Args:
        reference: A vector of shape (n,) that meets the constraints, and the answer for any
            component that is never measured.
        constraints: Independent rows of shape (m, n); `constraints @ x` keeps its value exactly.
    """

    def __init__(self, reference: Real, constraints: Real) -> None:
        self.reference = reference
        #: Orthonormal columns that span the directions left free, shape (n, n - m).
        self.free: Real = np.linalg.qr(constraints.T, mode="complete")[0][:, len(constraints) :]
        self._information = np.zeros((self.free.shape[1], self.free.shape[1]))
        self._score = np.zeros(self.free.shape[1])

    def update(self, rows: Real, measurement: Gaussian) -> None:
        """Learn that `rows @ x`, for rows of shape (K, n), has the given moments (Eq. 45).

        Directions without variance, such as the sum of probabilities, are left out.
        """
        variances, axes = np.linalg.eigh(measurement.covariance)
        noisy = variances > 1e-13 * variances[-1]
        whitener = (axes[:, noisy] / np.sqrt(variances[noisy])).T
        self.observe(whitener @ rows, whitener @ measurement.mean)

    def observe(self, rows: Real, values: Real) -> None:
        """`update` for independent measurements of variance 1."""
        reduced = rows @ self.free
        # Not in place, so that a shallow copy of the filter can be taken further on its own.
        self._information = self._information + reduced.T @ reduced
        self._score = self._score + reduced.T @ (values - rows @ self.reference)

    def posterior(self, largest_variance: float = 1.0) -> Gaussian:
        """All that has been learnt, with variances capped where next to nothing has been."""
        information, axes = np.linalg.eigh(self._information)
        variances = 1 / np.maximum(information, 1 / largest_variance)
        directions = self.free @ axes
        mean = self.reference + directions @ (variances * (self._score @ axes))
        return Gaussian(mean, (directions * variances) @ directions.T)
