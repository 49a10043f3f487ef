"""The commands that measure: run, resume and gui."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from labtomo.cli.options import (
    USUAL_TABLE,
    BenchFile,
    CalibrationFolder,
    Json,
    Miscalibrated,
    Mock,
    Out,
    Realtime,
    analysis_options,
    mock_table,
    option,
    switch,
    with_options,
)
from labtomo.cli.output import live_view, print_json, results_console, say, show
from labtomo.errors import InputError

if TYPE_CHECKING:
    from labtomo.api import Setup
    from labtomo.inference.result import Estimate
    from labtomo.procedures.series import Series

_MOST_SCAN_POINTS = 100_000


def sweep_options(
    dwell: Annotated[float | None, option("SECONDS", "The length of each gate (1).")] = None,
    passes: Annotated[
        int | None, option("N", "Go through the settings N times, so that drift averages out.")
    ] = None,
    precision: Annotated[
        float | None, option("SD", "Add passes until the fidelity's deviation is this small.")
    ] = None,
    time_limit: Annotated[
        float | None, option("SECONDS", "How long --precision may take (3600).")
    ] = None,
    order: Annotated[str | None, option("fastest|textbook", "The order of the settings.")] = None,
    arms: Annotated[str | None, option("A,B", "Which of the bench's arms to measure.")] = None,
    projections: Annotated[
        str | None, option("all|james", "two-qubit: james takes the 16 of James et al.")
    ] = None,
    inputs: Annotated[
        str | None, option("prepared|entangled", "process: where the inputs come from.")
    ] = None,
    sample: Annotated[str | None, option("TEXT", "What is being measured, for the record.")] = None,
    keep_tags: Annotated[bool, switch("--keep-tags", "Store the raw time tags too.")] = False,
    report: Annotated[bool, switch("--report/--no-report", "Write report.html.")] = True,
    calibration: CalibrationFolder = None,
    state: Annotated[str | None, option("STATE", "What the simulated source emits.")] = None,
    channel: Annotated[
        str | None, option("CHANNEL", "process: the simulated channel, such as hadamard.")
    ] = None,
    miscalibrated: Miscalibrated = False,
    realtime: Realtime = False,
) -> None:
    """The options of `run` that describe the sweep and the table."""


@with_options(sweep_options, analysis_options)
def run(
    procedure: Annotated[
        str,
        typer.Argument(
            metavar="PROCEDURE",
            help="one-qubit, two-qubit, three-qubit, four-qubit, self-consistent, "
            "self-consistent-two-qubit, process or detector.",
        ),
    ],
    bench: BenchFile = None,
    mock: Mock = None,
    out: Out = None,
    dry_run: Annotated[
        bool, switch("--dry-run", "Print the positions and the duration; open nothing.")
    ] = False,
    repeat: Annotated[int | None, option("N", "A stability study of N runs.")] = None,
    interval: Annotated[
        float | None, option("SECONDS", "With --repeat, from one start to the next.")
    ] = None,
    scan: Annotated[
        str | None,
        option(
            "NAME=VALUES",
            "A run at each value: input.hwp.angle_deg=0:45:5 (start:stop:step) or oven_c=20,25.",
        ),
    ] = None,
    as_json: Json = False,
    **options: Any,
) -> None:
    """Sweep the table, store the counts and reconstruct."""
    from labtomo import api

    if scan is not None and repeat is not None:
        raise InputError("Give either --scan or --repeat.")
    if interval is not None and repeat is None:
        raise InputError("--interval needs --repeat.")
    options["mock"] = mock_table(mock)
    if dry_run:
        with api.set_up(procedure, bench, **options) as setup:
            _print_plan(setup, as_json)
            return
    if scan is None and repeat is None:
        with_report = options.pop("report", True)
        with live_view() as terminal:
            result = api.run(procedure, bench, out=out, report=False, **options, **terminal)
        _show_run(result, as_json, then_report=with_report)
        return
    with live_view() as terminal:
        options |= terminal | {"out": out}
        if repeat is not None:
            series = api.repeat(procedure, bench, times=repeat, interval=interval or 0.0, **options)
        else:
            parameter, values = _parse_scan(scan or "")
            series = api.scan(procedure, bench, parameter=parameter, values=values, **options)
    _show_series(series, as_json)


def resume(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The run folder.")],
    bench: Annotated[
        Path | None, option("FILE", "The bench file, if it has moved or an address has changed.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Continue a run that was stopped or killed."""
    from labtomo import api

    with live_view() as terminal:
        result = api.resume(folder, bench, **terminal)
    _show_run(result, as_json)


def gui(
    bench: BenchFile = None,
    mock: Mock = None,
    out: Annotated[Path | None, option("DIR", "Where the run folders go (runs).")] = None,
) -> None:
    """Open the window (needs the extra 'gui')."""
    from labtomo.gui import main

    main(bench, None if mock == USUAL_TABLE else mock, out)


def _show_run(result: "Estimate", as_json: bool, *, then_report: bool = False) -> None:
    """The result comes first, since the report takes about as long again."""
    from labtomo.analysis.stored import REPORT, keep_report

    show(result, as_json)
    folder = Path(result.data.origin.source)
    if then_report:
        keep_report(folder, result)
    say(f"Stored in {folder}" + f"; the report is {REPORT} there" * (folder / REPORT).exists())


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


def _print_plan(setup: "Setup", as_json: bool) -> None:
    from labtomo.procedures.route import expected_times_s
    from labtomo.report.numbers import duration

    plan, rig = setup.sweep().plan(), setup.bench.rig
    motion_s, counting_s = expected_times_s(rig, plan)
    if as_json:
        steps = [{"label": step.label, "positions": step.positions} for step in plan.steps]
        times = {"motion_s": motion_s, "counting_s": counting_s}
        print_json({"simulated": setup.bench.simulated, "steps": steps, **times})
        return
    headings = [f"{axis}/{rig.axes[axis].unit}" for axis in plan.axes]
    lines = ["  ".join(["setting", *headings])]
    for step in plan.steps:
        cells = (
            f"{step.positions[a]:{len(h)}.3f}" for a, h in zip(plan.axes, headings, strict=True)
        )
        lines.append("  ".join([f"{step.label:7}", *cells]))
    lines.append(
        f"{'SIMULATED: ' * setup.bench.simulated}{len(plan.steps)} settings in {plan.passes} "
        f"pass(es) take about {duration(motion_s + counting_s)}: {duration(counting_s)} of "
        f"counting and {duration(motion_s)} of motion, besides homing. Nothing was moved."
    )
    say("\n".join(lines), console=results_console())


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
