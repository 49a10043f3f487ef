"""The numbers of a table, under the one decimal mark that fits them all."""

import numpy as np

from labtomo.formats.tables.cells import LARGEST_NUMBER, MARKS, number
from labtomo.formats.tables.layout import Column
from labtomo.formats.tables.roles import ANGLES, COUNTED
from labtomo.formats.tables.table import Table, role
from labtomo.formats.text import shorten
from labtomo.physics.arrays import Real

_SIGNED = (*ANGLES, "operator", "expectation")
_NUMERIC: tuple[str, ...] = (
    *COUNTED,
    *_SIGNED,
    "time",
    "weight",
    "mean_photons",
    "elapsed",
    "pass",
    "error",
)
_NUMERIC += ("scatter", "samples", "dark_error")
_UNITS_IN_CELLS = {"time": ("s", "sec")} | dict.fromkeys(ANGLES, ("deg", "°"))


def decimal_mark(table: Table, *more_kinds: str) -> str:
    """The mark that the cells call for. Where `1.234` could be either, the user must say."""
    evidence: dict[str, tuple[Column, int]] = {}
    doubt = None
    for column in table.of(*_NUMERIC, *more_kinds):
        for index, cell in enumerate(column.cells):
            if "." not in cell and "," not in cell:
                continue
            point, comma = (number(cell, mark, _units(column)) for mark in MARKS)
            if (point is None) != (comma is None):
                evidence.setdefault("comma" if point is None else "point", (column, index))
            # Nobody groups the digits of a time or an angle with points, outside the regions
            # that separate cells with semicolons.
            elif point != comma and (
                (column.kind in (*COUNTED, "shots") and not table.unit)
                or "," in cell
                or table.separator == ";"
            ):
                doubt = doubt or (column, index)
    if len(evidence) == 2:
        (column, index), (other, at) = evidence["comma"], evidence["point"]
        raise table.error(
            column,
            index,
            f"'{column.cells[index]}' calls for a decimal comma, but '{other.cells[at]}' in "
            f"{other.where(at)} for a decimal point. Use one of them throughout.",
        )
    if doubt and not evidence:
        column, index = doubt
        if _grouped_by_commas(table):
            table.warnings.append(
                f"The comma in {column.cells[index]} was read as grouping digits."
            )
            return "point"
        point, comma = (number(column.cells[index], mark, _units(column)) for mark in MARKS)
        raise table.error(
            column,
            index,
            f"'{column.cells[index]}' is {point:g} if the decimal mark is a point, and {comma:g} "
            "if it is a comma. Give --decimal point or --decimal comma.",
        )
    return next(iter(evidence), "point")


def read_numbers(table: Table, columns: list[Column], mark: str) -> Real:
    """The values in seconds, degrees and hertz where the header has a unit, (rows, columns)."""
    return np.stack([_column(table, column, mark) for column in columns], axis=1)


def _grouped_by_commas(table: Table) -> bool:
    """Whether commas part the cells, and only counts have any, and a small count has none."""
    cells = [cell for column in table.of("counts") for cell in column.cells]
    others = [c for c in table.of(*_NUMERIC) if c.kind not in COUNTED or role(c).scale]
    return (
        table.separator == ","
        and not table.unit
        and any(cell.isdigit() and 0 < len(cell.lstrip("0")) < 4 for cell in cells)
        and not any("." in cell for cell in cells)
        and not any("," in cell for column in others for cell in column.cells)
    )


def _units(column: Column) -> tuple[str, ...]:
    return _UNITS_IN_CELLS.get(role(column).kind, ()) if role(column).scale in (None, 1) else ()


def _column(table: Table, column: Column, mark: str) -> Real:
    units = _units(column)
    values = np.array([number(cell, mark, units) for cell in column.cells], dtype=float)
    is_reading = table.unit and column.kind in ("counts", "background")
    lowest = -LARGEST_NUMBER if column.kind in _SIGNED or is_reading else 0
    bad = ~((values >= lowest) & (values <= LARGEST_NUMBER))
    if column.kind == "time":
        bad |= values < 1 / LARGEST_NUMBER
    if bad.any():
        index = int(bad.argmax())
        raise table.error(column, index, _fault(column, column.cells[index], values[index], mark))
    return np.asarray(values * (role(column).scale or 1.0))


def _fault(column: Column, cell: str, value: float, mark: str) -> str:
    if not cell:
        return (
            "the cell is blank, and a blank is never read as zero. Fill it in, or delete the row "
            "if that setting was not measured."
        )
    if np.isnan(value):
        written = f" with a decimal {mark}" if {".", ","} & set(cell) else ""
        return (
            f"'{shorten(cell)}' is not a number{written}. Correct it, or delete the row if that "
            "setting was not measured."
        )
    if abs(value) > LARGEST_NUMBER:
        return f"{cell} is beyond the limit of {LARGEST_NUMBER:g}. Correct it."
    if column.kind == "time":
        return (
            f"a counting time cannot be {cell}. Delete the row if it was not measured; if the "
            'column holds clock readings, give --columns "ignore=NAME".'
        )
    if column.kind == "counts":
        return (
            f"a count cannot be {cell}. Give the raw counts, and put what was subtracted from "
            "them in a column called background."
        )
    return f"the {column.kind} cannot be {cell}, which is negative. Correct it."
