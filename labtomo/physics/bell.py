"""The settings of a Bell test."""

from collections.abc import Sequence

import numpy as np

from labtomo.errors import InputError
from labtomo.physics.arrays import TINY, Complex, Real
from labtomo.physics.metrics import best_chsh_axes, stokes
from labtomo.physics.states import PAULI

# An arm's two axes stay at least twice this far apart on the Bloch sphere, or are not told apart.
_LEAST_HALF_ANGLE = np.radians(10)
# The textbook settings are kept while they lose no more than this share of S.
_AS_GOOD = 0.002
_FAINT = np.diag([1e-9, 0, 2e-9])
_X, _Z = np.array([1.0, 0, 0]), np.array([0, 0, 1.0])


def chsh_kets(rho: Complex, linear: Sequence[bool] = (False, False)) -> tuple[Complex, Complex]:
    """For each arm the kets a, a' and then their opposites, shape (4, 2), that give the largest S.

    `rho` has the shape (4, 4). An arm that is marked as `linear` gets only linear polarizations.
    The first arm takes H and D if those do as well as any, as they do for the Bell states.
    Otherwise the axes are those of Horodecki et al., Phys. Lett. A 200, 340 (1995).
    """
    if np.shape(rho) != (4, 4):
        raise InputError("The angles of a Bell test come from a state of two qubits.")
    first, second = (np.diag([1.0, 0.0 if is_linear else 1.0, 1.0]) for is_linear in linear)
    # A faint correlation keeps the axes within the arms' reach where the state has none.
    correlations = first @ (stokes(rho).reshape(4, 4)[1:, 1:] + _FAINT) @ second
    a, b = best_chsh_axes(correlations, _LEAST_HALF_ANGLE).reshape(2, 2, 3)
    largest = 2 * np.linalg.norm(np.linalg.svd(correlations, compute_uv=False)[:2])

    usual = np.array([_X + _Z, _X - _Z]) @ correlations
    lengths = np.linalg.norm(usual, axis=1)
    usual /= lengths.clip(TINY)[:, None]
    is_apart = lengths.min() > 0.1 and abs(usual[0] @ usual[1]) < np.cos(2 * _LEAST_HALF_ANGLE)
    if is_apart and lengths.sum() >= largest * (1 - _AS_GOOD):
        a, b = np.array([_Z, _X]), usual
    return _kets(a), _kets(b)


def _kets(axes: Real) -> Complex:
    ends = np.concatenate([axes, -axes])
    return np.asarray(np.linalg.eigh(np.tensordot(ends, PAULI[1:], 1))[1][..., -1])
