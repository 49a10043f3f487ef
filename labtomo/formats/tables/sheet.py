"""Rows of cells, from delimited text or from values."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from math import isfinite

import numpy as np

from labtomo.errors import InputError
from labtomo.formats.tables.cells import Stored, has_numbers, is_complex, letters, tidy

MOST_ROWS = 200_000
MOST_COLUMNS = 5_000
MOST_CELLS = 5_000_000

# In order of preference. A comma comes late because it is also a decimal mark.
SEPARATORS = {
    "tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "space": " ", "colon": ":",
    "equals": "=",
}  # fmt: skip
_SAMPLED_LINES = 300
_WIDEST_COLUMN = 100
_RULE = re.compile(r"-+|[-=:_+*\s]{3,}")


@dataclass(frozen=True)
class Row:
    """The cells of a row up to the last filled one, and its number as an editor shows it."""

    number: int
    cells: list[str]

    def cell(self, position: int) -> str:
        return self.cells[position] if position < len(self.cells) else ""

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


@dataclass(frozen=True)
class Sheet:
    """The rows that are not blank. `separator` is empty unless they came from text.

    Rows that came from arrays have their `header` apart, with "" for a column without a name.
    """

    source: str
    rows: list[Row]
    separator: str = ""
    header: list[str] | None = None


def from_text(text: str, source: str, separator: str | None = None) -> Sheet:
    """The cells of delimited text. `separator` is a name from `SEPARATORS`, if it is known."""
    if separator:
        return _split(text, source, [SEPARATORS[separator]])
    return unwrapped(_split(text, source))


def from_values(values: Iterable[Iterable[object]], source: str, first: int = 1) -> Sheet:
    """The cells of rows of numbers, text and None. The rows are numbered from `first`."""
    rows = ((n, [_cell(value) for value in row]) for n, row in enumerate(values, first))
    return Sheet(source, _collect(rows, source))


def unwrapped(sheet: Sheet) -> Sheet:
    """Split again where a spreadsheet took each whole line of a CSV file for one cell."""
    if not sheet.rows or any(len(row.cells) > 1 for row in sheet.rows):
        return sheet
    lines = {row.number: row.cells[0] for row in sheet.rows}
    return _split("\n".join(lines.get(n + 1, "") for n in range(max(lines))), sheet.source)


def _cell(value: object) -> str:
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, complex) and not value.imag:
        value = value.real
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, float) and isfinite(value):
        return Stored(f"{value:.0f}" if value.is_integer() else repr(value))
    return "" if value is None else tidy(str(value))


def _split(text: str, source: str, separators: Iterable[str] = SEPARATORS.values()) -> Sheet:
    check_table_size(text.count("\n"), 0, 0, source)
    lines = text.split("\n")
    check_table_size(0, max(map(len, lines)) // _WIDEST_COLUMN, 0, source)
    sample = [line[:2000] for line in lines[:_SAMPLED_LINES]]
    separator = max(separators, key=lambda s: sum(_merit(line, s) for line in sample))
    check_table_size(0, 0, 0 if separator == " " else text.count(separator), source)
    return Sheet(source, _collect(_records(text, separator, source), source), separator)


def _merit(line: str, separator: str) -> float:
    """How many characters of a line this separator turns into numbers and labels."""
    cells = _words(line) if separator == " " else next(_reader([line], separator), [])
    cells = [tidy(cell) for cell in cells]
    numeric = {cell: has_numbers(cell) or is_complex(cell) for cell in cells}
    if len(cells) < 2 or not any(numeric.values()):
        return 0
    clean = {cell: bool(numeric[cell] or letters(cell)) for cell in cells}
    merit = sum(sum(map(str.isalnum, cell)) for cell in cells if clean[cell])
    # Blanks and colons also part the numbers in a note or a time of day.
    rivals = separator in " :=" and any(re.search("[,;\t]", c) for c in cells if not clean[c])
    return merit / 100 if rivals else merit


def _reader(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _words(line: str) -> list[str]:
    """Cells between blanks. A unit in brackets stays with its name, and so does a comment sign."""
    return re.findall(r'"[^"]*"|(?:^[#%] *)?\S+(?: [(\[][^\s\d()\[\]]+[)\]])?', line)


def _records(text: str, separator: str, source: str) -> Iterator[tuple[int, list[str]]]:
    lines = io.StringIO(text)
    records = map(_words, lines) if separator == " " else _reader(lines, separator)
    number = 1
    try:
        for cells in records:
            check_table_size(0, len(cells), 0, source)
            inner = [line for cell in cells if "\n" in cell for line in cell.split("\n")[1:]]
            if any(_merit(line[:2000], separator) for line in inner):
                raise csv.Error
            yield number, [tidy(cell) for cell in cells]
            number += 1 + len(inner)
    except csv.Error:
        raise InputError(
            f"{source}, row {number}: a cell runs on over the rows below, or is far too long. "
            "Look for a quotation mark that is not closed."
        ) from None


def _collect(records: Iterable[tuple[int, list[str]]], source: str) -> list[Row]:
    rows: list[Row] = []
    size = 0
    for number, cells in records:
        size += len(cells) or 2  # Formatting can leave a million blank rows, but not more.
        while cells and not cells[-1]:
            cells.pop()
        check_table_size(number if cells else 0, len(cells), size, source)
        if not all(_RULE.fullmatch(cell) for cell in cells if cell):
            rows.append(Row(number, cells))
    return rows


def check_table_size(rows: int, columns: int, cells: int, source: str) -> None:
    if rows > MOST_ROWS or columns > MOST_COLUMNS or cells > MOST_CELLS:
        raise InputError(
            f"{source} is beyond the limits of a counts table: {MOST_ROWS:,} rows, "
            f"{MOST_COLUMNS:,} columns and {MOST_CELLS:,} cells. Check that it is the right file."
        )
