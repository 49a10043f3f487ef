"""A result as text for a terminal, a pipe or a log."""

from collections.abc import Iterator
from dataclasses import dataclass
from io import StringIO

from rich.console import Console, ConsoleOptions, RenderableType, RenderResult
from rich.table import Table
from rich.text import Text

from labtomo.inference.result import Estimate
from labtomo.report import numbers, wording
from labtomo.report.matrices import Grid, Matrix, PhotonTable, all_matrices

_WIDTH = 80


def render(estimate: Estimate) -> RenderableType:
    """The result for `rich.console.Console.print`. It fits 80 columns and any encoding."""
    return _Summary(estimate)


def as_text(estimate: Estimate) -> str:
    """The same as plain text."""
    buffer = StringIO()
    console = Console(
        file=buffer, width=_WIDTH, color_system=None, force_jupyter=False, legacy_windows=False
    )
    console.print(render(estimate))
    return "\n".join(line.rstrip() for line in buffer.getvalue().splitlines())


def safe_text(text: str, encoding: str, style: str = "") -> Text:
    """`text` free of markup, of control characters and of what `encoding` cannot write."""
    text = text.replace("±", plus_minus(encoding))
    return Text(wording.plain(text).encode(encoding, "backslashreplace").decode(encoding), style)


def plus_minus(encoding: str) -> str:
    """The sign before an error bar. Output in a legacy code page may be read in another."""
    return "±" if encoding.startswith("utf") else "+/-"


@dataclass(frozen=True)
class _Summary:
    estimate: Estimate

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        narrow = options.update_width(min(options.max_width, _WIDTH))
        for part in _Layout(self.estimate, options.encoding, narrow.max_width).parts():
            yield from console.render(part, narrow)


@dataclass(frozen=True)
class _Layout:
    estimate: Estimate
    encoding: str
    width: int

    def parts(self) -> Iterator[RenderableType]:
        heading = self.text(wording.title(self.estimate), "bold")
        for mark in wording.marks(self.estimate):
            heading = Text.assemble(heading, "  ", (f"[{mark}]", "bold yellow"))
        yield heading
        matrices = all_matrices(self.estimate)
        for matrix in matrices:
            yield from self.matrix(matrix)
        if any(matrix.std is not None for matrix in matrices):
            yield Text(wording.BRACKETS, "dim")
        if self.estimate.metrics:
            yield Text()
            yield self.metrics()
        if sides := wording.two_sides(self.estimate):
            yield Text(sides, "dim")
        yield Text()
        facts = wording.derived_facts(self.estimate) | wording.facts(self.estimate)
        yield self.pairs(list(facts.items()), "")
        if notes := wording.notes(self.estimate):
            yield Text()
            yield self.pairs([("Note:", note) for note in notes], "")
        if warnings := wording.warnings(self.estimate):
            yield Text()
            yield self.pairs([("Warning:", warning) for warning in warnings], "yellow")

    def text(self, text: str, style: str = "") -> Text:
        return safe_text(text, self.encoding, style)

    def matrix(self, matrix: Matrix | PhotonTable) -> Iterator[RenderableType]:
        yield Text()
        yield self.text(matrix.title, "bold")
        grids = matrix.grids()
        cell = max(len(entry) for grid in grids for row in grid.rows for entry in row[1:])
        room = max((self.width - len(grids[0].rows[-1][0]) - 1) // (cell + 2), 2)
        blocks = [_lines(piece, cell) for grid in grids for piece in _cut(grid, room)]
        if sum(len(block[0]) + 4 for block in blocks) <= self.width:
            blocks = [["    ".join(pieces) for pieces in zip(*blocks, strict=True)]]
        for head, *rows in blocks:
            yield Text(head, "dim")
            yield from map(Text, rows)
        if matrix.note:
            yield Text(matrix.note, "dim")

    def metrics(self) -> Table:
        sign = plus_minus(self.encoding)
        table = Table(box=None, pad_edge=False, header_style="dim")
        for head in ("", f"value {sign} sd", wording.INTERVAL):
            table.add_column(head, overflow="fold", no_wrap=bool(head))
        negative = any(metric.value < 0 for metric in self.estimate.metrics.values())
        for name, metric in self.estimate.metrics.items():
            value = numbers.of_metric(metric, sign)
            table.add_row(
                self.text(wording.metric_label(name, self.estimate)),
                Text(f" {value}" if negative and value[0] != "-" else value),
                Text(numbers.interval(metric)),
                style="bold" if name == "fidelity" else None,
            )
        return table

    def pairs(self, pairs: list[tuple[str, str]], style: str) -> Table:
        table = Table.grid(padding=(0, 2))
        table.add_column(style=style or "dim", overflow="fold", min_width=len(pairs[0][0]))
        table.add_column(overflow="fold")
        for name, text in pairs:
            table.add_row(Text(name), self.text(text, style))
        return table


def _cut(grid: Grid, columns: int) -> Iterator[Grid]:
    """The grid in pieces of at most so many columns, each with the rows' names."""
    for start in range(1, len(grid.head), columns):
        head, *rows = ([row[0], *row[start : start + columns]] for row in (grid.head, *grid.rows))
        yield Grid(head, rows)


def _lines(grid: Grid, cell: int) -> list[str]:
    """Rows with their decimal points under one another."""
    first = max(len(row[0]) for row in (grid.head, *grid.rows))
    return [
        row[0].ljust(first)
        + "".join(
            " " + (entry if entry[0] == "-" else f" {entry}").ljust(cell + 1) for entry in row[1:]
        )
        for row in (grid.head, *grid.rows)
    ]
