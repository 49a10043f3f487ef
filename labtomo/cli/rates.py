"""Count rates that can be read from across the room, for aligning the table."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from math import ceil, log10

from rich.console import Console, ConsoleOptions, RenderResult
from rich.live import Live
from rich.text import Text

from labtomo.report.terminal import safe_text

# Three rows of half blocks for each digit, in characters that Windows's code page 437 has too.
_DIGITS = (
    "█▀█ ▄█  ▀▀█ ▀▀█ █ █ █▀▀ █▀▀ ▀▀█ █▀█ █▀█ ",
    "█ █  █  █▀▀ ▀▀█ ▀▀█ ▀▀█ █▀█   █ █▀█ ▀▀█ ",
    "▀▀▀ ▀▀▀ ▀▀▀ ▀▀▀   ▀ ▀▀▀ ▀▀▀   ▀ ▀▀▀ ▀▀▀ ",
)
_BLOCKS = "█▀▄░│"
_BIG_WIDTH = 33
_COLOURS = ("cyan", "green", "magenta", "yellow")


def show_rates(
    readings: Iterable[Mapping[str, float]],
    console: Console,
    simulated: bool = False,
    unit: str = "",
) -> None:
    """Show each reading, in counts per second by name, until they end or Ctrl+C is raised.

    With a `unit` they are a meter's readings.
    """
    title = f"Readings in {unit}" if unit else "Counts per second"
    title += " [SIMULATED]" if simulated else ""
    if not can_redraw(console):
        console.print(Text(title))
        for rates in readings:
            console.print(safe_text(rates_line(rates, unit), console.encoding), soft_wrap=True)
        return
    meters = _Meters(f"{title}. Ctrl+C stops.", unit)
    with Live(meters, console=console, auto_refresh=False, redirect_stdout=False) as live:
        for rates in readings:
            meters.add(rates)
            live.refresh()


def can_redraw(console: Console) -> bool:
    """Whether the console is a terminal that can overwrite what it shows."""
    return console.is_terminal and not console.is_dumb_terminal


def rates_line(rates: Mapping[str, float], unit: str = "") -> str:
    """Such as `A 52,310   B 48,102   AB 3.5`, or with a unit `A0 7.512e-04 W`."""
    return "   ".join(f"{name} {_rate(rate, unit)} {unit}".rstrip() for name, rate in rates.items())


def _rate(rate: float, unit: str) -> str:
    if unit:
        return f"{rate:.3e}" if abs(rate) < 0.1 else f"{rate:.4g}"
    return f"{rate:,.0f}" if rate >= 100 else f"{round(rate, 1):g}"


@dataclass
class _Meters:
    title: str
    unit: str
    now: Mapping[str, float] = field(default_factory=dict)
    lowest: dict[str, float] = field(default_factory=dict)
    peak: dict[str, float] = field(default_factory=dict)

    def add(self, rates: Mapping[str, float]) -> None:
        self.now = rates
        for name, rate in rates.items():
            self.lowest[name] = min(rate, self.lowest.get(name, rate))
            self.peak[name] = max(rate, self.peak.get(name, rate))

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        yield Text(self.title, "bold")
        blocks = _BLOCKS.encode(options.encoding, "replace").decode(options.encoding) == _BLOCKS
        big = blocks and 4 * len(self.now) + 2 <= console.height and options.max_width >= 60
        for number, name in enumerate(self.now):
            colour = _COLOURS[number % len(_COLOURS)]
            label = safe_text(name, options.encoding, f"bold {colour}")
            lines = (self._big if big else self._small)(name, label, options.max_width, blocks)
            for line in lines:
                line.style, line.no_wrap, line.overflow = colour, True, "crop"
                yield line

    def _big(self, name: str, label: Text, width: int, blocks: bool) -> Iterator[Text]:
        yield Text.assemble(label, f"   {self._range(name)}")
        bar = self._bar(name, width - _BIG_WIDTH - 2, blocks)
        for row, digits in enumerate(_big_number(_rate(self.now[name], self.unit))):
            yield Text.assemble(digits.rjust(_BIG_WIDTH), " ", bar if row < 2 else "")

    def _small(self, name: str, label: Text, width: int, blocks: bool) -> Iterator[Text]:
        label.truncate(min(max(map(len, self.now)), 20), pad=True)
        start = Text.assemble(label, (f" {_rate(self.now[name], self.unit):>10} ", "bold"))
        peak = f" peak {_rate(self.peak[name], self.unit):<10}"
        bar = self._bar(name, max(width - len(start) - len(peak), 5), blocks)
        yield Text.assemble(start, bar, peak)

    def _range(self, name: str) -> str:
        peak, lowest = (_rate(own[name], self.unit) for own in (self.peak, self.lowest))
        return f"peak {peak}   lowest {lowest}"

    def _bar(self, name: str, width: int, blocks: bool) -> Text:
        """Filled up to the rate, with a mark at the peak. The scale moves only in steps."""
        full, empty, mark = "█░│" if blocks else "#.|"
        top = max(self.peak[name], 1e-30 if self.unit else 1.0)
        scale = 10 ** (ceil(8 * log10(1.05 * top)) / 8)
        filled, held = (round((width - 1) * max(r[name], 0) / scale) for r in (self.now, self.peak))
        return Text.assemble(
            full * filled,
            (empty * (held - filled), "dim"),
            (mark, "bold white"),
            (empty * (width - held - 1), "dim"),
        )


def _big_number(text: str) -> list[str]:
    marks = {",": (" ", " ", " "), ".": ("  ", "  ", "▀ ")}
    marks |= {"-": ("  ", "▀ ", "  "), "+": (" ", " ", " "), "e": ("   ", "   ", " e ")}
    return [
        "".join(marks[c][row] if c in marks else strip[4 * int(c) :][:4] for c in text)
        for row, strip in enumerate(_DIGITS)
    ]
