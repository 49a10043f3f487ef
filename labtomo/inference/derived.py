"""What papers quote beside the metrics, and what follows from those or from the matrix alone."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from math import hypot
from typing import Any

import numpy as np

from labtomo.data.dataset import DataSet
from labtomo.inference.experiments import KINDS
from labtomo.inference.result import Estimate, Metric
from labtomo.physics.arrays import Complex, Real
from labtomo.physics.metrics import best_chsh_directions, stokes


def derived_arrays(states: Complex, data: DataSet) -> dict[str, Real]:
    """The eigenvalues, largest first, of matrices of shape (N, d, d); and a pair's visibilities.

    The visibilities are the correlations in the bases H/V, D/A and R/L, with their signs.
    """
    arrays: dict[str, Any] = {"eigenvalues": np.linalg.eigvalsh(states)[:, ::-1]}
    if data.dims == (2, 2) and not KINDS[data.experiment].finds_channel:
        correlations = stokes(states).reshape(-1, 4, 4)
        arrays["visibilities"] = correlations[:, [3, 1, 2], [3, 1, 2]]
    return arrays


def with_derived(result: Estimate) -> Estimate:
    """Add the tangle, the linear entropy and the settings of the largest CHSH value."""
    if result.rho is None:
        return result
    metrics, size = {}, len(result.rho)
    for name, metric in result.metrics.items():
        metrics[name] = metric
        if name == "concurrence":
            std = metric.std * hypot(2 * metric.value, metric.std)
            metrics["tangle"] = _mapped(metric, np.square, std)
        elif name == "purity":
            scale = size / (size - 1)
            metrics["linear_entropy"] = _mapped(
                metric, lambda purity, scale=scale: scale * (1 - purity), scale * metric.std
            )
    settings = {"chsh_settings": _chsh_settings(result.rho)} if "chsh" in metrics else {}
    return replace(result, metrics=metrics, details={**result.details, **settings})


def _mapped(metric: Metric, monotonic: Callable[..., Any], std: float) -> Metric:
    """The image of an interval holds the truth exactly as often as the interval does."""
    low, high = sorted(float(monotonic(end)) for end in metric.interval)
    draws, repeats = (None if x is None else monotonic(x) for x in (metric.draws, metric.repeats))
    return Metric(float(monotonic(metric.value)), std, (low, high), draws, repeats)


def _chsh_settings(rho: Complex) -> Mapping[str, Mapping[str, float]]:
    """Each analyser's polarization ellipse. Its ellipticity is 45 degrees for (H + iV)/sqrt2."""
    return {
        name: {
            "azimuth_deg": float(np.degrees(np.arctan2(x, z)) / 2),
            "ellipticity_deg": float(np.degrees(np.arctan2(y, hypot(x, z))) / 2),
        }
        for name, (x, y, z) in zip(("a", "a'", "b", "b'"), best_chsh_directions(rho), strict=True)
    }
