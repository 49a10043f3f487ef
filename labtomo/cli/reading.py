"""What `replay --dry-run` prints."""

from collections.abc import Iterator, Mapping
from textwrap import wrap
from typing import Any

from labtomo.report.numbers import counted

_WIDTH = 79
_MOST_OUTCOMES = 8
_MOST_COLUMNS = 30


def reading_lines(reading: Mapping[str, Any]) -> Iterator[str]:
    """The lines for one result of `how_read`."""
    yield reading["source"] + ("  [SIMULATED]" if reading.get("simulated") else "")
    if "error" in reading:
        for note in reading["understood"]:
            yield from _paragraph(note)
        yield f"Error: {reading['error']}"
        return
    dims = reading["dims"]
    size = counted(len(dims), "qubit") if set(dims) == {2} else f"dimensions {tuple(dims)}"
    unit = reading["unit"]
    total = f"readings in {unit}," if unit else counted(reading["total_counts"], "count")
    yield from _paragraph(
        f"Read as {reading['experiment']} data of {size}: "
        f"{total} in {counted(reading['settings'], 'setting')}."
    )
    columns = list(reading["columns"].items())
    yield from _aligned([[title, meaning] for title, meaning in columns[:_MOST_COLUMNS]], str.ljust)
    if more := columns[_MOST_COLUMNS:]:
        yield f"  and {counted(len(more), 'more column')}"
    yield from _rows(reading)
    sign = "+" if reading["handedness"] == "plus" else "-"
    yield from _paragraph(
        "The first letter, angle or digit belongs to the first qubit. Outcome 0 is H, D or R, and "
        f"R is (H {sign} iV)/sqrt2."
    )
    yield from _paragraph(f"Corrections: {', '.join(reading['corrections']) or 'none'}.")
    for warning in reading["warnings"]:
        yield from _paragraph(f"Warning: {warning}")


def _rows(reading: Mapping[str, Any]) -> Iterator[str]:
    cut = ["..."] if reading["outcomes"][_MOST_OUTCOMES:] else []
    rows = [["setting", "time/s", *reading["outcomes"][:_MOST_OUTCOMES], *cut]]
    for row in reading["first_rows"]:
        values = row["readings" if reading["unit"] else "counts"]
        counts = (f"{count:.10g}" for count in values[:_MOST_OUTCOMES])
        rows.append([row["label"], f"{row['live_time_s']:.4g}", *counts, *cut])
    yield from _aligned(rows, str.rjust)
    if more := reading["settings"] - len(reading["first_rows"]):
        yield f"  and {counted(more, 'more setting')}"


def _aligned(rows: list[list[str]], justify: Any) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for first, *rest in rows:
        yield "  ".join(["", first.ljust(widths[0]), *map(justify, rest, widths[1:])]).rstrip()


def _paragraph(text: str) -> list[str]:
    return wrap(
        text, _WIDTH, subsequent_indent="  ", break_on_hyphens=False, break_long_words=False
    )
