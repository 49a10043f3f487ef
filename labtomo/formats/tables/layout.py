"""Where the table lies in a sheet: its header and its rows, among titles, notes and totals."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import zip_longest

from labtomo.errors import InputError
from labtomo.formats.tables.cells import has_numbers, is_dark, is_number, letters
from labtomo.formats.tables.roles import VAGUE, Role, is_unit, key, role_of
from labtomo.formats.tables.sheet import Row, Sheet
from labtomo.formats.text import shorten

_SAMPLED_ROWS = 1000
# A spreadsheet's error values, such as #N/A and #REF!, are not comments.
_COMMENT = re.compile(r"(#(?!N/A|NV$|[A-Z/0]+[!?]|\d+$)|%|//)+\s*")
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|mean|average):?", re.IGNORECASE)


@dataclass(frozen=True)
class Column:
    """A column's cells, with the row and the column to name for each in a message.

    `chosen` says that the user gave it its role.
    """

    name: str
    cells: list[str]
    rows: list[int]
    places: list[str]
    role: Role | None = None
    chosen: bool = False

    @property
    def kind(self) -> str | None:
        return self.role.kind if self.role else None

    @property
    def title(self) -> str:
        return self.places[0]

    def where(self, index: int) -> str:
        return f"row {self.rows[index]}, {self.places[index]}"

    def only(self, indices: list[int]) -> "Column":
        return replace(
            self,
            cells=[self.cells[i] for i in indices],
            rows=[self.rows[i] for i in indices],
            places=[self.places[i] for i in indices],
        )


def find_columns(sheet: Sheet, own_names: Collection[str]) -> tuple[list[Column], list[str]]:
    """Every column of the table in a sheet, and warnings about the rows that were left out.

    `own_names` are names that the user says the header has.
    """
    if sheet.header is not None:
        return _columns(sheet, sheet.header, sheet.rows), []
    start = _typical_row(sheet)
    typical = sheet.rows[start]
    keys = {key(name) for name in own_names if not name.isdigit()}
    above = range(start - 1, -1, -1)
    at = next((n for n in above if _is_header(sheet.rows[n], typical, keys)), None)
    if at is None:
        names = []
        first = next((n for n, row in enumerate(sheet.rows) if _holds_data(row)), start)
    else:
        names, first = _names(sheet.rows, at, typical), at + 1
        names = _rejoined(names, len(typical.cells)) if sheet.separator == " " else names
    body, warnings = _body(sheet.rows[first:], None if at is None else sheet.rows[at])
    # A last label that is written once for a block is missing from most rows.
    widths = [len(row.cells) for row in body[:1] if letters(row.cells[-1])]
    return _columns(sheet, names or [""] * max([len(typical.cells), *widths]), body), warnings


def _columns(sheet: Sheet, names: list[str], body: list[Row]) -> list[Column]:
    if not body:
        raise _no_counts(sheet)
    _check_widths(sheet, body, len(names))
    numbers = [row.number for row in body]
    columns = []
    for position, name in enumerate(names):
        place = f"column {position + 1}" + (f" ('{shorten(name)}')" if name else "")
        cells = [row.cell(position) for row in body]
        columns.append(Column(name, cells, numbers, [place] * len(body)))
    return columns


def _no_counts(sheet: Sheet) -> InputError:
    return InputError(
        f"{sheet.source} {'holds no counts' if sheet.rows else 'is empty'}. A counts table has "
        "rows such as HV,324 under the header projection,counts."
    )


def _typical_row(sheet: Sheet) -> int:
    """The first row whose pattern of numbers and labels is that of most settings."""
    patterns = {
        n: "".join(map(_kind, row.cells[:50])).rstrip()
        for n, row in enumerate(sheet.rows[:_SAMPLED_ROWS])
        if len(row.filled) > 1 and not is_comment(row) and not _names_outcomes(row)
    }
    tally = Counter(pattern for pattern in patterns.values() if "n" in pattern)
    if not tally:
        alone = [n for n, row in enumerate(sheet.rows[:_SAMPLED_ROWS]) if is_number(row.filled[0])]
        if len(alone) < 3:
            raise _no_counts(sheet)
        return alone[0]
    best = max(
        tally, key=lambda p: ("l" in p or p.count("n") > 2, tally[p] * len(p.replace(" ", "")))
    )
    return next(n for n, pattern in patterns.items() if pattern == best)


def _kind(cell: str) -> str:
    return "n" if has_numbers(cell) else "l" if letters(cell) else " "


def _names_outcomes(row: Row) -> bool:
    """Whether a row is 00, 01, 10, 11 in some order, or the like for more qubits."""
    digits = len(row.filled).bit_length() - 1
    return digits > 1 and sorted(row.filled) == [f"{n:0{digits}b}" for n in range(2**digits)]


def _padded(cells: list[str]) -> list[str]:
    """The outcomes 00, 01, 10 and 11 again, of which a spreadsheet makes 0, 1, 10 and 11."""
    numbers = sorted(filter(str.isdigit, cells))
    if len(numbers) < 4 or numbers != sorted(f"{n:b}" for n in range(len(numbers))):
        return cells
    return [cell.zfill(len(numbers).bit_length() - 1) if cell.isdigit() else cell for cell in cells]


def is_comment(row: Row) -> bool:
    return _COMMENT.match(row.cells[0]) is not None


def _uncommented(row: Row) -> list[str]:
    sign = _COMMENT.match(row.cells[0])
    return [row.cells[0][sign.end() if sign else 0 :], *row.cells[1:]]


def _is_header(row: Row, typical: Row, own_keys: set[str]) -> bool:
    cells = _uncommented(row)
    if len(row.filled) < 2 or (is_dark(row.filled[0]) and any(map(is_number, cells))):
        return False
    pairs = [(row.cell(n), below) for n, below in enumerate(typical.cells)]
    above_numbers = [cell for cell, below in pairs if has_numbers(below)]
    above_labels = [cell for cell, below in pairs if letters(below)]
    words = [cell for cell in cells if cell and not is_number(cell) and not letters(cell)]
    is_labelled = bool(above_labels) and all(map(letters, above_labels))
    vague = set(VAGUE) if is_labelled else set()
    kinds = {found.kind for found in map(role_of, words) if found} - vague
    known = bool(kinds) or any(key(word) in own_keys for word in words)
    numbers = list(filter(is_number, above_numbers))
    numbers = sorted(_padded(numbers) if known and not is_labelled else numbers)
    digits = len(numbers).bit_length() - 1
    if numbers and (len(numbers) < 2 or numbers != [f"{n:0{digits}b}" for n in range(2**digits)]):
        return False  # The only numbers that a header holds are the outcomes 00, 01, 10 and 11.
    if all(map(is_unit, row.filled)) or _names_outcomes(row):
        return True
    if is_comment(row):
        return known and len(cells) == len(typical.cells)
    if known or sum(1 for cell in above_numbers if letters(cell)) > 1:
        return True
    return not numbers and not is_labelled


def _names(rows: list[Row], at: int, typical: Row) -> list[str]:
    names = _padded(_uncommented(rows[at]))
    first, *rest = rows[at].filled
    if at and all(map(is_unit, rest)) and (is_unit(first) or not role_of(first)):
        units = zip_longest(_uncommented(rows[at - 1]), names, fillvalue="")
        return [f"{name} ({unit.strip('()[]')})" if unit else name for name, unit in units]
    # R, and people who type a grid, leave out the name of the first column.
    unnamed = typical.cells[len(names) :]
    if len(unnamed) == 1 and letters(typical.cells[0]) and all(map(letters, names)):
        return ["", *names]
    return names if any(map(is_number, unnamed)) else names + [""] * len(unnamed)


def _rejoined(words: list[str], width: int) -> list[str]:
    """Put names such as `integration time` together again where blanks part the cells."""
    names: list[str] = []
    for index, word in enumerate(words):
        if names and len(names) + len(words) - index > width and role_of(f"{names[-1]} {word}"):
            names[-1] += f" {word}"
        else:
            names.append(word)
    return names


def _holds_data(row: Row) -> bool:
    """False for a title or a note. A damaged setting counts as data, so that it is reported."""
    cells = row.filled
    if is_comment(row) or _TOTAL.fullmatch(cells[0]):
        return False
    if len(cells) > 1:
        return any(is_number(cell) or letters(cell) or is_dark(cell) for cell in cells)
    word = re.match(r"[^\s,;:=]*(?=[\s,;:=]*(\d|$))", cells[0])
    return bool(word and (letters(word[0]) or is_dark(word[0]) or is_number(word[0])))


def _body(rows: list[Row], header: Row | None) -> tuple[list[Row], list[str]]:
    body, notes, headers = [], [], []
    for row in rows:
        if header and row.cells == header.cells:
            headers.append(row)
        elif _holds_data(row):
            body.append(row)
        elif is_comment(row):
            if any(map(is_number, row.cells)) and any(map(letters, _uncommented(row))):
                notes.append(row)
        elif not _TOTAL.fullmatch(row.filled[0]) and not all(map(is_unit, row.filled)):
            notes.append(row)
    warnings = []
    if notes:
        more = f", as were {len(notes) - 1} more" if notes[1:] else ""
        text = shorten(" ".join(notes[0].filled))
        warnings.append(f"Row {notes[0].number} ('{text}') was skipped as a note{more}.")
    if headers:
        warnings.append(
            f"The header comes again in row {headers[0].number}. All the rows were analysed as "
            "one state; put tables of different states in files of their own."
        )
    return body, warnings


def _check_widths(sheet: Sheet, body: list[Row], width: int) -> None:
    for row in body:
        cells = len(row.cells)
        # Between blanks an empty cell leaves no trace, and the cells after it slip to the left.
        if cells > width or (cells < width and sheet.separator == " "):
            cure = {
                ",": "A comma inside a number splits it: write decimal points and no thousands "
                "separators, or separate the cells with semicolons.",
                " ": "Fill every cell, and write names and numbers without blanks in them.",
            }.get(sheet.separator, "Name every column, and keep notes in a column of their own.")
            raise InputError(
                f"{sheet.source}, row {row.number}, column {min(cells, width) + 1}: the row has "
                f"{cells} cells, but the table has {width} columns. {cure}"
            )
