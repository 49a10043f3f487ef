"""A primal-dual interior-point method that minimises a smooth cost over density matrices.

The steps are Mehrotra's predictor and corrector in the Helmberg-Kojima-Monteiro direction, so
their number hardly depends on the purity of the answer. States are vectors in the coordinates of
`coordinates.to_vector`.
"""

import numpy as np
from scipy.linalg.lapack import dpotrf

from labtomo._jit import compiled_brief, subroutine
from labtomo.inference.solvers.linear_algebra import (
    cholesky_solve,
    dot,
    invert,
    is_positive,
    step_to_boundary,
    subtract_product,
)
from labtomo.physics.arrays import Complex, Real
from labtomo.physics.coordinates import to_vector
from labtomo.physics.states import dagger

MOST_STEPS = 200


class Descent:
    """The state `x`, also held as `rho`, and `dual`, the multiplier of its positivity.

    The caller evaluates the cost at `x` and calls `advance` until `is_optimal`. `scale` is about
    the size of the first gradient.
    """

    def __init__(self, dimension: int, scale: float, tolerance: float) -> None:
        self._scale, self.tolerance, size = scale, tolerance, dimension**2
        self._matrices = np.zeros((7, dimension, dimension), dtype=complex)
        self._vectors = np.zeros((3, size))
        self._newton = np.empty((size, size))
        self.rho: Complex = self._matrices[0]
        self.dual: Complex = self._matrices[1]
        self.x: Real = self._vectors[0]
        #: The last direction, of which the share `length` was taken.
        self.step: Real = self._vectors[1]
        self.length = 0.0
        self._last_step, self._stiffening = np.zeros(size), 1.0
        self.x[:: dimension + 1] = self.rho.flat[:: dimension + 1] = 1 / dimension
        self.dual.flat[:: dimension + 1] = scale

    def is_optimal(self, gradient: Real) -> bool:
        """Whether no state lies more than the tolerance below, going by the tangent plane."""
        return _is_optimal(gradient, self.x, self.tolerance, self._matrices)

    def advance(self, gradient: Real, hessian: Real) -> bool:
        """Take one step; False if rounding has made that impossible."""
        for ridge in (1e-14, 1e-11, 1e-8, 1e-5):
            if not _newton_matrix(hessian, self._matrices, ridge, self._newton):
                break
            # Transposed, the lower triangle is the upper one of a Fortran array, done in place.
            if not dpotrf(self._newton.T, 0, 0, 1)[1]:
                self.length = _advance(
                    self._newton, gradient, self.tolerance, self._matrices, self._vectors
                )
                return self.length > 0
        return False

    def steady(self, gradient: Real, hessian: Real) -> None:
        """Help a slow descent, as on a cost that is not convex. This changes `hessian`.

        A descent jammed against the boundary is pushed off it, one that swings to and fro is
        stiffened, and a needlessly strict tolerance is relaxed.
        """
        diagonal = slice(None, None, len(self.rho) + 1)
        if self.length < 0.5:
            error = gradient - to_vector(self.dual)
            error[diagonal] -= error[diagonal].mean()
            self.dual.flat[diagonal] += np.linalg.norm(error)
        swings = self.step @ self._last_step < -0.5 * (self._last_step @ self._last_step)
        self._stiffening = 2 * self._stiffening if swings else max(1.0, 0.8 * self._stiffening)
        self._last_step = self.step.copy()
        hessian *= self._stiffening
        self.tolerance = max(self.tolerance, min(1.3 * self.tolerance, 1e-3))

    def curvature(self, hessian: Real) -> Real:
        """`hessian` with the stiffness that positivity and the trace add at an optimum."""
        values, vectors = np.linalg.eigh(self.rho)
        dual = dagger(vectors) @ self.dual @ vectors
        pinned = np.diag(dual).real > self._scale * values
        # Turning an eigenvector towards a pinned one costs dual / value, of which the Newton
        # matrix has half once the pinned eigenvalues and the other multipliers are made zero.
        matrices, lower = np.zeros_like(self._matrices), np.zeros_like(hessian)
        matrices[0] = (vectors * np.where(pinned, 0, values / 2).clip(1e-10)) @ dagger(vectors)
        matrices[1] = vectors @ (dual * np.outer(pinned, pinned)) @ dagger(vectors)
        _newton_matrix(hessian, matrices, 1e-13, lower)
        return np.tril(lower) + np.tril(lower, -1).T


def nearest_state(precision: Real, centre: Real, tolerance: float) -> Complex:
    """The state x that minimises (x - centre) @ precision @ (x - centre) / 2."""
    pull = precision @ centre
    scale = max(1.0, float(np.abs(pull).max()))
    descent = Descent(round(len(centre) ** 0.5), scale, max(tolerance, 1e-12 * scale))
    for _ in range(MOST_STEPS):
        gradient = precision @ descent.x - pull
        if descent.is_optimal(gradient) or not descent.advance(gradient, precision):
            break
    return descent.rho.copy()


