"""Compiled linear algebra for the likelihood solver. Plain loops compile and run fastest here."""

from collections.abc import Callable
from typing import TypeVar, cast

import numpy as np
from numba import njit
from numba.extending import register_jitable

from labtomo.physics.arrays import Complex, Real

_PANEL = 32
_Function = TypeVar("_Function", bound=Callable[..., object])
_OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}, "no_cfunc_wrapper": True}


def compiled(function: _Function) -> _Function:
    """Compile on first use, cache on disk, and let other threads run meanwhile."""
    return cast(_Function, njit(cache=True, nogil=True, **_OPTIONS)(function))


def subroutine(function: _Function) -> _Function:
    """For compiled callers only: without a Python entry point, it compiles in half the time."""
    return cast(_Function, register_jitable(**_OPTIONS)(function))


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
def room(base: Complex, step: Complex, scratch: Complex) -> float:
    """The largest length up to 1 that keeps `base + length * step` positive, from below."""
    if is_positive(base, step, 1.0, scratch):
        return 1.0
    low, high = 0.5, 1.0
    while low > 1e-12 and not is_positive(base, step, low, scratch):
        low, high = low / 2, low
    for _ in range(7):
        middle = (low + high) / 2
        if is_positive(base, step, middle, scratch):
            low = middle
        else:
            high = middle
    return low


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
    row = np.empty(size, np.complex128)
    for i in range(size):
        for j in range(size):
            entry = 0j
            for k in range(size):
                entry += left[i, k] * middle[k, j]
            row[j] = entry
        for j in range(size):
            entry = 0j
            for k in range(size):
                entry += row[k] * right[k, j]
            total[i, j] -= 0.5 * entry
            total[j, i] -= 0.5 * entry.conjugate()


@subroutine
def pack(matrix: Complex, vector: Real) -> None:
    """`coordinates.to_vector`, in place."""
    size = len(matrix)
    for i in range(size):
        for j in range(size):
            vector[i * size + j] = matrix[i, j].real + matrix[i, j].imag


@subroutine
def unpack(vector: Real, matrix: Complex) -> None:
    """`coordinates.to_matrix`, in place."""
    size = len(matrix)
    for i in range(size):
        for j in range(size):
            upper, lower = vector[i * size + j], vector[j * size + i]
            matrix[i, j] = complex((upper + lower) / 2, (upper - lower) / 2)


@subroutine
def dot(left: Real, right: Real) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@subroutine
def factorise(matrix: Real, factor: Real) -> None:
    """The Cholesky factor from the lower triangle of `matrix`, which is overwritten.

    A pivot that is lost to rounding freezes its direction instead of failing.
    """
    size = len(matrix)
    for i in range(size):
        for j in range(size):
            factor[i, j] = 0.0
    for start in range(0, size, _PANEL):
        stop = min(start + _PANEL, size)
        if start:
            known = np.dot(factor[start:], factor[start:stop].T)
            for i in range(start, size):
                for j in range(start, stop):
                    matrix[i, j] -= known[i - start, j - start]
        for j in range(start, stop):
            for i in range(j, size):
                entry = matrix[i, j] - dot(factor[i, start:j], factor[j, start:j])
                if i > j:
                    factor[i, j] = entry / factor[j, j]
                else:
                    factor[j, j] = np.sqrt(entry) if entry > 0 else 1e64


@subroutine
def solve(factor: Real, vector: Real) -> None:
    """Solve in place with a Cholesky factor from `factorise`."""
    size = len(vector)
    for i in range(size):
        vector[i] = (vector[i] - dot(factor[i, :i], vector[:i])) / factor[i, i]
    for i in range(size - 1, -1, -1):
        value = vector[i] / factor[i, i]
        vector[i] = value
        for k in range(i):
            vector[k] -= factor[i, k] * value
