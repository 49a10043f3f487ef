"""Many tomograms in a row: repeated in time, or at each value of one parameter."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from math import isfinite
from pathlib import Path

from labtomo.analysis.stored import AnalysisError
from labtomo.awake import awake
from labtomo.bench.motors import names_an_element
from labtomo.errors import InputError
from labtomo.files import write_figure
from labtomo.formats.results_table import result_row, write_rows
from labtomo.inference.result import Estimate
from labtomo.procedures.bench import Bench
from labtomo.procedures.measurement import Measurement
from labtomo.requests import Request
from labtomo.store.writer import require_unused

log = logging.getLogger(__name__)

TABLE = "series.csv"
PLOT = "series.pdf"
SET_PARAMETER = "set-parameter"

RunMaker = Callable[[Path], Measurement]


@dataclass
class Series:
    """Tomograms at `values` of `parameter`. Their runs, a table and a plot are in `folder`."""

    folder: Path
    parameter: str
    values: list[float] = field(default_factory=list)
    estimates: list[Estimate] = field(default_factory=list)


def repeat_runs(
    bench: Bench, make: RunMaker, folder: Path, times: int, interval_s: float
) -> Series:
    """Start a run every `interval_s` seconds, or as soon as the last one is done."""
    began = bench.clock.now()

    def wait_for_turn(number: int, run: Measurement) -> float:
        bench.clock.sleep(began + number * interval_s - bench.clock.now())
        return round(bench.clock.now() - began, 3)

    return _run(Series(folder, "time_s"), make, times, wait_for_turn)


def scan_runs(
    bench: Bench,
    make: RunMaker,
    folder: Path,
    parameter: str,
    values: Sequence[float],
    apply: Callable[[float], object] | None,
) -> Series:
    """A run at each value: of an element, of what `apply` sets, or of what is set by hand."""
    if not len(values) or not all(map(isfinite, values)):
        raise InputError("A scan needs at least one value, and finite ones.")
    moves = None
    if apply is None and names_an_element(bench.spec, parameter):
        moves = [bench.positions_for({parameter: value}) for value in values]
    elif apply is None:
        _warn_if_unmoved(bench, parameter)

    def set_value(number: int, run: Measurement) -> float:
        value = float(values[number])
        if moves:
            run.held = run.held | moves[number]
        elif apply:
            apply(value)
        else:
            arguments: dict[str, str | float] = {"name": parameter, "value": value}
            bench.ask(Request(f"Set {parameter} to {value:g}.", SET_PARAMETER, arguments))
        return value

    return _run(Series(folder, parameter), make, len(values), set_value)


def _warn_if_unmoved(bench: Bench, parameter: str) -> None:
    alike = [f"{name}.angle_deg" for name, e in bench.spec.elements() if e.name == parameter]
    if alike or bench.simulated:
        then = "nothing changes on a simulated table" if bench.simulated else "you will be asked"
        hint = f" Did you mean {' or '.join(alike)}?" if alike else ""
        log.warning("%s is no motor of this bench, so %s.%s", parameter, then, hint)


@awake()
def _run(
    series: Series, make: RunMaker, points: int, prepare: Callable[[int, Measurement], float]
) -> Series:
    require_unused(series.folder)
    try:
        for number in range(points):
            run = make(series.folder / f"{number + 1:0{max(len(str(points)), 3)}d}")
            value = prepare(number, run)
            run.point = {series.parameter: value}
            try:
                series.estimates.append(run.run())
                series.values.append(value)
            except AnalysisError as error:
                log.warning("The point at %g is left out of the table: %s", value, error)
    finally:
        if series.estimates:
            _summarise(series)
    return series


def _summarise(series: Series) -> None:
    try:
        from labtomo.report.figures import scan_figure

        points = zip(series.values, series.estimates, strict=True)
        rows = ({series.parameter: value} | result_row(estimate) for value, estimate in points)
        write_rows(rows, series.folder / TABLE)
        figure = scan_figure(series.values, series.parameter, series.estimates)
        write_figure(series.folder / PLOT, figure)
    except Exception as error:
        log.warning("The table or the plot was not written (%r). The runs are safe.", error)
