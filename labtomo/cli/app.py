"""The commands, and how their failures become messages and exit codes."""

import atexit
import gc
import logging
import os
import re
import sys
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Annotated, Any

import typer

from labtomo._version import __version__
from labtomo.cli import bench, calibrate, measure, stored
from labtomo.cli.help import Command, Commands
from labtomo.cli.options import with_flags
from labtomo.cli.output import say
from labtomo.errors import HardwareError, InputError, with_notes
from labtomo.options.measuring import USUAL_TABLE

BAD_INPUT, HARDWARE_FAULT, INTERRUPTED = 2, 3, 130
_WAITING = "labtomo.report.waiting"

app = typer.Typer(
    name="labtomo",
    cls=Commands,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"labtomo {__version__}")
        raise typer.Exit


@app.callback()
def _labtomo(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Sweep an optical table, store the counts, and reconstruct the state.

    Try: labtomo run two-qubit --mock
    """


def _with_exit_codes(command: Callable[..., None]) -> Callable[..., None]:
    @wraps(command)
    def guarded(**arguments: Any) -> None:
        try:
            command(**arguments)
        except (InputError, HardwareError) as error:
            say(f"Error: {with_notes(error)}", "red")
            raise typer.Exit(
                BAD_INPUT if isinstance(error, InputError) else HARDWARE_FAULT
            ) from None
        except KeyboardInterrupt as stop:
            say(with_notes(stop, "Stopped."), "yellow")
            raise typer.Exit(INTERRUPTED) from None

    return guarded


_COMMANDS: Sequence[Callable[..., None]] = (
    measure.run, measure.resume, stored.replay, calibrate.calibrate, bench.init, bench.check,
    bench.rates, bench.move, measure.tune, stored.report, stored.export, measure.gui,
)  # fmt: skip
for _command in _COMMANDS:
    app.command(cls=Command)(_with_exit_codes(with_flags(_command)))


class _Messages(logging.Handler):
    """Warnings, and what a long analysis is doing."""

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            say(f"Warning: {record.getMessage()}", "yellow")
        elif record.name == _WAITING:
            say(record.getMessage())


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line, and exit with 0 (done), 2 (bad input), 3 (fault) or 130 (stopped)."""
    if arguments is None:
        _spare_the_collector()
    log, handler = logging.getLogger("labtomo"), _Messages()
    logging.getLogger(_WAITING).setLevel(logging.INFO)
    log.addHandler(handler)
    words = [_with_home(word) for word in (sys.argv[1:] if arguments is None else arguments)]
    try:
        app(_name_bare_mock(words), prog_name="labtomo")
    finally:
        log.removeHandler(handler)


def _spare_the_collector() -> None:
    """The scientific packages make a million lasting objects, which are slow to scan for cycles."""
    # A short job ends before the first scan.
    gc.set_threshold(2_000_000)
    gc.callbacks.append(lambda *_: gc.set_threshold(200_000))
    atexit.register(gc.freeze)


def _with_home(word: str) -> str:
    """Windows's shells leave `~` to the program, and the others do so after `--out=`."""
    home = os.path.expanduser("~")  # noqa: PTH111
    return re.sub(r"^(--[\w-]+=)?~(?=[/\\]|$)", lambda found: (found[1] or "") + home, word)


def _name_bare_mock(arguments: Sequence[str]) -> list[str]:
    """Give `--mock` without a name the usual table, since typer has no optional values."""
    words = list(arguments)
    if "--mock" in words:
        from labtomo.mock_hardware import TABLE_NAMES

        index = words.index("--mock")
        following = words[index + 1] if index + 1 < len(words) else "-"
        is_procedure = (
            index == 1 and words[0] in ("run", "calibrate") and following not in TABLE_NAMES
        )
        if following.startswith("-") or is_procedure:
            words[index] = f"--mock={USUAL_TABLE}"
    return words
