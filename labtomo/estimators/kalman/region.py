"""The physical states that a Kalman posterior allows (Sections III D to III H of the paper)."""

from functools import cached_property
from math import isqrt

import numpy as np

from labtomo.estimators.kalman.gaussian import Gaussian, confidence_bound
from labtomo.estimators.kalman.restriction import MARGIN, restrict
from labtomo.inference.solvers.interior_point import nearest_state
from labtomo.physics.arrays import TINY, Complex, Real
from labtomo.physics.coordinates import maximally_mixed, to_matrix, to_vector
from labtomo.physics.states import dagger, projector


class ConfidenceRegion:
    """The states within a Mahalanobis distance of the unrestricted mean, at 95 % or more.

    `bound` is the squared radius before positivity is considered (Eq. 30).
    """

    def __init__(self, posterior: Gaussian) -> None:
        self.posterior = posterior
        self._d = isqrt(len(posterior.mean))
        self.bound = confidence_bound(self._d**2 - 1)
        # The trace has no variance. Lend it one for the inversion, and take that back.
        along_trace = np.outer(*[np.eye(self._d).ravel()] * 2) / self._d
        loan = float(np.trace(posterior.covariance))
        inverse = np.linalg.inv(posterior.covariance + loan * along_trace)
        self._precision = (inverse + inverse.T) / 2 - along_trace / loan

    def distance(self, rho: Complex) -> float:
        """The squared Mahalanobis distance of a matrix of trace 1 from the mean."""
        offset = to_vector(rho) - self.posterior.mean
        return max(float(offset @ self._precision @ offset), 0.0)

    @cached_property
    def nearest(self) -> Complex:
        """The physical state at the least distance."""
        return self.project(self.posterior.mean, 1e-7)

    @property
    def physical_bound(self) -> float:
        """The squared radius that holds 95 % of the posterior over physical states (Eq. 32)."""
        return float((np.sqrt(self.bound) + np.sqrt(self.distance(self.nearest))) ** 2)

    def contains(self, rho: Complex) -> bool:
        """Whether the counts allow this state."""
        return self.distance(rho) <= self.physical_bound

    def project(self, vector: Real, tolerance: float = 1e-2) -> Complex:
        """The state nearest to a vector of trace 1, in the metric of the covariance."""
        rho = to_matrix(vector)
        if np.linalg.eigvalsh(rho)[0] < 0:
            rho = nearest_state(self._precision, vector, tolerance)
        return np.asarray(rho / np.trace(rho).real)

    def restricted(self) -> tuple[Gaussian, bool]:
        """A Gaussian in which every <psi|rho|psi> is positive with 95 % probability.

        Also returns whether the iteration converged.
        """
        rng = np.random.default_rng(0)

        def weakest(gaussian: Gaussian) -> Real:
            mean = to_matrix(gaussian.mean)
            kets = np.linalg.eigh(mean)[1].T
            # Each start is iterated to a ket whose marginal reaches furthest below zero.
            mixed = rng.normal(size=(self._d, self._d, 2)) @ np.array([1, 1j]) @ kets
            rows = to_vector(projector(np.vstack([kets, mixed])))
            for _ in range(4):
                gains = rows @ gaussian.covariance
                stds = np.sqrt(np.maximum((gains * rows).sum(axis=1), TINY))
                lowered = mean - MARGIN * to_matrix(gains / stds[:, None])
                rows = to_vector(projector(np.linalg.eigh(lowered)[1][..., 0]))
            return np.vstack([to_vector(projector(kets)), rows])

        return restrict(self.posterior, weakest)

    def maximum_entropy(self) -> Complex:
        """The state of highest von Neumann entropy in the region (Section III H 3).

        It is the Gibbs state exp(Y) / Tr exp(Y) that minimises the squared distance less some
        weight times the entropy. The weight is lowered until that state comes inside.
        """
        best, bound = maximally_mixed(self._d), self.physical_bound
        if self.distance(best) <= bound:
            return best
        exponent = np.zeros(self._d**2)
        best, inside, outside = self.nearest, 0.0, 1e3 * self.distance(best)
        weight = self.distance(maximally_mixed(self._d))
        while weight > 1e-6 and outside > 1.0005 * inside:
            exponent, rho = self._gibbs_state(exponent, weight)
            if self.distance(rho) > bound:
                outside = weight
            else:
                best, inside = rho, weight
            weight = float(np.sqrt(inside * outside)) or weight / 8
        return best

    def _gibbs_state(self, exponent: Real, weight: float) -> tuple[Real, Complex]:
        """Newton's method on the dual problem, which has no boundary to run into."""
        d, mean = self._d, self.posterior.mean
        penalty, trace = weight * self.posterior.covariance, np.eye(d).ravel()

        def evaluate(y: Real) -> tuple[float, Real, Real, Complex]:
            levels, vectors = np.linalg.eigh(to_matrix(y))
            partition = np.logaddexp.reduce(levels)
            cost = partition - y @ mean + y @ penalty @ y / 2
            return float(cost), levels, np.exp(levels - partition), vectors

        cost, levels, probabilities, vectors = evaluate(exponent)
        for _ in range(50):
            x = to_vector((vectors * probabilities) @ dagger(vectors))
            gradient = x - mean + penalty @ exponent
            if gradient @ self._precision @ gradient < 1e-5:
                break
            pairs = np.einsum("ai,bj->ijab", vectors, vectors.conj()).reshape(d * d, d, d)
            frame = to_vector((0.5 + 0.5j) * pairs + (0.5 - 0.5j) * dagger(pairs))
            apart = np.abs(levels[:, None] - levels).clip(1e-12)
            divided = np.maximum(probabilities[:, None], probabilities) * -np.expm1(-apart) / apart
            hessian = (frame.T * divided.ravel()) @ frame - np.outer(x, x) + penalty
            step = np.linalg.solve(hessian + np.outer(trace, trace), -gradient)
            for length in 0.5 ** np.arange(30):
                if (trial := evaluate(exponent + length * step))[0] < cost:
                    exponent = exponent + length * step
                    cost, levels, probabilities, vectors = trial
                    break
            else:
                break
        return exponent, (vectors * probabilities) @ dagger(vectors)
