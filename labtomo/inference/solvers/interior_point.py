"""A primal-dual interior-point method that minimises a smooth cost over density matrices.

The steps are Mehrotra's predictor and corrector in the Helmberg-Kojima-Monteiro direction, so
their number hardly depends on the purity of the answer. Eqs. D are in docs/derivations.md.
"""

import numpy as np
from scipy.linalg.lapack import dpotrf

from labtomo._jit import compiled_brief, compiled_within, subroutine
from labtomo.inference.solvers import linear_algebra as linalg
from labtomo.physics.arrays import Complex, Real
from labtomo.physics.coordinates import to_matrix, to_vector
from labtomo.physics.states import dagger

MOST_STEPS = 200
# A start has no eigenvalue below this part of its most negative one, nor less white noise.
_LIFT, _LEAST_START = 0.3, 1e-4
# Noise puts a start about this far below the optimum, for each unknown.
_GAP = 0.2
# Places in two buffers, which pass to compiled code as one array each.
_RHO, _DUAL, _INVERSE, _SCRATCH, _RHO_STEP, _DUAL_STEP, _CENTRING = _MATRICES = range(7)
_X, _STEP, _TRACE_STEP, _LAST_STEP = _VECTORS = range(4)
#: What is added to the Newton matrix's diagonal, in turn, until rounding leaves it definite.
RIDGES = (1e-14, 1e-11, 1e-8, 1e-5)


class Descent:
    """The state `x`, also held as `rho`, and `dual`, the multiplier of its positivity.

    The caller evaluates the cost at `x` and calls `advance` until `is_optimal`. `scale` is about
    the size of the first gradient.
    """

    def __init__(self, dimension: int, scale: float, tolerance: float) -> None:
        self._scale, self.tolerance, size = scale, tolerance, dimension**2
        self._matrices = np.zeros((len(_MATRICES), dimension, dimension), dtype=complex)
        self._vectors = np.zeros((len(_VECTORS), size))
        self._newton = np.empty((size, size))
        self.rho: Complex = self._matrices[_RHO]
        self.dual: Complex = self._matrices[_DUAL]
        self.x: Real = self._vectors[_X]
        #: The last direction, of which the fraction `length` was taken.
        self.step: Real = self._vectors[_STEP]
        self.length, self._damping = 0.0, 1.0
        self.x[:: dimension + 1] = self.rho.flat[:: dimension + 1] = 1 / dimension
        self.dual.flat[:: dimension + 1] = scale

    def start_near(self, x: Real) -> None:
        """Start on the central path, near a Hermitian matrix that need not be positive."""
        values, vectors = np.linalg.eigh(to_matrix(x))
        # How far the matrix is from being a state shows the size of its noise.
        values = np.maximum(values, max(-_LIFT * values[0], _LEAST_START / len(values)))
        values /= values.sum()
        self.rho[...] = (vectors * values) @ dagger(vectors)
        self.dual[...] = (vectors * (_GAP * len(values) / values)) @ dagger(vectors)
        self.x[...] = to_vector(self.rho)

    @property
    def arrays(self) -> tuple[Complex, Real, Real]:
        """The working arrays, for compiled loops."""
        return self._matrices, self._vectors, self._newton

    def is_optimal(self, gradient: Real) -> bool:
        """Whether no state lies more than the tolerance below, by the tangent plane (Eq. D11)."""
        return is_within(gradient, self.x, self.tolerance, self._matrices)

    def advance(self, gradient: Real, hessian: Real) -> bool:
        """Take one step; False if rounding has made that impossible."""
        for ridge in RIDGES:
            if not newton_matrix(hessian, self._matrices, ridge, self._newton):
                break
            # Transposed, the lower triangle is the upper one of a Fortran array, done in place.
            if not dpotrf(self._newton.T, 0, 0, 1)[1]:
                self.length = take_step(
                    self._newton, gradient, self.tolerance, self._matrices, self._vectors
                )
                return self.length > 0
        return False

    def steady(self, gradient: Real, hessian: Real) -> None:
        """Help a slow descent. This changes `hessian`."""
        self._damping, self.tolerance = steady(
            gradient, hessian, self.length, self._damping, self.tolerance, *self.arrays[:2]
        )

    def curvature(self, hessian: Real) -> Real:
        """`hessian` with what positivity and the trace add at an optimum: the matrix of Eq. D8."""
        values, vectors = np.linalg.eigh(self.rho)
        dual = dagger(vectors) @ self.dual @ vectors
        pinned = np.diag(dual).real > self._scale * values
        # Turning an eigenvector towards a pinned one costs dual / value, of which the Newton
        # matrix has half once the pinned eigenvalues and the other multipliers are made zero.
        matrices, lower = np.zeros_like(self._matrices), np.zeros_like(hessian)
        matrices[_RHO] = (vectors * np.where(pinned, 0, values / 2).clip(1e-10)) @ dagger(vectors)
        matrices[_DUAL] = vectors @ (dual * np.outer(pinned, pinned)) @ dagger(vectors)
        newton_matrix(hessian, matrices, 1e-13, lower)
        return np.tril(lower) + np.tril(lower, -1).T


