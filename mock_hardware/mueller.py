"""Mueller calculus. A Stokes vector is (all, H - V, D - A, R - L), with R = (H + iV)/sqrt2."""

from collections.abc import Iterable
from math import cos, radians, sin

import numpy as np
from numpy.typing import NDArray

Real = NDArray[np.float64]
Complex = NDArray[np.complex128]

_BASIS = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])


def stokes_tensor(state: Complex) -> Real:
    """The joint Stokes parameters of n photons, shape (4,) * n, from a density matrix."""
    photons = len(state).bit_length() - 1
    tensor = state.reshape((2,) * 2 * photons)
    for left in range(photons, 0, -1):
        tensor = np.tensordot(tensor, _BASIS, axes=([0, left], [2, 1]))
    return np.asarray(tensor.real)


def density_matrix(stokes: Real) -> Complex:
    """The inverse of `stokes_tensor`."""
    photons, tensor = stokes.ndim, stokes.astype(complex)
    for _ in range(photons):
        tensor = np.tensordot(tensor, _BASIS / 2, axes=([0], [0]))
    order = [*range(0, 2 * photons, 2), *range(1, 2 * photons, 2)]
    return tensor.transpose(order).reshape(2**photons, -1)


def effect(row: Real) -> Complex:
    """The operators, shape (..., 2, 2), of detectors that click with chance `row @ stokes`."""
    return np.asarray(np.tensordot(row, _BASIS, axes=1), dtype=complex)


def retarder(angle_deg: float, retardance_deg: float) -> Real:
    """A linear retarder with its fast axis at `angle_deg` from horizontal."""
    c, s = cos(radians(2 * angle_deg)), sin(radians(2 * angle_deg))
    along, across = cos(radians(retardance_deg)), sin(radians(retardance_deg))
    return np.array(
        [
            [1, 0, 0, 0],
            [0, c * c + s * s * along, c * s * (1 - along), s * across],
            [0, c * s * (1 - along), s * s + c * c * along, -c * across],
            [0, -s * across, c * across, along],
        ]
    )


def polarizer(angle_deg: float) -> Real:
    """A perfect linear polarizer that passes light at `angle_deg` from horizontal."""
    passed = np.array([1, cos(radians(2 * angle_deg)), sin(radians(2 * angle_deg)), 0])
    return np.outer(passed, passed / 2)


def turned_frame(angle_deg: float) -> Real:
    """Gives the Stokes vector in axes whose H lies at `angle_deg` from horizontal."""
    c, s = cos(radians(2 * angle_deg)), sin(radians(2 * angle_deg))
    return np.array([[1, 0, 0, 0], [0, c, s, 0], [0, -s, c, 0], [0, 0, 0, 1]])


def port(share_h: float, share_v: float) -> Real:
    """The row that gives the light at a splitter's port."""
    return np.array([(share_h + share_v) / 2, (share_h - share_v) / 2, 0, 0])


def from_kraus(operators: Iterable[Complex]) -> Real:
    """The Mueller matrix of a channel with these 2 by 2 Kraus operators."""
    kraus = np.array(list(operators))
    return np.asarray(
        np.einsum("mab,kbc,ncd,kad->mn", _BASIS, kraus, _BASIS, kraus.conj()).real / 2
    )
