"""What is reported about a polarization POVM."""

import numpy as np

from labtomo.data.dataset import DataSet
from labtomo.physics.arrays import TINY, Complex, Real
from labtomo.physics.metrics import fidelity


def povm_fidelity(first: Complex, second: Complex) -> Real:
    """The squared fidelity of positive operators (..., 2, 2), each divided by its trace."""
    return fidelity(_unit(first), _unit(second))


def povm_metrics(
    povms: Complex, nominal: Complex, suffix: str = "", *, efficiencies: bool
) -> dict[str, Real]:
    """Each port's fidelity to `nominal`, shape (ports, 2, 2), and its efficiency."""
    clicks = povms[:, : len(nominal)]
    metrics = {"povm_fidelity": povm_fidelity(clicks, nominal)}
    if efficiencies:
        metrics["efficiency"] = np.linalg.eigvalsh(clicks)[..., -1].astype(float)
    return {
        f"{name}{suffix}_{port}": column
        for name, values in metrics.items()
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
    return np.where(traces > 0, operators / np.maximum(traces, TINY), np.eye(2) / 2)