def nearest_state(precision: Real, centre: Real, tolerance: float) -> Complex:
    """The state x that minimises (x - centre) @ precision @ (x - centre) / 2."""
    weighted_centre = precision @ centre
    scale = max(1.0, float(np.abs(weighted_centre).max()))
    descent = Descent(round(len(centre) ** 0.5), scale, max(tolerance, 1e-12 * scale))
    for _ in range(MOST_STEPS):
        gradient = precision @ descent.x - weighted_centre
        if descent.is_optimal(gradient) or not descent.advance(gradient, precision):
            break
    return descent.rho.copy()


@compiled_within
def steady(
    gradient: Real, hessian: Real, length: float, damping: float, tolerance: float,
    matrices: Complex, vectors: Real,
) -> tuple[float, float]:  # fmt: skip
    """The next damping and tolerance of a slow descent, as on a cost that is not convex.

    A descent jammed against the boundary is pushed off it, one that swings to and fro is damped
    through its `hessian`, and a needlessly strict tolerance is relaxed.
    """
    d = matrices.shape[1]
    squares = trace = along = last = 0.0
    for k in range(d * d):
        dual = matrices[_DUAL, k // d, k % d]
        error = gradient[k] - dual.real - dual.imag
        squares += error * error
        trace += error if k % (d + 1) == 0 else 0.0
        along += vectors[_STEP, k] * vectors[_LAST_STEP, k]
        last += vectors[_LAST_STEP, k] * vectors[_LAST_STEP, k]
        vectors[_LAST_STEP, k] = vectors[_STEP, k]
    for i in range(d if length < 0.5 else 0):
        matrices[_DUAL, i, i] += np.sqrt(max(squares - trace * trace / d, 0.0))
    damping = 2 * damping if along < -0.5 * last else max(1.0, 0.8 * damping)
    for row in range(d * d):
        for column in range(d * d):
            hessian[row, column] *= damping
    return damping, max(tolerance, min(1.3 * tolerance, 1e-3))


@compiled_within
def restart(scale: float, matrices: Complex, vectors: Real) -> None:
    """Go back to where a new `Descent` starts."""
    d = matrices.shape[1]
    for k in range(d * d):
        is_diagonal = k % (d + 1) == 0
        vectors[_X, k] = matrices[_RHO].flat[k] = 1 / d if is_diagonal else 0.0
        matrices[_DUAL].flat[k] = scale if is_diagonal else 0.0
        vectors[_LAST_STEP, k] = 0.0


@compiled_within
def is_within(gradient: Real, x: Real, tolerance: float, matrices: Complex) -> bool:
    shifted, d = matrices[_INVERSE], matrices.shape[1]
    margin = tolerance - linalg.dot(gradient, x)
    for i in range(d):
        for j in range(d):
            shifted[i, j] = _entry(gradient[i * d + j], gradient[j * d + i])
        shifted[i, i] += margin
    return linalg.is_positive(shifted, shifted, 0.0, matrices[_SCRATCH])


@compiled_brief
def newton_matrix(hessian: Real, matrices: Complex, ridge: float, newton: Real) -> bool:
    """Fill the lower triangle of `newton` with the matrix of Eq. D8, and invert rho."""
    rho, dual, inverse = matrices[_RHO], matrices[_DUAL], matrices[_INVERSE]
    if not linalg.is_positive(rho, rho, 0.0, matrices[_SCRATCH]):
        return False
    linalg.invert(matrices[_SCRATCH], inverse)
    d, trace_weight = len(rho), np.inf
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
            trace_weight = min(trace_weight, newton[row, row])
    # Steps keep the trace, so this term changes none, but it makes the matrix definite.
    for i in range(d):
        for j in range(i + 1):
            newton[i * (d + 1), j * (d + 1)] += trace_weight
    return True


@compiled_within
def take_step(
    factor: Real, gradient: Real, tolerance: float, matrices: Complex, vectors: Real
) -> float:
    """Predictor and corrector (Eqs. D7 to D10), from the Newton matrix's Cholesky `factor`."""
    rho, dual, inverse = matrices[_RHO], matrices[_DUAL], matrices[_INVERSE]
    rho_step, dual_step, centring = matrices[_RHO_STEP], matrices[_DUAL_STEP], matrices[_CENTRING]
    x, step, trace_step, d = vectors[_X], vectors[_STEP], vectors[_TRACE_STEP], len(rho)
    for k in range(d * d):
        trace_step[k] = k % (d + 1) == 0
    linalg.cholesky_solve(factor, trace_step)

    gap = _overlap(rho, rho, 0.0, dual, dual, 0.0)
    primal_length = dual_length = mu = 0.0
    for _ in range(2):
        for k in range(d * d):
            centring.flat[k] = mu * inverse.flat[k]
        if min(primal_length, dual_length) > 0.3:
            linalg.subtract_product(dual_step, rho_step, inverse, centring)
        for k in range(d * d):
            entry = centring.flat[k]
            step[k] = entry.real + entry.imag - gradient[k]
            dual_step.flat[k] = entry - dual.flat[k]
        linalg.cholesky_solve(factor, step)
        _keep_trace(step, trace_step, rho_step)
        linalg.subtract_product(dual, rho_step, inverse, dual_step)
        primal_length = linalg.step_to_boundary(rho, rho_step, matrices[_SCRATCH])
        dual_length = linalg.step_to_boundary(dual, dual_step, matrices[_SCRATCH])
        gap_left = _overlap(rho, rho_step, primal_length, dual, dual_step, dual_length)
        mu = max(gap * min(max(gap_left / gap, 0.1), 1.0) ** 3, tolerance / 4) / d

    if not primal_length * dual_length > 1e-20:
        return 0.0
    for k in range(d * d):
        entry = rho.flat[k] + primal_length * rho_step.flat[k]
        rho.flat[k], x[k] = entry, entry.real + entry.imag
        dual.flat[k] += dual_length * dual_step.flat[k]
    return primal_length


@subroutine
def _entry(upper: float, lower: float) -> complex:
    return complex((upper + lower) / 2, (upper - lower) / 2)


@subroutine
def _keep_trace(step: Real, trace_step: Real, rho_step: Complex) -> None:
    """Eliminate the trace's multiplier from Eq. D8, and copy `step` to `rho_step`."""
    d, excess, reach = len(rho_step), 0.0, 0.0
    for i in range(d):
        excess += step[i * (d + 1)]
        reach += trace_step[i * (d + 1)]
    for k in range(d * d):
        step[k] -= excess / reach * trace_step[k]
    for i in range(d):
        for j in range(d):
            rho_step[i, j] = _entry(step[i * d + j], step[j * d + i])


@subroutine
def _overlap(x: Complex, dx: Complex, a: float, z: Complex, dz: Complex, b: float) -> float:
    """Tr (x + a dx)(z + b dz), the gap of Eq. D9."""
    total = 0.0
    for i in range(len(x)):
        for j in range(len(x)):
            total += ((x[i, j] + a * dx[i, j]) * (z[j, i] + b * dz[j, i])).real
    return total
