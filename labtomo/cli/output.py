"""Results go to standard output; progress, prompts and messages go to standard error."""

import json
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from textwrap import wrap
from typing import TYPE_CHECKING, Any

from rich.console import Console
from rich.text import Text

if TYPE_CHECKING:
    from labtomo.inference.result import Estimate
    from labtomo.requests import Request

_ENDS_WITH_COMMAND = re.compile(r"(.*:) ((?:labtomo |pip |python |--)[^:]*(?::[\\/][^:]*)?)")


def results_console() -> Console:
    return Console(highlight=False)


def messages_console() -> Console:
    return Console(stderr=True, highlight=False)


def say(message: str, style: str = "", console: Console | None = None) -> None:
    """Print a message as plain text. Only a terminal gets it wrapped, and between words."""
    from labtomo.report.terminal import safe_text

    console = console or messages_console()
    for line in message.splitlines():
        plain = str(safe_text(line, console.encoding))
        for piece in _wrapped(plain, console.width - 1) if console.is_terminal else [plain]:
            console.print(Text(piece, style), soft_wrap=True)


def _wrapped(line: str, width: int) -> list[str]:
    """A path or a command stays whole, so that it can be copied."""
    if len(line) <= width or line.lstrip().startswith("labtomo "):
        return [line]
    if found := _ENDS_WITH_COMMAND.fullmatch(line):
        return [*_wrapped(found[1], width), f"  {found[2]}"]
    return wrap(line, width, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False)


def print_json(summary: Mapping[str, Any]) -> None:
    print(json.dumps(summary, allow_nan=False), flush=True)


def show(estimate: "Estimate", as_json: bool) -> None:
    if as_json:
        print_json(estimate.to_dict())
    else:
        from labtomo.report.terminal import render

        results_console().print(render(estimate))


@contextmanager
def live_view() -> Iterator[Any]:
    """The `listeners` and the `operator` that show a run, and ask for help, in the terminal."""
    from labtomo.cli.live import LiveView
    from labtomo.procedures.bench import ask_at_terminal

    # What a laboratory's own code prints must not get among the results.
    with redirect_stdout(sys.stderr), LiveView(messages_console()) as view:

        def operator(request: "Request") -> list[str]:
            with view.paused():
                return ask_at_terminal(request)

        yield {"listeners": [view], "operator": operator}
