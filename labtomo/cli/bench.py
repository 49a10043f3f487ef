"""The commands for setting up a table: init, check and rates."""

from importlib.resources import files
from itertools import islice
from pathlib import Path
from typing import Annotated, Unpack

import typer

from labtomo.cli.options import BenchFile, Json
from labtomo.cli.output import print_json, results_console, say
from labtomo.errors import HardwareError, InputError
from labtomo.files import write_file
from labtomo.options.declaration import option
from labtomo.options.measuring import BenchOptions

_STYLES = {"ok": "", "warning": "yellow", "fault": "red", "mistake": "red"}


def init(
    file: Annotated[Path, typer.Argument(help="The new bench file.")] = Path("bench.toml"),
) -> None:
    """Write a commented bench file to start from."""
    write_file(file, files("labtomo.cli").joinpath("bench.toml").read_bytes())
    say(f"Wrote {file}. Edit it to match your table, then: labtomo check --bench {file}")


def check(bench: BenchFile = None, as_json: Json = False, **options: Unpack[BenchOptions]) -> None:
    """Identify each device, without moving any, and say what is wrong."""
    from labtomo.api import open_bench
    from labtomo.procedures.check import check_bench

    findings, console = [], results_console()
    with open_bench(bench, options) as opened:
        if opened.simulated and not as_json:
            say("SIMULATED table", console=console)
        for finding in check_bench(opened):
            findings.append(finding)
            if not as_json:
                line = f"{finding.verdict:8}{finding.part}: {finding.text}"
                say(line, _STYLES[finding.verdict], console)
    if as_json:
        print_json({"simulated": opened.simulated, "findings": [vars(f) for f in findings]})
    for verdict, error in (("fault", HardwareError), ("mistake", InputError)):
        if parts := [finding.part for finding in findings if finding.verdict == verdict]:
            raise error(f"The bench is not ready: see {', '.join(parts)}.")


def rates(
    bench: BenchFile = None,
    dwell: Annotated[
        float, option("The length of each gate.", 0.5, "SECONDS", ge=0.001, le=60)
    ] = 0.5,
    gates: Annotated[
        int | None, option("Stop after N gates, not at Ctrl+C.", None, "N", ge=1)
    ] = None,
    **options: Unpack[BenchOptions],
) -> None:
    """Show the count rates live, for aligning the table. Nothing moves."""
    from labtomo.api import open_bench
    from labtomo.cli.rates import show_rates

    with open_bench(bench, {**options, "realtime": "mock" in options}) as opened:
        if opened.rig.counter.by_hand:
            raise InputError("A manual counter gives labtomo no rates. Watch its own display.")
        show_rates(islice(opened.rates(dwell), gates), results_console(), opened.simulated)
