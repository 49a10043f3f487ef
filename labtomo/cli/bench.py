"""The commands for setting up a table: init, check, rates and move."""

import sys
from collections.abc import Mapping
from contextlib import AbstractContextManager, redirect_stdout
from importlib.resources import files
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Unpack

import typer

from labtomo.cli.options import BenchFile, Json
from labtomo.cli.output import print_json, results_console, say
from labtomo.errors import HardwareError, InputError
from labtomo.files import unused_name, write_file
from labtomo.options.declaration import option
from labtomo.options.measuring import MotorOptions, SeededBenchOptions

if TYPE_CHECKING:
    from labtomo.procedures.bench import Bench

_STYLES = {"ok": "", "warning": "yellow", "fault": "red", "mistake": "red"}


def init(
    file: Annotated[
        Path, typer.Argument(metavar="[FILE]", help="The new bench file (bench.toml).")
    ] = Path("bench.toml"),
) -> None:
    """Write a commented bench file to start from."""
    write_file(file, files("labtomo.cli").joinpath("bench.toml").read_bytes())
    say(f"Wrote {file}. Edit it to match your table, then: labtomo check --bench {file}")


def check(
    bench: BenchFile = None,
    exercise: Annotated[
        bool,
        option(
            "Also repeat a gate, home each axis, move it a little and back, and keep the bytes."
        ),
    ] = False,
    transcript: Annotated[
        Path | None, option("Where --exercise keeps the bytes (transcript.json).", None, "FILE")
    ] = None,
    as_json: Json = False,
    **options: Unpack[SeededBenchOptions],
) -> None:
    """Identify each device and say what is wrong. Nothing moves without --exercise."""
    from labtomo.procedures.check import check_bench
    from labtomo.procedures.exercise import exercise_with_transcript

    if transcript and not exercise:
        raise InputError("--transcript needs --exercise.")
    file = transcript or unused_name(Path("transcript.json"))
    findings, console = [], results_console()
    console.file = sys.stdout
    # What a laboratory's own code prints must not get among the results.
    with redirect_stdout(sys.stderr), _opened(bench, options) as opened:
        if opened.simulated and not as_json:
            say("SIMULATED table", console=console)
        for finding in exercise_with_transcript(opened, file) if exercise else check_bench(opened):
            findings.append(finding)
            if not as_json:
                # Devices on one bus all fail alike.
                first = next(earlier for earlier in findings if earlier.text == finding.text)
                is_repeat = finding.verdict == "fault" and first is not finding
                text = f"as for {first.part}." if is_repeat else finding.text
                line = f"{finding.verdict:8}{finding.part}: {text}"
                say(line, _STYLES[finding.verdict], console)
    if as_json:
        summary = {"simulated": opened.simulated, "findings": [vars(f) for f in findings]}
        print_json(summary | ({"transcript": str(file)} if exercise else {}))
    if exercise:
        say(f"The bytes are in {file}. If a driver misbehaves, send that file with your report.")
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
    out: Annotated[
        Path | None, option("Also store them in this new folder, as a stability log.", None, "DIR")
    ] = None,
    sample: Annotated[str, option("What is logged, for the record.", "", "TEXT")] = "",
    realtime: Annotated[bool, option("Whether a simulated gate takes its real time.", True)] = True,
    **options: Unpack[SeededBenchOptions],
) -> None:
    """Show the count rates live, for aligning the table. Nothing moves."""
    from labtomo.cli.rates import show_rates
    from labtomo.cli.stability import log_rates

    if sample and not out:
        raise InputError("--sample is for a stored log, so it needs --out.")
    with _opened(bench, {**options, "realtime": realtime and "mock" in options}) as opened:
        if opened.rig.counter.by_hand:
            raise InputError("A manual counter gives labtomo no rates. Watch its own display.")
        if out:
            log_rates(opened, out, dwell=dwell, gates=gates or 0, sample=sample)
        else:
            gated = islice(opened.rates(dwell), gates)
            show_rates(gated, results_console(), opened.simulated, opened.rig.counter.unit)


class _MoveOptions(SeededBenchOptions, MotorOptions, total=False):
    """The table, and where its elements go."""


def move(
    bench: BenchFile = None,
    save: Annotated[
        str | None, option("Keep the motors' positions as a new preset.", None, "NAME")
    ] = None,
    as_json: Json = False,
    **options: Unpack[_MoveOptions],
) -> None:
    """Set motors by name or preset, and say where they stand."""
    from labtomo.procedures.moving import readings_in_words, set_motors

    with _opened(bench, options) as opened:
        wanted, found = set_motors(opened, options)
        if as_json:
            print_json({"simulated": opened.simulated, "positions": found})
        else:
            mark = ["SIMULATED table"] if opened.simulated else []
            say("\n".join(mark + readings_in_words(opened, found)), console=results_console())
        if save:
            say(f"Saved the preset as {opened.save_preset(save, found | wanted)}")


def _opened(bench: Path | None, options: Mapping[str, Any]) -> "AbstractContextManager[Bench]":
    from labtomo.api import open_bench

    if "seed" in options and not options.get("mock"):
        raise InputError("--seed describes a simulated table: it needs --mock.")
    return open_bench(bench, options, seed=options.get("seed"))
