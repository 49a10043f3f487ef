"""Tables of analogue readings: which columns hold them, in what unit, and what goes with them."""

from dataclasses import replace

import numpy as np

from labtomo.data.analogue import check_unit, standard_error
from labtomo.data.build import as_readings
from labtomo.data.dataset import DataSet
from labtomo.errors import InputError
from labtomo.formats.options import ReadOptions, refuse
from labtomo.formats.tables.cells import has_numbers
from labtomo.formats.tables.layout import Column
from labtomo.formats.tables.numbers import read_numbers
from labtomo.formats.tables.reading_roles import (
    READING_KINDS,
    is_meters_unit,
    reading_role,
    unit_of,
)
from labtomo.formats.tables.roles import Role
from labtomo.formats.tables.table import Table, mostly, role
from labtomo.physics.arrays import Real

# A name such as sigma or background means something else beside counts.
_RECAST = (None, "error", "background", "singles")


def with_readings(columns: list[Column], unit: str | None, source: str) -> tuple[list[Column], str]:
    """The columns with readings in the role of counts, and their unit; for counts, no unit."""
    recast = [
        replace(c, role=found)
        if not c.chosen and c.kind in _RECAST and (found := _found_role(c))
        else c
        for c in columns
    ]
    readings = [c for c in recast if c.kind == "reading"]
    readings = [c for c in readings if c.chosen] or readings
    if not (unit or any(c.chosen for c in readings) or _are_surely_readings(readings, recast)):
        if chosen := [c for c in columns if c.kind in READING_KINDS]:
            raise InputError(
                f"{source}: {chosen[0].title} goes with analogue readings. Give --readings-in."
            )
        return columns, ""
    if any(c.chosen and c.kind == "counts" for c in recast):
        readings = []

    def settled(column: Column) -> Column:
        if any(column is reading for reading in readings):
            return replace(column, role=replace(role(column), kind="counts"))
        is_spare = column.kind == "reading" or (column.kind == "counts" and bool(readings))
        is_foreign = column.kind in ("heralds", "shots", "expectation", "mean_photons")
        return replace(column, role=None) if is_spare or is_foreign else column

    recast = list(map(settled, recast))
    return recast, _one_unit(recast, unit, source)


def from_readings(
    settings: DataSet, table: Table, dark: Table | None, mark: str, options: ReadOptions
) -> DataSet:
    """The `settings` with the readings of a table, and those of its `dark` rows."""
    refuse(
        options, table.source, "a table of analogue readings", "rates", "shots", "half_window_ps"
    )
    values = read_numbers(table, table.of("counts"), mark)
    scatter, samples = _scatter(table, mark)
    offset, dark_error = _beside(table, "background", mark), _beside(table, "dark_error", mark)
    if dark and offset is not None:
        raise InputError(
            f"{table.source} has both a dark row and {table.of('background')[0].title}. "
            "Leave one of them out."
        )
    if dark:
        offset, dark_error = _dark_reading(dark, mark)
    return as_readings(
        settings,
        values,
        table.unit,
        scatter=scatter,
        samples=samples,
        dark=offset,
        dark_error=dark_error,
    )


def _found_role(column: Column) -> Role | None:
    if not mostly(column, has_numbers):
        return None
    return reading_role(column.name)


def _are_surely_readings(readings: list[Column], columns: list[Column]) -> bool:
    """A pump power or a cell's voltage may stand beside counts, under whatever name."""
    others = [
        c for c in columns if c.kind in (None, "counts", "singles", "frequency", "expectation")
    ]
    return (
        bool(readings)
        and all(_names_a_unit(column) for column in readings)
        and len({role(column).outcome for column in readings}) == len(readings)
        and not any(mostly(column, has_numbers) for column in others)
    )


def _names_a_unit(column: Column) -> bool:
    unit = unit_of(column.name)
    return is_meters_unit(unit) or (bool(unit) and column.name.lower().startswith("reading"))


def _one_unit(columns: list[Column], given: str | None, source: str) -> str:
    kinds = ("counts", "background", "scatter", "error", "dark_error")
    named = {unit: c.title for c in columns if c.kind in kinds and (unit := unit_of(c.name))}
    units = named | ({check_unit(given): "--readings-in"} if given else {})
    if not units:
        raise InputError(
            f"{source} does not name the unit of its readings. Give it, as in --readings-in mW."
        )
    if len(units) > 1:
        (one, here), (other, there), *_ = units.items()
        raise InputError(
            f"{source}: {here} says {one}, but {there} says {other}. Give the readings, their "
            "scatter and the dark reading in one unit."
        )
    return check_unit(next(iter(units)))


def _beside(table: Table, kind: str, mark: str) -> Real | None:
    """One column for each column of readings, or one for them all."""
    if not (columns := table.of(kind)):
        return None
    outcomes, wanted = ([role(c).outcome for c in own] for own in (columns, table.of("counts")))
    if outcomes not in ([""], wanted):
        raise InputError(
            f"{table.source}: {columns[0].title} does not match the columns of readings. Give one "
            "for each, such as scatter_0 and scatter_1, or leave it out with "
            '--columns "ignore=NAME".'
        )
    return read_numbers(table, columns, mark)


def _scatter(table: Table, mark: str) -> tuple[Real | None, Real | None]:
    """A stated standard error is a scatter without samples."""
    if (errors := _beside(table, "error", mark)) is not None:
        return errors, None
    scatter, samples = _beside(table, "scatter", mark), _beside(table, "samples", mark)
    if samples is not None and samples.min() < 1:
        row, column = np.argwhere(samples < 1)[0]
        raise table.error(table.of("samples")[column], row, "a reading needs a sample or more.")
    if scatter is not None and not scatter.any():
        table.warnings.append(f"Not used: {table.of('scatter')[0].title}, which holds only zeros.")
        return None, None
    return scatter, None if scatter is None else samples


def _dark_reading(dark: Table, mark: str) -> tuple[Real, Real | None]:
    """The mean of the dark rows, and its standard error if they tell it."""
    values = read_numbers(dark, dark.of("counts"), mark)
    scatter, samples = _scatter(replace(dark, warnings=[]), mark)
    if scatter is None:
        return values.mean(axis=0), None
    errors = scatter if samples is None else standard_error(scatter, samples)
    return values.mean(axis=0), np.linalg.norm(errors, axis=0) / len(values)
