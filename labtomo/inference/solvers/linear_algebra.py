"""Compiled linear algebra for the likelihood solver. Plain loops compile and run fastest here."""

import numpy as np

from labtomo._jit import subroutine
from labtomo.physics.arrays import Complex, Real


@subroutine
def is_positive(base: Complex, step: Complex, length: float, factor: Complex) -> bool:
    """Whether `base + length * step` is positive definite; `factor` gets its Cholesky factor."""
    for i in range(len(base)):
        for j in range(i + 1):
            entry = base[i, j] + length * step[i, j]
            for k in range(j):
                entry -= factor[i, k] * factor[j, k].conjugate()
            if j < i:
                factor[i, j] = entry * (1 / factor[j, j].real)
            elif entry.real > 0:
                factor[i, i] = np.sqrt(entry.real)
            else:
                return False
    return True


@subroutine
def step_to_boundary(base: Complex, step: Complex, scratch: Complex) -> float:
    """A length up to 1 that leaves `base + length * step` safely positive (Eq. D10)."""
    low, high, trial = 0.0, 1.02, 1.02
    while high - low > 0.005 * high > 1e-15:
        if is_positive(base, step, trial, scratch):
            low = trial
        else:
            high = trial
        trial = (low + high) / 2
    return min(1.0, low * (0.9 + 0.09 * low))


@subroutine
def invert(factor: Complex, inverse: Complex) -> None:
    """The inverse of the matrix whose lower Cholesky factor is given."""
    size = len(factor)
    for column in range(size):
        for i in range(size):
            entry = 1.0 + 0j if i == column else 0j
            for k in range(i):
                entry -= factor[i, k] * inverse[k, column]
            inverse[i, column] = entry * (1 / factor[i, i].real)
        for i in range(size - 1, -1, -1):
            entry = inverse[i, column]
            for k in range(i + 1, size):
                entry -= factor[k, i].conjugate() * inverse[k, column]
            inverse[i, column] = entry * (1 / factor[i, i].real)


@subroutine
def subtract_product(left: Complex, middle: Complex, right: Complex, total: Complex) -> None:
    """Take the Hermitian part of `left @ middle @ right` off `total`."""
    size = len(left)
    for i in range(size):
        for k in range(size):
            entry = 0j
            for j in range(size):
                entry += left[i, j] * middle[j, k]
            for j in range(size):
                term = 0.5 * entry * right[k, j]
                total[i, j] -= term
                total[j, i] -= term.conjugate()


@subroutine
def dot(left: Real, right: Real) -> float:
    """In four running sums, which the processor works on side by side."""
    a = b = c = d = 0.0
    whole = len(left) // 4
    for i in range(whole):
        a += left[4 * i] * right[4 * i]
        b += left[4 * i + 1] * right[4 * i + 1]
        c += left[4 * i + 2] * right[4 * i + 2]
        d += left[4 * i + 3] * right[4 * i + 3]
    for i in range(4 * whole, len(left)):
        a += left[i] * right[i]
    return (a + b) + (c + d)


@subroutine
def cholesky(matrix: Real) -> bool:
    """Turn the lower triangle into its Cholesky factor; False if it is not positive definite."""
    for i in range(len(matrix)):
        for j in range(i):
            matrix[i, j] = (matrix[i, j] - dot(matrix[i][:j], matrix[j][:j])) / matrix[j, j]
        square = matrix[i, i] - dot(matrix[i][:i], matrix[i][:i])
        if not square > 0:
            return False
        matrix[i, i] = np.sqrt(square)
    return True


@subroutine
def cholesky_solve(factor: Real, vector: Real) -> None:
    """Solve in place with a lower Cholesky factor."""
    size = len(vector)
    for i in range(size):
        vector[i] = (vector[i] - dot(factor[i][:i], vector[:i])) / factor[i, i]
    for i in range(size - 1, -1, -1):
        value = vector[i] / factor[i, i]
        vector[i] = value
        for k in range(i):
            vector[k] -= factor[i, k] * value
