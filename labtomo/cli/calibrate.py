"""The command that calibrates."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from labtomo.cli.options import (
    Json,
    Miscalibrated,
    Mock,
    Out,
    Realtime,
    loading_options,
    mock_table,
    option,
    switch,
    with_options,
)
from labtomo.cli.output import live_view, print_json, results_console, say
from labtomo.errors import InputError

if TYPE_CHECKING:
    from labtomo.procedures.calibration import CalibrationResult


def calibration_options(
    arms: Annotated[str | None, option("A,B", "Scan the optics of these arms only.")] = None,
    dwell: Annotated[float | None, option("SECONDS", "The length of each gate (1).")] = None,
    polarizer_tolerance_deg: Annotated[
        float | None, option("DEGREES", "How well the polarizer can be set to H (0.05).")
    ] = None,
    max_delay_ns: Annotated[
        float | None, option("NS", "How far to look for a coincidence peak (1000).")
    ] = None,
    report: Annotated[bool, switch("--report/--no-report", "Draw the plots.")] = True,
    equal_purity: Annotated[
        bool, switch("--equal-purity", "self: the states are known to be equally pure.")
    ] = False,
    element: Annotated[str | None, option("NAME", "curve: the cell, such as A.cell1.")] = None,
    unit: Annotated[
        str | None, option("nm|waves|deg|rad", "curve: the unit, if the table has none.")
    ] = None,
) -> None:
    """The options of `labtomo.calibrate`."""


@with_options(calibration_options, loading_options)
def calibrate(
    what: Annotated[
        str,
        typer.Argument(
            metavar="WHAT",
            help="all, darks, delays, waveplates, liquid-crystal, compensator or ports; self, from "
            "stored tomograms; or curve, from a vendor's table of a cell.",
        ),
    ],
    sources: Annotated[
        list[str] | None,
        typer.Argument(metavar="[SOURCE]...", help="The runs or files for self or curve."),
    ] = None,
    mock: Mock = None,
    out: Out = None,
    seed: Annotated[int | None, option("N", "Draws the simulated table's hidden errors.")] = None,
    procedure: Annotated[
        str | None, option("NAME", "Lay the simulated table out as 'labtomo run NAME' does.")
    ] = None,
    state: Annotated[str | None, option("STATE", "What the simulated source emits.")] = None,
    miscalibrated: Miscalibrated = False,
    realtime: Realtime = False,
    as_json: Json = False,
    **options: Any,
) -> None:
    """Measure dark rates, delays, zeros, retardances and leaks, into a new folder.

    Give the table as --bench FILE or --mock. With --calibration DIR the new calibration builds on
    that one.
    """
    from labtomo.api import open_bench
    from labtomo.procedures import calibration
    from labtomo.procedures.tomography import find_procedure
    from labtomo.store.writer import quoted

    bench: Path | None = options.pop("bench", None)
    table = {"seed": seed, "state": state, "miscalibrated": miscalibrated, "realtime": realtime}
    if procedure and not mock:
        raise InputError("--procedure describes a simulated table: it needs --mock.")
    try:
        with (
            live_view() as terminal,
            open_bench(
                bench,
                mock_table(mock),
                calibration=options.pop("calibration", None),
                operator=terminal["operator"],
                sweep=find_procedure(procedure)() if procedure else None,
                **table,
            ) as opened,
        ):
            result = calibration.calibrate(
                what,
                opened,
                out=out,
                sources=sources or (),
                listeners=terminal["listeners"],
                **options,
            )
    except calibration.IncompleteError as error:
        if as_json or error.result.findings:
            _show(error.result, as_json)
        raise
    _show(result, as_json)
    say(f"Stored in {result.folder}. To apply it, add: --calibration {quoted(result.folder)}")


def _show(result: "CalibrationResult", as_json: bool) -> None:
    if as_json:
        print_json(result.to_dict())
    else:
        say(str(result), console=results_console())
