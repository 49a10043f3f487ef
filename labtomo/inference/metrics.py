"""From draws of a state to metrics with error bars."""

from math import ceil

import numpy as np

from labtomo.inference.result import LEVEL, Metric, Target
from labtomo.physics import metrics
from labtomo.physics.arrays import Complex, Real


def state_figures(rho: Complex, dims: tuple[int, ...], target: Target | None) -> dict[str, Real]:
    """Every metric that applies to states of shape (..., d, d) on arms of dimensions `dims`."""
    figures = {}
    if target is not None:
        root = metrics.root_fidelity(rho, target.matrix)
        figures["fidelity"] = root**2
        figures["root_fidelity"] = root
        figures["trace_distance"] = metrics.trace_distance(rho, target.matrix)
    figures["purity"] = metrics.purity(rho)
    figures["entropy"] = metrics.entropy(rho)
    if dims == (2,):
        bloch = metrics.stokes(rho)
        figures |= {f"stokes_{axis}": bloch[..., n + 1] for n, axis in enumerate("xyz")}
    if dims == (2, 2):
        figures["concurrence"] = metrics.concurrence(rho)
        figures["chsh"] = metrics.largest_chsh(rho)
    if len(dims) > 1:
        figures["negativity"] = metrics.negativity(rho, dims[0])
    return figures


def posterior_metric(draws: Real) -> Metric:
    """The mean, standard deviation and highest-density interval of draws of shape (N,)."""
    ordered = np.sort(draws)
    inside = ceil(LEVEL * len(ordered))
    start = int(np.argmin(ordered[inside - 1 :] - ordered[: len(ordered) - inside + 1]))
    interval = (float(ordered[start]), float(ordered[start + inside - 1]))
    return Metric(float(draws.mean()), float(draws.std(ddof=1)), interval, draws)
