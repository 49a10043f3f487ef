"""Where on the Bloch sphere an arm's operators point."""

import numpy as np

from labtomo.physics.arrays import TINY, Complex, Real
from labtomo.physics.metrics import stokes

#: A direction is linear while its circular part is below this.
LINEAR = 0.2


def directions(effects: Complex) -> Real:
    """Unit Bloch vectors, shape (..., 3), of operators of shape (..., 2, 2)."""
    vectors = stokes(effects)[..., 1:]
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(TINY))


def polarizer_deg(direction: Real) -> float:
    """The angle of a direction's long axis from horizontal, from 0 up to 180 and to a tenth."""
    return round(float(np.degrees(np.arctan2(direction[0], direction[2]))) / 2, 1) % 180
