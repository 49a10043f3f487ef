"""The metrics of a state, and the ranges of all metrics."""

from math import inf, log2, prod

import numpy as np

from labtomo.inference.result import Target
from labtomo.physics import metrics
from labtomo.physics.arrays import Complex, Real
from labtomo.physics.coordinates import to_vector
from labtomo.physics.local_rotations import best_local_fidelity


def state_metrics(rho: Complex, dims: tuple[int, ...], target: Target | None) -> dict[str, Real]:
    """Every metric that applies to states of shape (..., d, d) on arms of dimensions `dims`."""
    values = {}
    if target is not None:
        root = metrics.root_fidelity(rho, target.matrix)
        values["fidelity"] = root**2
        values["root_fidelity"] = root
        values["trace_distance"] = metrics.trace_distance(rho, target.matrix)
    values["purity"] = metrics.purity(rho)
    values["entropy"] = metrics.entropy(rho)
    if dims == (2,):
        bloch = metrics.stokes(rho)
        values |= {f"stokes_{axis}": bloch[..., n + 1] for n, axis in enumerate("xyz")}
    if dims == (2, 2):
        values["concurrence"] = metrics.concurrence(rho)
        values["best_local_fidelity"] = best_local_fidelity(rho, target.matrix if target else None)
        values["chsh"] = metrics.largest_chsh(rho)
    if len(dims) > 1:
        values["negativity"] = metrics.negativity(rho, dims[0])
    return values


def signed_entanglement(rho: Complex, dims: tuple[int, ...]) -> dict[str, Real]:
    """The metrics that are zero for every separable state, continued below zero."""
    values = {"negativity": metrics.signed_negativity(rho, dims[0])}
    if dims == (2, 2):
        values["concurrence"] = metrics.signed_concurrence(rho)
    return values


def linear_metrics(matrices: Complex, target: Target | None) -> dict[str, Real]:
    """The metrics that have a meaning for Hermitian matrices that are not positive."""
    values = {"purity": metrics.purity(matrices)}
    if matrices.shape[-1] == 2:
        bloch = metrics.stokes(matrices)
        values |= {f"stokes_{axis}": bloch[..., n + 1] for n, axis in enumerate("xyz")}
    if target is not None and target.is_pure:
        values["fidelity"] = to_vector(matrices) @ to_vector(target.matrix)
        values["root_fidelity"] = np.sqrt(np.maximum(values["fidelity"], 0.0))
    return values


def metric_range(name: str, dims: tuple[int, ...]) -> tuple[float, float]:
    """The values that a metric can take on physical states."""
    d = prod(dims)
    return {
        "purity": (1 / d, 1.0),
        "choi_purity": (1 / d, 1.0),
        "average_gate_fidelity": (1 / 3, 1.0),
        "entropy": (0.0, log2(d)),
        "chsh": (0.0, 8**0.5),
        "negativity": (0.0, (min(dims[0], d // dims[0]) - 1) / 2),
        "total_variation_distance": (0.0, inf),
        "rate_hz": (0.0, inf),
        **dict.fromkeys(("bell_s", "bell_s_corrected"), (0.0, 4.0)),
        **{f"correlation_a{a}_b{b}": (-1.0, 1.0) for a in "01" for b in "01"},
        **{f"stokes_{axis}": (-1.0, 1.0) for axis in "xyz"},
    }.get(name, (0.0, 1.0))
