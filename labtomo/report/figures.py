"""A result as matplotlib figures. They need no pyplot, change no style, and suit any thread."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Unpack, cast

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from labtomo.errors import InputError, suggestion
from labtomo.files import write_figure
from labtomo.inference.experiments import KINDS
from labtomo.inference.result import Estimate
from labtomo.options.analysis import FigureOptions
from labtomo.options.keywords import keywords
from labtomo.report import bloch, charts, curves, matrices, matrix_figures, wording
from labtomo.report.sheet import Page, as_svg, drawn_for

_MOST_SCAN_PANELS = 5
# The columns of the Physical Review.
_COLUMNS_MM = {"single": 86.0, "double": 178.0}
_PRINT_DPI = 600
_NARROWEST_MM, _WIDEST_MM = 60, 400

# Each drawing that an experiment may name: its function, and what it shows if the result has that.
_DRAWINGS: Mapping[str, Callable[[Estimate], tuple[Callable[..., Figure], object]]] = {
    "matrix": lambda e: (matrix_figures.matrix_figure, matrices.main_matrix(e)),
    "chi": lambda e: (matrix_figures.matrix_figure, matrices.process_chi(e)),
    "transfer": lambda e: (matrix_figures.transfer_figure, matrices.transfer_matrix(e)),
    "povm": lambda e: (charts.povm_figure, matrices.povms(e) or None),
    "photon numbers": lambda e: (
        lambda e, _: charts.photon_number_figure(e),
        e.matrices.get("povm"),
    ),
    "state spheres": lambda e: (bloch.state_spheres, e.rho if 2 in e.data.dims else None),
    "process spheres": lambda e: (bloch.process_spheres, e.matrices.get("pauli_transfer")),
    "detector sphere": lambda e: (bloch.detector_sphere, matrices.povms(e).get("")),
    "bell": lambda e: (curves.bell_figure, e.metrics.get("bell_s")),
    "fringes": lambda e: (curves.fringes_figure, e.details.get("noise")),
    "dip": lambda e: (curves.dip_figure, e.metrics.get("baseline_hz")),
    "rates": lambda e: (curves.rates_figure, e.data),
}


def figure_names(estimate: Estimate) -> list[str]:
    """The names of this result's figures, such as matrix, chi, bloch, eigenvalues and counts."""
    return list(_makers(estimate))


@keywords
def figure(estimate: Estimate, name: str = "matrix", **options: Unpack[FigureOptions]) -> Figure:
    """One of `figure_names(estimate)`; save it with `.savefig("name.pdf")`.

    Where there is no density matrix, "matrix" stands for the first figure.
    """
    makers = _makers(estimate)
    if name == "matrix" and estimate.rho is None:
        name = next(iter(makers))
    if name not in makers:
        raise InputError(f"This result has no figure '{name}'. {suggestion(name, makers)}")
    return drawn_for(page_for(options), makers[name])


def page_for(options: FigureOptions) -> Page:
    width = options.get("width")
    width_mm = _COLUMNS_MM[width] if isinstance(width, str) else width
    if width_mm is not None and not _NARROWEST_MM <= width_mm <= _WIDEST_MM:
        raise InputError(
            f"A figure's width is single, double, or from {_NARROWEST_MM} to {_WIDEST_MM} "
            f"millimetres, not {width_mm:g}."
        )
    return Page(options.get("bare", False), width_mm)


def save_for_print(path: Path, drawn: Figure, *, replace: bool = False) -> None:
    """With TrueType fonts, since many journals refuse matplotlib's usual ones."""
    with rc_context({"pdf.fonttype": 42}):
        write_figure(path, drawn, replace=replace, dpi=_PRINT_DPI)


def for_pyplot(drawn: Figure) -> Figure:
    """Hand a figure to pyplot, which shows it at `show()`, or at the end of a notebook's cell."""
    from matplotlib import pyplot

    def show_once() -> None:
        pyplot.close(drawn)
        import_module("IPython.display").display_svg(as_svg(drawn), raw=True)

    if "inline" in pyplot.get_backend():  # As a cell's value it would be shown a second time.
        vars(drawn)["_ipython_display_"] = show_once
    return pyplot.figure(FigureClass=cast(type[Figure], lambda **_: drawn))


def scan_figure(
    x_values: ArrayLike,
    x_label: str,
    estimates: Sequence[Estimate],
    **options: Unpack[FigureOptions],
) -> Figure:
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
    draw = partial(charts.scan_panels, x, x_label, estimates, names[:_MOST_SCAN_PANELS])
    return drawn_for(page_for(options), draw)


def _makers(estimate: Estimate) -> dict[str, Callable[[], Figure]]:
    drawings = KINDS[estimate.data.experiment].figures
    made = {name: _DRAWINGS[drawing](estimate) for name, drawing in drawings.items()}
    makers: dict[str, Callable[[], Figure]] = {
        name: partial(draw, estimate, it) for name, (draw, it) in made.items() if it is not None
    }
    if (values := estimate.matrices.get("eigenvalues")) is not None:
        makers["eigenvalues"] = partial(charts.eigenvalue_figure, estimate, values.real)
    if charts.drawn_metrics(estimate):
        makers["histograms"] = partial(charts.histograms, estimate)
    makers["counts"] = partial(charts.counts_figure, estimate)
    return makers
