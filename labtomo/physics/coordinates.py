"""Hermitian matrices as real vectors, in which Tr(A B) is the dot product."""

from math import isqrt

import numpy as np

from labtomo.physics.arrays import Complex, Real
from labtomo.physics.states import dagger


def to_vector(matrices: Complex) -> Real:
    """Re M + Im M, flattened: shape (..., d, d) becomes (..., d * d)."""
    size = matrices.shape[-1] ** 2
    return np.asarray((matrices.real + matrices.imag).reshape(*matrices.shape[:-2], size))


def to_matrix(vectors: Real) -> Complex:
    """The inverse of `to_vector`."""
    size = isqrt(vectors.shape[-1])
    square = vectors.reshape(*vectors.shape[:-1], size, size)
    return np.asarray((0.5 + 0.5j) * square + (0.5 - 0.5j) * np.swapaxes(square, -1, -2))


def maximally_mixed(dimension: int) -> Complex:
    """The identity over its trace."""
    return np.asarray(np.eye(dimension) / dimension, dtype=complex)


def clip_to_state(matrices: Complex) -> Complex:
    """The nearest states in the Frobenius norm to Hermitian matrices of shape (..., d, d)."""
    values, vectors = np.linalg.eigh(matrices)
    kept = np.arange(1, values.shape[-1] + 1)
    shift = ((np.cumsum(values[..., ::-1], axis=-1) - 1) / kept).max(axis=-1, keepdims=True)
    return np.asarray((vectors * np.maximum(values - shift, 0)[..., None, :]) @ dagger(vectors))
