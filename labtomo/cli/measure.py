"""The commands that measure: run, resume, tune and gui."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Unpack

import typer

from labtomo.cli.dry_run import print_plan
from labtomo.cli.options import BenchFile, Json
from labtomo.cli.output import live_view, print_json, results_console, say, show
from labtomo.errors import InputError
from labtomo.options.declaration import flag, option, split
from labtomo.options.measuring import (
    ForecastOptions,
    Interval,
    Mock,
    Out,
    RunOptions,
    Times,
    TuneOptions,
)

if TYPE_CHECKING:
    from labtomo.inference.result import Estimate
    from labtomo.procedures.series import Series

_MOST_SCAN_POINTS = 100_000


class _RunOptions(RunOptions, ForecastOptions, total=False):
    """Those of a run, and of its dry run."""


def run(
    procedure: Annotated[
        str,
        typer.Argument(
            metavar="PROCEDURE",
            help="one-qubit, two-qubit, three-qubit, four-qubit, self-consistent, "
            "self-consistent-two-qubit, process, detector, chsh, fringe or dip.",
        ),
    ],
    bench: BenchFile = None,
    out: Out = None,
    dry_run: Annotated[bool, option("Print the positions and the duration; open nothing.")] = False,
    repeat: Times = 0,
    interval: Interval = 0.0,
    scan: Annotated[
        str | None,
        option(
            "A run at each value: input.hwp.angle_deg=0:45:5 (start:stop:step) or oven_c=20,25.",
            metavar="NAME=VALUES",
        ),
    ] = None,
    as_json: Json = False,
    **options: Unpack[_RunOptions],
) -> None:
    """Sweep the table, store the counts and reconstruct."""
    from labtomo import api

    source, rest = split(ForecastOptions, options)
    if source and not dry_run:
        raise InputError(f"{flag(next(iter(source)))} is for a forecast, which needs --dry-run.")
    if scan is not None and repeat:
        raise InputError("Give either --scan or --repeat.")
    if interval and not repeat:
        raise InputError("--interval needs --repeat.")
    if dry_run:
        with api.set_up(procedure, bench, **rest) as setup:
            print_plan(setup, source, as_json)
            return
    if scan is None and not repeat:
        with live_view() as terminal, api.set_up(procedure, bench, **options | terminal) as setup:
            result = setup.make(out).run(report_later=True)
        _show_run(result, as_json, then_report=options.get("report", True))
        return
    with live_view() as terminal:
        rest |= terminal
        if scan is None:
            series = api.repeat(procedure, bench, times=repeat, interval=interval, out=out, **rest)
        else:
            name, values = _parse_scan(scan)
            series = api.scan(procedure, bench, parameter=name, values=values, out=out, **rest)
    _show_series(series, as_json)


def resume(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The run folder.")],
    bench: Annotated[
        Path | None,
        option(
            "The bench file, if it has moved, has new addresses or names Python code.", None, "FILE"
        ),
    ] = None,
    as_json: Json = False,
) -> None:
    """Continue a run that was stopped or killed."""
    from labtomo import api
    from labtomo.analysis.sources import only_match

    with live_view() as terminal:
        result = api.resume(only_match(str(folder)), bench, **terminal)
    _show_run(result, as_json)


def tune(
    bench: BenchFile = None, out: Out = None, as_json: Json = False, **options: Unpack[TuneOptions]
) -> None:
    """Move the motors until the state is as near the target as they can bring it."""
    from labtomo import api
    from labtomo.store.writer import quoted

    with live_view() as terminal:
        tuning = api.tune(bench, out=out, **options | terminal)
    if as_json:
        print_json(tuning.to_dict())
    else:
        show(tuning.after, as_json)
    say(tuning.summary)
    for axis, at in tuning.positions.items():
        say(f"  {axis} from {tuning.start[axis]:.3f} to {at:.3f}")
    say(f"To go back to the start: {tuning.way_back}")
    say(f"Stored in {tuning.folder}. To come back here, give --preset {quoted(tuning.preset)}")


def gui(
    bench: BenchFile = None,
    mock: Mock = None,
    out: Annotated[Path | None, option("Where the run folders go (runs).", None, "DIR")] = None,
) -> None:
    """Open the window (needs the extra 'gui')."""
    from labtomo.gui import main

    main(bench, mock if isinstance(mock, str) else None, out)


def _show_run(result: "Estimate", as_json: bool, *, then_report: bool = False) -> None:
    """The result comes first, since the report takes about as long again."""
    from labtomo.analysis.stored import keep_report

    show(result, as_json)
    folder = Path(result.data.origin.source)
    if then_report:
        keep_report(folder, result)
    report = max(folder.glob("report*.html"), key=lambda page: page.stat().st_mtime, default=None)
    say(
        f"Stored in {folder}; the report is {report.name} there"
        if report
        else f"Stored in {folder}"
    )


def _show_series(series: "Series", as_json: bool) -> None:
    from labtomo.cli.rows import result_line
    from labtomo.procedures.series import PLOT, TABLE

    for value, estimate in zip(series.values, series.estimates, strict=True):
        if as_json:
            print_json(estimate.to_dict() | {"point": {series.parameter: value}})
        else:
            line = result_line(f"{series.parameter} {value:g}", estimate.to_dict())
            say(line, console=results_console())
    say(f"Stored in {series.folder}, with the table {TABLE} and the plot {PLOT}")


def _parse_scan(text: str) -> tuple[str, list[float]]:
    parameter, _, values = text.partition("=")
    try:
        numbers = [float(number) for number in re.split("[:,]", values)]
        if ":" in values:
            start, stop, step = numbers
            points = int((stop - start) / step + 1e-9) + 1
            if "," in values or not 0 < points <= _MOST_SCAN_POINTS:
                raise ValueError
            numbers = [round(start + point * step, 12) for point in range(points)]
    except (ValueError, ArithmeticError):
        raise InputError(
            f"Cannot read the scan {text!r}. Write NAME=START:STOP:STEP or NAME=1,2,5."
        ) from None
    return parameter.strip(), numbers
