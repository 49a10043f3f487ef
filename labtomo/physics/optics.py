"""Jones calculus for retarders."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from labtomo.physics.arrays import Complex


def retarder(angle: ArrayLike, retardance: ArrayLike) -> Complex:
    """Rot(t) diag(1, e^{i eta}) Rot(-t), with the fast axis at `angle` t from horizontal.

    Both arguments are in radians and broadcast together; the result has shape (..., 2, 2).
    """
    cos, sin, phase = np.cos(angle), np.sin(angle), np.exp(1j * np.asarray(retardance))
    mixed = cos * sin * (1 - phase)
    entries = [cos**2 + sin**2 * phase, mixed, mixed, sin**2 + cos**2 * phase]
    return np.stack(entries, axis=-1).reshape(*np.shape(mixed), 2, 2)


def in_series(matrices: Iterable[Complex]) -> Complex:
    """The Jones matrix of elements given in the order in which light meets them."""
    total = np.eye(2, dtype=complex)
    for matrix in matrices:
        total = matrix @ total
    return total
