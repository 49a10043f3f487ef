"""What is reported about a polarization POVM."""

import numpy as np

from labtomo.data.dataset import DataSet
from labtomo.inference.bootstrap import bootstrap_metric
from labtomo.inference.result import Metric
from labtomo.physics.arrays import Complex, Real
from labtomo.physics.metrics import fidelity


def povm_fidelity(first: Complex, second: Complex) -> Real:
    """The squared fidelity of positive operators (..., 2, 2), each divided by its trace."""
    return fidelity(_unit(first), _unit(second))


def povm_matrices(povms: Complex, suffix: str = "") -> dict[str, Complex | Real]:
    """The first of `povms`, shape (1 + N, outcomes, 2, 2), and the spread of the others."""
    spread = povms[1:].real.std(axis=0, ddof=1) + 1j * povms[1:].imag.std(axis=0, ddof=1)
    return {f"povm{suffix}": povms[0], f"povm{suffix}_std": spread}


def fidelity_metrics(
    povms: Complex, nominal: Complex, suffix: str = "", *, efficiencies: bool
) -> dict[str, Metric]:
    """Each port's fidelity to `nominal`, shape (ports, 2, 2), and its largest chance to click."""
    clicks = povms[:, : len(nominal)]
    figures = {"povm_fidelity": povm_fidelity(clicks, nominal)}
    if efficiencies:
        figures["efficiency"] = np.linalg.eigvalsh(clicks)[..., -1].astype(float)
    return {
        f"{name}{suffix}_{port}": bootstrap_metric(column[0], column[1:], (0.0, 1.0))
        for name, values in figures.items()
        for port, column in enumerate(values.T)
    }


def silent_ports(data: DataSet, arm: int) -> list[int]:
    """The ports of an arm whose counts over all settings do not stand clear of the background."""
    counts, background = (
        np.moveaxis(table.reshape(-1, *data.ports), arm + 1, 0).reshape(data.ports[arm], -1).sum(1)
        for table in (data.counts, data.background)
    )
    return [int(port) for port in np.flatnonzero(counts - background <= 3 * np.sqrt(background))]


def _unit(operators: Complex) -> Complex:
    traces = np.trace(operators, axis1=-2, axis2=-1).real[..., None, None]
    return np.where(traces > 0, operators / np.maximum(traces, 1e-300), np.eye(2) / 2)
