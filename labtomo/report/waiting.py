"""Showing a long analysis to whoever waits for it: in a terminal, a notebook or the log."""

import logging
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic

from labtomo.activity import Activity, is_watched, watching
from labtomo.report.numbers import duration

log = logging.getLogger(__name__)

_SPINNER_AFTER_S = 2.0
_LONG_S = 10.0
_LINE_EVERY_S = 15.0


@contextmanager
def shown_activity() -> Iterator[None]:
    """Show the block's analysis, unless another watches it or it runs in the background."""
    if is_watched() or threading.current_thread() is not threading.main_thread():
        yield
        return
    watched, ended = Activity(), threading.Event()
    shower = threading.Thread(target=_show, args=[watched, ended], daemon=True)
    shower.start()
    try:
        with watching(watched):
            yield
    finally:
        ended.set()
        shower.join()


def status_lines(watched: Activity, seconds: float) -> list[str]:
    """The step and the time so far; and once that is long, any faster way."""
    status = f"{watched} ({duration(round(seconds))})"
    is_slow = seconds >= _LONG_S and not Activity.compiling
    return [status, watched.advice] if is_slow and watched.advice else [status]


def _show(watched: Activity, ended: threading.Event) -> None:
    began = monotonic()

    def lines() -> list[str]:
        return status_lines(watched, monotonic() - began)

    if ended.wait(_SPINNER_AFTER_S) or _spin(lines, ended):
        return
    said: set[str] = set()
    wait_s = _LONG_S - _SPINNER_AFTER_S
    while not ended.wait(wait_s):
        for line in [line for line in lines() if line not in said]:
            if "ipykernel" in sys.modules:
                print(line, file=sys.stderr, flush=True)
            else:
                log.info("%s", line)
            said.add(line)
        wait_s = _LINE_EVERY_S


def _spin(lines: Callable[[], list[str]], ended: threading.Event) -> bool:
    """False at once where standard error cannot be redrawn."""
    from rich.console import Console
    from rich.live import Live
    from rich.spinner import Spinner
    from rich.text import Text

    console, spinner = Console(stderr=True, highlight=False), Spinner("line")
    if not console.is_terminal or console.is_dumb_terminal:
        return False

    def frame() -> Spinner:
        spinner.update(text=Text("\n".join(lines())))
        return spinner

    with Live(console=console, get_renderable=frame, transient=True, redirect_stdout=False):
        ended.wait()
    return True
