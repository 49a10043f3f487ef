"""States, polarization optics and metrics. Angles are in radians."""

from labtomo.physics.bell import chsh_kets
from labtomo.physics.metrics import (
    concurrence,
    entropy,
    fidelity,
    largest_chsh,
    negativity,
    purity,
    root_fidelity,
    stokes,
    trace_distance,
)
from labtomo.physics.states import density_matrix

__all__ = [
    "chsh_kets",
    "concurrence",
    "density_matrix",
    "entropy",
    "fidelity",
    "largest_chsh",
    "negativity",
    "purity",
    "root_fidelity",
    "stokes",
    "trace_distance",
]
