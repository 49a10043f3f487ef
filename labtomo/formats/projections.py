"""A file of settings to measure: a table of projections, kets, polarizer angles or plate angles."""

import re
from dataclasses import replace
from itertools import dropwhile
from pathlib import Path

import numpy as np

from labtomo.errors import InputError
from labtomo.formats.tables.angles import read_angles
from labtomo.formats.tables.cells import is_number, letters
from labtomo.formats.tables.layout import Column, find_columns, is_comment
from labtomo.formats.tables.numbers import decimal_mark
from labtomo.formats.tables.roles import ANGLES, Role, key, role_of
from labtomo.formats.tables.sheet import SEPARATORS, Sheet, from_text
from labtomo.formats.tables.table import Table, mostly, role
from labtomo.formats.tables.workbook import read_sheet
from labtomo.formats.text import FilePath, decode, listed, read_bytes, shorten
from labtomo.physics.arrays import Complex
from labtomo.physics.states import Handedness, density_matrix

#: A letter, a ket, a polarizer's angle, or angles by the kind of element.
FileGoal = str | Complex | float | dict[str, float]

MOST_SETTINGS = 10_000
_FORMS = (
    "Its header names the columns: projection, or for each arm ket_a, polarizer_a, or qwp_a and "
    "hwp_a."
)


def read_projections(path: FilePath, handedness: Handedness = "plus") -> list[list[FileGoal]]:
    """The goals of each row, one for each arm. Columns of counts and of notes are passed over."""
    table = _table(Path(path))
    given = [kinds for kinds in (ANGLES, ("ket",), ("label",)) if table.of(*kinds)]
    if len(given) != 1:
        what = "gives its settings in two ways" if given else "gives no settings"
        raise InputError(f"{table.source} {what}. {_FORMS}")
    if len(table.columns[0].cells) > MOST_SETTINGS:
        raise InputError(f"{table.source} has over {MOST_SETTINGS:,} settings. Split it up.")
    if table.of(*ANGLES):
        return _by_angles(table)
    columns = table.of("ket", "label")
    return [
        [goal for column in columns for goal in _goals(table, column, row, handedness)]
        for row in range(len(columns[0].cells))
    ]


def _table(path: Path) -> Table:
    source, raw = str(path), read_bytes(path)
    if raw.startswith(b"PK\x03\x04"):
        sheet = read_sheet(raw, source, None)[0]
    else:
        sheet = from_text(text := decode(raw, source), source, _separator(text))
    rows = [row for row in sheet.rows if not is_comment(row)]
    # Titles may stand above the header.
    rows = [*dropwhile(lambda row: not any(map(_names_a_setting, row.cells)), rows)]
    if len(rows) < 2:
        raise InputError(f"{source} gives no settings. {_FORMS}")
    columns = find_columns(Sheet(source, rows[1:], sheet.separator, rows[0].cells), ())[0]
    columns = [replace(column, role=_role(column)) for column in columns if any(column.cells)]
    # A column that is not understood may be an element that would then never be set.
    if unknown := [column.title for column in columns if column.role is None and column.name]:
        raise InputError(f"{source}: {listed(unknown)} is not understood. {_FORMS}")
    slots = [role(c).slot for c in columns if c.kind in (*ANGLES, "ket", "label")]
    if len(set(slots)) < len(slots):
        raise InputError(f"{source} has two columns for one thing. End their names in _a and _b.")
    return Table(source, sheet.separator, columns, [])


def _separator(text: str) -> str | None:
    """That of the header. The cells of kets, which hold no plain numbers, would not show it."""
    header = next((line for line in text.splitlines() if re.match(r"[^#]*ket", line, re.I)), "")
    return next((name for name, mark in SEPARATORS.items() if mark in header.strip()), None)


def _names_a_setting(name: str) -> bool:
    found = _role(Column(name, [], [], []))
    return found is not None and found.kind in (*ANGLES, "ket", "label")


def _role(column: Column) -> Role | None:
    if (arm := re.fullmatch(r"kets?(.*)", key(column.name))) and (
        label := role_of(f"label {arm[1]}")
    ):
        return replace(label, kind="ket")
    found = role_of(column.name, is_numeric=mostly(column, is_number))
    if found and found.kind in ("angle", "arm"):
        return replace(found, kind="polarizer" if mostly(column, is_number) else "label")
    return found


def _by_angles(table: Table) -> list[list[FileGoal]]:
    angles = read_angles(table, decimal_mark(table))
    if list(angles) == ["polarizer"]:
        return [list(row) for row in angles["polarizer"].tolist()]
    stacked = np.stack(list(angles.values()), axis=-1).tolist()
    return [[dict(zip(angles, arm, strict=True)) for arm in row] for row in stacked]


def _goals(table: Table, column: Column, row: int, handedness: Handedness) -> list[FileGoal]:
    cell = column.cells[row]
    if column.kind == "label":
        if not (found := letters(cell)) or "I" in found:
            cause = f"{shorten(cell)!r} is not a label. Give one letter for each arm, from HVDARL."
            raise table.error(column, row, cause)
        swapped = str.maketrans("RL", "LR") if handedness == "minus" else {}
        return [*found.translate(swapped)]
    try:
        # Such a name would make us open a file.
        rho = density_matrix("" if cell.lower().endswith(".npy") else cell, handedness)
    except InputError:
        rho = np.zeros(0, complex)
    if len(rho) != 2:
        cause = f'{shorten(cell)!r} is not a ket. Write it as 0.6H+0.8iV, or as "0.6,0.8j".'
        raise table.error(column, row, cause)
    return [np.linalg.eigh(rho)[1][:, -1]]
