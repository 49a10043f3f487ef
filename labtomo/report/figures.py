"""A result as matplotlib figures. They need no pyplot, change no style, and suit any thread."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from labtomo.errors import InputError, suggestion
from labtomo.inference.result import Estimate
from labtomo.report import bloch, charts, matrices, matrix_figures, wording

_MOST_SCAN_PANELS = 5


def figure_names(estimate: Estimate) -> list[str]:
    """Which of matrix, transfer, povm, bloch, histograms and counts this result has."""
    return list(_makers(estimate))


def figure(estimate: Estimate, name: str = "matrix") -> Figure:
    """One of `figure_names(estimate)`; save it with `.savefig("name.pdf")`.

    A detector has no density matrix, so its "matrix" is its "povm".
    """
    makers = _makers(estimate)
    if name == "matrix" and estimate.rho is None:
        name = "povm"
    if name not in makers:
        raise InputError(f"This result has no figure '{name}'. {suggestion(name, makers)}")
    return makers[name]()


def scan_figure(x_values: ArrayLike, x_label: str, estimates: Sequence[Estimate]) -> Figure:
    """The main metrics with their error bars against time or a parameter, one value per result."""
    try:
        x = np.asarray(x_values, dtype=float)
    except (TypeError, ValueError):
        raise InputError("The values along a scan must be numbers.") from None
    if not estimates or x.shape != (len(estimates),) or not np.isfinite(x).all():
        raise InputError(
            f"A scan needs one finite value for each result, and at least one result, but there "
            f"are {x.size} values and {len(estimates)} results."
        )
    names = [
        name
        for name in wording.main_metrics(estimates[0])
        if all(name in estimate.metrics for estimate in estimates)
    ]
    if not names:
        raise InputError("These results have no metric in common. Plot each kind separately.")
    return charts.scan_panels(x, x_label, estimates, names[:_MOST_SCAN_PANELS])


def _makers(estimate: Estimate) -> dict[str, Callable[[], Figure]]:
    makers: dict[str, Callable[[], Figure]] = {}
    if main := matrices.main_matrix(estimate):
        makers["matrix"] = partial(matrix_figures.matrix_figure, estimate, main)
    if transfer := matrices.transfer_matrix(estimate):
        makers["transfer"] = partial(matrix_figures.transfer_figure, estimate, transfer)
    if povms := matrices.povms(estimate):
        makers["povm"] = partial(charts.povm_figure, estimate, povms)
    if estimate.data.experiment == "photon-number":
        makers["povm"] = partial(charts.photon_number_figure, estimate)
    if transfer:
        makers["bloch"] = partial(bloch.process_spheres, estimate, transfer.values.real)
    elif estimate.rho is not None and 2 in estimate.data.dims:
        makers["bloch"] = partial(bloch.state_spheres, estimate, estimate.rho)
    elif "" in povms:
        makers["bloch"] = partial(bloch.detector_sphere, estimate, povms[""])
    if charts.drawn_metrics(estimate):
        makers["histograms"] = partial(charts.histograms, estimate)
    makers["counts"] = partial(charts.counts_figure, estimate)
    return makers
