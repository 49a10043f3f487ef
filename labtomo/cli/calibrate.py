"""The command that calibrates."""

from typing import TYPE_CHECKING, Annotated, Unpack

import typer

from labtomo.cli.options import BenchFile, Json
from labtomo.cli.output import live_view, print_json, results_console, say
from labtomo.errors import InputError
from labtomo.options.analysis import Seed
from labtomo.options.declaration import option, split
from labtomo.options.measuring import (
    CalibrateOptions,
    Mock,
    Out,
    SimulatedSourceOptions,
    TableOptions,
)

if TYPE_CHECKING:
    from labtomo.procedures.calibration import CalibrationResult


class _Options(CalibrateOptions, SimulatedSourceOptions, total=False):
    mock: Mock
    seed: Seed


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
    bench: BenchFile = None,
    out: Out = None,
    procedure: Annotated[
        str | None, option("Lay the simulated table out as 'labtomo run NAME' does.", None, "NAME")
    ] = None,
    as_json: Json = False,
    **options: Unpack[_Options],
) -> None:
    """Measure dark rates, delays, zeros, retardances and leaks, into a new folder.

    Give the table as --bench FILE or --mock. With --calibration DIR the new calibration builds on
    that one.
    """
    from labtomo.analysis.sources import matching
    from labtomo.api import open_bench
    from labtomo.procedures import calibration
    from labtomo.procedures.tomography import find_procedure
    from labtomo.store.writer import quoted

    table, rest = split(TableOptions, options)
    seed, example = rest.pop("seed", None), find_procedure(procedure)() if procedure else None
    if procedure and not table.get("mock"):
        raise InputError("--procedure describes a simulated table: it needs --mock.")
    try:
        with (
            live_view() as terminal,
            open_bench(
                bench, {**table, "operator": terminal["operator"]}, example, seed=seed
            ) as opened,
        ):
            result = calibration.calibrate(
                what,
                opened,
                out=out,
                sources=[name for pattern in sources or () for name in matching(pattern)],
                listeners=terminal["listeners"],
                **rest,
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
