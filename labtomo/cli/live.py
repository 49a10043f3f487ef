"""A run's progress in the terminal, or as plain lines where there is none."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from threading import RLock
from time import monotonic
from typing import Self

from rich.console import Console, ConsoleOptions, RenderResult
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from labtomo.cli.output import say
from labtomo.cli.rates import can_redraw, rates_line
from labtomo.errors import LabtomoError
from labtomo.procedures.events import Counted, Ended, Event, Notice, Started
from labtomo.report import numbers
from labtomo.report.running import RunningEstimate
from labtomo.report.terminal import plus_minus, safe_text

_REDRAWS_PER_S = 4
_SHORTEST_LINE_GAP_S = 0.5
_MOST_COINCIDENCES = 4


class LiveView:
    """A listener for one run or several in a row. Use it in a `with` block around them."""

    def __init__(self, console: Console) -> None:
        self._console = console
        self._progress: _Progress | None = None
        self._live: Live | None = None
        self._printed: Counted | None = None
        self._printed_at = float("-inf")
        self._speaking = RLock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        with self._speaking:
            self._hide()
            self._progress = None

    def __call__(self, event: Event) -> None:
        with self._speaking:
            if isinstance(event, Started):
                self._begin(event)
            elif isinstance(event, Notice):
                self._say(event.text, "yellow")
            elif self._progress and isinstance(event, Counted):
                self._progress.add(event)
                if monotonic() - self._printed_at >= _SHORTEST_LINE_GAP_S:
                    self._print_line(self._progress)
            elif self._progress and isinstance(event, Ended):
                self._progress.outcome = event.outcome
                self._print_line(self._progress)
                if event.outcome == "finished":  # The analysis shows itself.
                    self._hide()
                    self._progress = None

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Clear the display and hold events back, while something else uses the terminal."""
        with self._speaking:
            self._hide()
            try:
                yield
            finally:
                self._show()

    def _begin(self, started: Started) -> None:
        self._hide()
        self._progress, self._printed = _Progress(started), None
        stamp = " [SIMULATED]" if started.simulated else ""
        settings = f"{started.total} settings" if started.total else "counting"
        self._say(f"{started.procedure}{stamp}: {settings} into {started.folder}")
        self._show()

    def _show(self) -> None:
        if self._progress and not self._live and can_redraw(self._console):
            self._live = Live(
                self._progress,
                console=self._console,
                refresh_per_second=_REDRAWS_PER_S,
                transient=True,
                redirect_stdout=False,
            )
            self._live.start()

    def _hide(self) -> None:
        if self._live:
            self._live.stop()
            self._live = None

    def _print_line(self, progress: "_Progress") -> None:
        if progress.last is not self._printed and not can_redraw(self._console):
            self._say(progress.line())
            self._printed, self._printed_at = progress.last, monotonic()

    def _say(self, text: str, style: str = "") -> None:
        say(text, style, self._console)


class _Progress:
    def __init__(self, started: Started) -> None:
        self.last: Counted | None = None
        self.outcome = ""
        self._started = started
        self._estimate = RunningEstimate(started.target)
        if started.done:
            from labtomo.analysis.loading import load

            # Without the earlier settings the estimate is still right, only less sharp.
            with suppress(LabtomoError):
                self._estimate.add(load(started.folder).select(range(started.done)))

    def add(self, counted: Counted) -> None:
        self.last = counted
        self._estimate.add(counted.data)

    def line(self) -> str:
        assert self.last
        parts = [f"{_place(self.last)} {self.last.label}"]
        parts += [f"{rates_line(rates)} /s" for rates in _grouped(self.last.rates_hz).values()]
        parts.append(rates_line(self.last.readings, self.last.unit))
        if glimpse := self._estimate.glimpse(fresh=True):
            parts.append(f"{glimpse.line('+/-')} ({glimpse.caveat})")
        return " | ".join(filter(None, [*parts, _time_left(self.last)]))

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        last, encoding = self.last, options.encoding
        if self.outcome:
            yield Text("Stopping...", "dim")
            return
        count = last or self._started
        left = _time_left(last) if last else "moving"
        top = Table.grid(padding=(0, 2))
        top.add_row(
            ProgressBar(count.total, count.done, width=max(min(options.max_width - 48, 40), 8)),
            Text(_place(count)),
            safe_text(last.label if last else "", encoding, "bold"),
            Text(left),
            Text("SIMULATED" if self._started.simulated else "", "bold yellow"),
        )
        yield top
        rows = Table.grid(padding=(0, 2))
        rows.add_column(style="dim", no_wrap=True)
        rows.add_column(overflow="fold")
        for name, rates in _grouped(last.rates_hz if last else {}).items():
            rows.add_row(f"{name} /s", safe_text(rates_line(rates), encoding))
        if last and last.readings:
            rows.add_row("Readings", safe_text(rates_line(last.readings, last.unit), encoding))
        if glimpse := self._estimate.glimpse():
            value = safe_text(glimpse.line(plus_minus(encoding)), encoding, "bold cyan")
            rows.add_row("So far", Text.assemble(value, (f"  ({glimpse.caveat})", "dim")))
        yield rows


def _place(event: Started | Counted) -> str:
    return f"{event.done}/{event.total or '?'}"


def _time_left(event: Counted) -> str:
    return "" if event.time_left_s is None else f"{numbers.duration(event.time_left_s)} left"


def _grouped(rates: Mapping[str, float]) -> dict[str, Mapping[str, float]]:
    singles = {name: rate for name, rate in rates.items() if " & " not in name}
    together = {name: rate for name, rate in rates.items() if name not in singles}
    if len(together) > _MOST_COINCIDENCES:
        together = {f"all {len(together)} together": sum(together.values())}
    groups = {"Singles": singles, "Coincidences": together}
    return {name: group for name, group in groups.items() if group}