@compiled_brief
def _is_optimal(gradient: Real, x: Real, tolerance: float, matrices: Complex) -> bool:
    slope, d = matrices[2], matrices.shape[1]
    margin = tolerance - dot(gradient, x)
    for i in range(d):
        for j in range(d):
            slope[i, j] = _entry(gradient[i * d + j], gradient[j * d + i])
        slope[i, i] += margin
    return is_positive(slope, slope, 0.0, matrices[3])


@compiled_brief
def _newton_matrix(hessian: Real, matrices: Complex, ridge: float, newton: Real) -> bool:
    """Fill the lower triangle with `hessian` plus the map X -> dual @ X @ inverse of rho."""
    rho, dual, inverse, factor = matrices[0], matrices[1], matrices[2], matrices[3]
    if not is_positive(rho, rho, 0.0, factor):
        return False
    invert(factor, inverse)
    d, stiffness = len(rho), np.inf
    for row in range(d * d):
        i, j = divmod(row, d)
        for k in range(i + 1):
            a, b, c, e = inverse[k, i], dual[i, k], inverse[k, j], dual[j, k]
            for m in range(d):
                even = a * dual[j, m] + b * inverse[m, j]
                odd = c * dual[i, m] - e * inverse[m, i]
                newton[row, k * d + m] = hessian[row, k * d + m] + (even.real + odd.imag) / 2
        newton[row, row] *= 1 + ridge
        if i == j:
            stiffness = min(stiffness, newton[row, row])
    # Steps keep the trace, so this term changes none, but it makes the matrix definite.
    for i in range(d):
        for j in range(i + 1):
            newton[i * (d + 1), j * (d + 1)] += stiffness
    return True


@compiled_brief
def _advance(
    factor: Real, gradient: Real, tolerance: float, matrices: Complex, vectors: Real
) -> float:
    rho, dual, inverse, scratch = matrices[0], matrices[1], matrices[2], matrices[3]
    move, turn, centring = matrices[4], matrices[5], matrices[6]
    x, step, normal, d = vectors[0], vectors[1], vectors[2], len(rho)
    for k in range(d * d):
        normal[k] = k % (d + 1) == 0
    cholesky_solve(factor, normal)

    gap = _overlap(rho, rho, 0.0, dual, dual, 0.0)
    primal_length = dual_length = aim = 0.0
    for _ in range(2):
        for k in range(d * d):
            centring.flat[k] = aim * inverse.flat[k]
        if min(primal_length, dual_length) > 0.3:
            subtract_product(turn, move, inverse, centring)
        for k in range(d * d):
            entry = centring.flat[k]
            step[k] = entry.real + entry.imag - gradient[k]
            turn.flat[k] = entry - dual.flat[k]
        cholesky_solve(factor, step)
        _keep_trace(step, normal, move)
        subtract_product(dual, move, inverse, turn)
        primal_length, dual_length = (
            step_to_boundary(rho, move, scratch),
            step_to_boundary(dual, turn, scratch),
        )
        left = _overlap(rho, move, primal_length, dual, turn, dual_length)
        aim = max(gap * min(max(left / gap, 0.1), 1.0) ** 3, tolerance / 4) / d

    if not primal_length * dual_length > 1e-20:
        return 0.0
    for k in range(d * d):
        entry = rho.flat[k] + primal_length * move.flat[k]
        rho.flat[k], x[k] = entry, entry.real + entry.imag
        dual.flat[k] += dual_length * turn.flat[k]
    return primal_length


@subroutine
def _entry(upper: float, lower: float) -> complex:
    return complex((upper + lower) / 2, (upper - lower) / 2)


@subroutine
def _keep_trace(step: Real, normal: Real, move: Complex) -> None:
    """Take so much of `normal` off `step` that its trace is zero, and copy it to `move`."""
    d, excess, reach = len(move), 0.0, 0.0
    for i in range(d):
        excess += step[i * (d + 1)]
        reach += normal[i * (d + 1)]
    for k in range(d * d):
        step[k] -= excess / reach * normal[k]
    for i in range(d):
        for j in range(d):
            move[i, j] = _entry(step[i * d + j], step[j * d + i])


@subroutine
def _overlap(x: Complex, move: Complex, a: float, z: Complex, turn: Complex, b: float) -> float:
    """Tr (x + a move)(z + b turn)."""
    total = 0.0
    for i in range(len(x)):
        for j in range(len(x)):
            total += ((x[i, j] + a * move[i, j]) * (z[j, i] + b * turn[j, i])).real
    return total
