"""The pseudo-likelihood of Lukens et al.: exp(-N/2 |P(rho) - rho_LS|**2), for N counts.

P projects onto the components that the settings measure, and rho_LS is the least-squares state.
"""

from typing import NamedTuple

import numpy as np

from labtomo._jit import compiled_in_place, subroutine
from labtomo.data.dataset import DataSet
from labtomo.inference.completeness import completeness
from labtomo.inference.inversion import least_squares
from labtomo.inference.posterior.chart import (
    GRAD_RHO,
    RHO,
    Chart,
    blank_matrices,
    to_state,
    to_state_back,
)
from labtomo.physics.arrays import Complex, Real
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


def log_pseudo_posterior(chart: Chart, pseudo: Pseudo, x: Real) -> tuple[float, Real]:
    """The log pseudo-likelihood plus the chart's log density, and their gradient."""
    grad_x = np.empty(len(x))
    return _log_posterior(chart, pseudo, x, *blank_matrices(chart), grad_x), grad_x


@compiled_in_place
def _log_posterior(
    chart: Chart, pseudo: Pseudo, x: Real, matrices: Complex, parts: Real, grad_x: Real
) -> float:
    trace = to_state(chart, x, matrices, parts)
    value = log_pseudo_likelihood(pseudo, parts[RHO], parts[GRAD_RHO])
    return value + to_state_back(chart, x, matrices, parts, trace, 1.0, grad_x)


@subroutine
def log_pseudo_likelihood(pseudo: Pseudo, rho: Real, grad_rho: Real) -> float:
    """Their Eq. 7. Its gradient is written to `grad_rho`."""
    centre, unmeasured, counts = pseudo
    for place in range(len(rho)):
        grad_rho[place] = centre[place] - rho[place]
    for direction in unmeasured:
        along = 0.0
        for place in range(len(rho)):
            along += direction[place] * grad_rho[place]
        for place in range(len(rho)):
            grad_rho[place] -= along * direction[place]
    distance = 0.0
    for place in range(len(rho)):
        distance += grad_rho[place] ** 2
        grad_rho[place] *= counts
    return -counts * distance / 2
