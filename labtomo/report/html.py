"""A result as one HTML page that needs no other file, no network and no script."""

from base64 import b64encode
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from labtomo._version import __version__
from labtomo.files import write_file
from labtomo.inference.result import Estimate, Metric
from labtomo.report import numbers, wording
from labtomo.report.charts import fit_residuals
from labtomo.report.figures import figure, figure_names
from labtomo.report.matrices import Grid, Matrix, all_matrices, main_matrix
from labtomo.report.sheet import FigureSheet, as_svg
from labtomo.report.symbols import typeset

_MOST_COUNT_ROWS = 1500
_MOST_LIST_ENTRIES = 200
_DESCRIPTIONS = {
    "matrix": "The real and imaginary parts of the matrix",
    "chi": "The real and imaginary parts of the chi matrix",
    "transfer": "The Pauli transfer matrix",
    "povm": "The detector's POVM",
    "bloch": "The Bloch sphere",
    "bell": "S between its limits, and the four correlations",
    "fringes": "The fringes and their fits",
    "dip": "The dip and its fit",
    "rates": "The count rates against time",
    "histograms": "The distribution behind each error bar",
    "counts": "Measured against predicted values, with residuals",
}


def write_report(estimate: Estimate, path: str | PathLike[str]) -> Path:
    """Write the result's page to `path`, replacing any file there, and return the path."""
    write_file(Path(path), report_page(estimate), replace=True)
    return Path(path)


def report_page(estimate: Estimate) -> str:
    record = dict(estimate.data.origin.record)
    record.pop("sample", None)
    nested = {name: record.pop(name) for name in list(record) if _is_nested(record[name])}
    return _template("report.html").render(
        **_summary(estimate, [name for name in figure_names(estimate) if name != "eigenvalues"]),
        counts=_counts(estimate),
        measured=wording.measured(estimate),
        budget=_budget(estimate),
        record=record,
        nested_record=nested,
        options=_options(estimate),
        target=_target(estimate),
        details=estimate.details,
        version=__version__,
    )


def notebook_html(estimate: Estimate) -> str:
    """The leading figure, the metrics and the warnings, as a fragment for a notebook's cell."""
    return _template("notebook.html").render(_summary(estimate, figure_names(estimate)[:1]))


def warm_up() -> None:
    """Load the fonts, the SVG writer and the template, so that the first report need not."""
    _template("report.html")
    sheet = FigureSheet.headed("Title", "Subtitle", 1.0, [], [])
    sheet.panel(1, 0, 1, 1).set_axis_off()
    as_svg(sheet)


def _summary(estimate: Estimate, names: list[str]) -> dict[str, Any]:
    metrics = [
        [
            typeset(wording.metric_label(name, estimate)),
            numbers.of_metric(metric),
            numbers.interval(metric),
        ]
        for name, metric in estimate.metrics.items()
    ]
    return {
        "title": wording.title(estimate),
        "sample": wording.sample(estimate),
        "marks": wording.marks(estimate),
        "warnings": wording.warnings(estimate),
        "notes": wording.notes(estimate),
        "facts": wording.derived_facts(estimate) | wording.facts(estimate),
        "metrics": Grid(["", "value ± standard deviation", wording.INTERVAL], metrics),
        "matrices": all_matrices(estimate),
        "two_sides": wording.two_sides(estimate),
        "brackets": wording.BRACKETS,
        "figures": {name: _image(estimate, name) for name in names},
    }


def _image(estimate: Estimate, name: str) -> dict[str, str]:
    # As an image, an SVG can run nothing, keeps its ids to itself, and saves with a right click.
    encoded = b64encode(as_svg(figure(estimate, name)).encode()).decode()
    return {"source": f"data:image/svg+xml;base64,{encoded}", "description": _DESCRIPTIONS[name]}


def _options(estimate: Estimate) -> dict[str, Any]:
    named = {"target": estimate.target.name} if estimate.target else {}
    return {**estimate.options, **named}


def _target(estimate: Estimate) -> Matrix | None:
    main = main_matrix(estimate)
    if main is None or estimate.target is None:
        return None
    return replace(main, title="The target's matrix", values=estimate.target.matrix, std=None)


def _budget(estimate: Estimate) -> Grid | None:
    if not (budget := estimate.details.get("budget")):
        return None
    entries = wording.budget_entries(estimate) | {
        f"of {part}": sd for part, sd in budget["parts"].items()
    }
    head = ["source", f"r.m.s. error of the {wording.metric_words(budget['metric'])}"]
    places = numbers.decimals(estimate.metrics[budget["metric"]].std) + 1
    return Grid(head, [[wording.plain(n), numbers.fixed(sd, places)] for n, sd in entries.items()])


def _counts(estimate: Estimate) -> Grid | None:
    data, expected = estimate.data, estimate.fit.expected
    if data.counts.size > _MOST_COUNT_ROWS:
        return None
    off = fit_residuals(estimate)
    rows = [
        [
            wording.plain(label),
            str(outcome),
            f"{data.live_time_s[setting]:.4g}",
            f"{data.counts[setting, outcome]:.{6 if data.analogue else 12}g}",
            f"{expected[setting, outcome]:.6g}"
            if data.analogue
            else numbers.fixed(expected[setting, outcome], 1),
            numbers.fixed(off[setting, outcome], 1),
        ]
        for setting, label in enumerate(data.labels)
        for outcome in range(data.counts.shape[1])
    ]
    unit = f" ({data.unit})" if data.analogue else ""
    head = [
        "setting",
        "outcome",
        "live time (s)",
        f"measured{unit}",
        f"predicted{unit}",
        "residual (sd)",
    ]
    return Grid(head, rows)


def _is_nested(value: object) -> bool:
    if isinstance(value, list | tuple):
        return any(
            isinstance(entry, Mapping | list | tuple) or " " in str(entry) for entry in value
        )
    if isinstance(value, Mapping):
        return bool(value) and not _is_metric(value)
    return isinstance(value, str) and "\n" in value


def _is_metric(value: Mapping[str, Any]) -> bool:
    if value.keys() != {"value", "std", "interval"} or not isinstance(value["interval"], list):
        return False
    return all(isinstance(n, float) for n in (value["value"], value["std"], *value["interval"]))


def _scalar(value: object) -> str:
    """A JSON value that fits on a line. Provenance keeps its digits, less floating-point noise."""
    if isinstance(value, list | tuple):
        more = ", ..." if len(value) > _MOST_LIST_ENTRIES else ""
        return ", ".join(map(_scalar, value[:_MOST_LIST_ENTRIES])) + more or "none"
    if isinstance(value, Mapping):
        if not _is_metric(value):
            return "none"
        metric = Metric(value["value"], value["std"], value["interval"])
        return f"{numbers.with_error(metric.value, metric.std)} ({numbers.interval(metric)})"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.7g}"
    return "none" if value is None else wording.plain(value)


@cache
def _template(name: str) -> Template:
    environment = Environment(
        loader=PackageLoader("labtomo.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["scalar"] = _scalar
    environment.tests["nested"] = _is_nested
    return environment.get_template(name)
