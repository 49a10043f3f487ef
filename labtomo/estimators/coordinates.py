"""Hermitian matrices as real vectors, in which Tr(A B) is the dot product."""

from math import isqrt

import numpy as np

from labtomo.physics.arrays import Complex, Real


def to_vector(matrices: Complex) -> Real:
    """Re M + Im M, flattened: shape (..., d, d) becomes (..., d * d)."""
    size = matrices.shape[-1] ** 2
    return np.asarray((matrices.real + matrices.imag).reshape(*matrices.shape[:-2], size))


def to_matrix(vectors: Real) -> Complex:
    """The inverse of `to_vector`."""
    size = isqrt(vectors.shape[-1])
    square = vectors.reshape(*vectors.shape[:-1], size, size)
    return np.asarray((0.5 + 0.5j) * square + (0.5 - 0.5j) * np.swapaxes(square, -1, -2))
