"""The pseudo-likelihood of Lukens et al.: exp(-N/2 |P(rho) - rho_LS|**2), for N counts.

P projects onto the components that the settings measure, and rho_LS is the least-squares state.
"""

from typing import NamedTuple

import numpy as np

from labtomo._jit import compiled
from labtomo.data.dataset import DataSet
from labtomo.inference.completeness import completeness
from labtomo.inference.inversion import least_squares
from labtomo.physics.arrays import Real
from labtomo.physics.coordinates import to_matrix


class Pseudo(NamedTuple):
    """Matrices are viewed as flat floats, in which Tr(A B) is the dot product.

    `unmeasured` is an orthonormal basis of what P removes, shape (components, 2 d**2).
    """

    least_squares: Real
    unmeasured: Real
    counts: float


def build_pseudo(data: DataSet) -> Pseudo:
    """N is the number of counts less the expected background."""
    centre = least_squares(data)
    unmeasured = to_matrix(completeness(data).unmeasured).reshape(-1, data.dimension**2)
    return Pseudo(
        np.ascontiguousarray(centre).view(float).ravel(),
        np.ascontiguousarray(unmeasured).view(float),
        max(float(data.counts.sum() - data.background.sum()), 0.0),
    )


@compiled
def log_pseudo_likelihood(pseudo: Pseudo, rho: Real, by_rho: Real) -> float:
    """Its gradient is written to `by_rho`."""
    centre, unmeasured, counts = pseudo
    for place in range(len(rho)):
        by_rho[place] = centre[place] - rho[place]
    for direction in unmeasured:
        along = 0.0
        for place in range(len(rho)):
            along += direction[place] * by_rho[place]
        for place in range(len(rho)):
            by_rho[place] -= along * direction[place]
    distance = 0.0
    for place in range(len(rho)):
        distance += by_rho[place] ** 2
        by_rho[place] *= counts
    return -counts * distance / 2
