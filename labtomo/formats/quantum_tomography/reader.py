"""Recognising Quantum-Tomography's three kinds of data file, and finding their settings."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel

from labtomo.data.dataset import DataSet
from labtomo.errors import InputError, suggestion
from labtomo.formats.documents import parse_toml, validate
from labtomo.formats.options import ReadOptions
from labtomo.formats.quantum_tomography.assignments import (
    OWN_PREFIX,
    complex_number,
    parse_assignments,
)
from labtomo.formats.quantum_tomography.matrix import LAYOUTS, matrix_to_data, real_array
from labtomo.formats.quantum_tomography.records import records_to_matrix
from labtomo.formats.tables.cells import LARGEST_NUMBER, MARKS, number
from labtomo.formats.tables.sheet import Row, Sheet
from labtomo.formats.text import MEGABYTE, read_text, shorten
from labtomo.model.corrections import noted
from labtomo.physics.arrays import Complex
from labtomo.physics.states import Handedness

_ASSIGNED = re.compile(r"""\btomo_input[ \t]*=|\bconf[ \t]*(\[ *['"]\w+['"] *\]|\.\w+) *=""", re.I)
_SETTINGS = ("nqubits", "ndetectors", "crosstalk", "efficiency", "window", "doaccidentalcorrection")
# These steer Quantum-Tomography's own fit and say nothing about the measurement.
_OF_THE_FIT = (
    "dodriftcorrection", "bellstate", "getbellsettings", "doerrorestimation", "method", "beta",
    "rhostart", "startingmatrix", "ftol", "xtol", "gtol", "maxfev", "usederivative",
    "nmeasurementsperqubit", "intensitymap", "qubitdimension", "statedimension",
)  # fmt: skip


class _Marks(BaseModel):
    """What an export of labtomo adds to the format."""

    simulated: bool = False
    partial: bool = False
    handedness: Handedness | None = None
    corrections: tuple[str, ...] | None = None
    warnings: tuple[str, ...] = ()


def recognises_text(text: str) -> bool:
    return "=" in text and _ASSIGNED.search(text) is not None


def recognises_json(document: object) -> bool:
    return isinstance(document, dict) and bool({"measurement_states", "n_qubits"} & set(document))


def recognises_matrix(sheet: Sheet) -> bool:
    """Whether the rows have no header, one of the format's widths, and kets at their ends."""
    rows = _matrix_rows(sheet)[:100]
    width = max((len(row.cells) for row in rows), default=0)
    if width not in LAYOUTS:
        return False
    ends = [[_entry(row.cell(n)) for n in range(width)[-2 * LAYOUTS[width][0] :]] for row in rows]
    sizes = np.abs(np.array(ends, dtype=complex)).reshape(-1, 2)
    normalised = np.abs(np.hypot(*sizes.T) - 1) < 0.02
    return bool(np.mean(normalised | (sizes == 1).all(axis=1)) > 0.7)


def read_assignments(text: str, path: Path, options: ReadOptions) -> DataSet:
    values, warnings = parse_assignments(text, str(path))
    rows = values.get("tomo_input")
    if not isinstance(rows, list) or not rows:
        raise InputError(
            f"{path} has no data matrix, tomo_input. If it is a settings file, name the data file "
            "and give this one with --settings-file."
        )
    for index, row in enumerate(rows):
        if not isinstance(row, list) or not all(isinstance(entry, complex) for entry in row):
            raise InputError(f"{path}: row {index + 1} of tomo_input must be a list of numbers.")
        if len(row) != len(rows[0]):
            raise InputError(
                f"{path}: row {index + 1} of tomo_input has {len(row)} columns, but row 1 has "
                f"{len(rows[0])}. An entry is missing, and a blank is never read as zero."
            )
    return _assemble(np.array(rows, dtype=complex), values, warnings, path, options, ".txt")


def read_json(document: object, path: Path, options: ReadOptions) -> DataSet:
    return _assemble(*records_to_matrix(document, str(path)), path, options, ".toml")


def read_matrix(sheet: Sheet, path: Path, options: ReadOptions) -> DataSet:
    rows = _matrix_rows(sheet)
    width = max(len(row.cells) for row in rows)
    readings = [
        np.array([[_entry(row.cell(n), mark) for n in range(width)] for row in rows], dtype=complex)
        for mark in ([options["decimal"]] if options["decimal"] else MARKS)
    ]
    matrix = min(readings, key=lambda reading: np.isnan(reading).sum())
    if not np.isnan(readings).any() and (unsure := readings[0] != readings[-1]).any():
        at, column = np.argwhere(unsure)[0]
        raise InputError(
            f"{sheet.source}, row {rows[at].number}, column {column + 1}: the decimal mark of "
            f"'{rows[at].cell(column)}' is in doubt. Give --decimal point or --decimal comma."
        )
    if np.isnan(matrix).any():
        at, column = np.argwhere(np.isnan(matrix))[0]
        cell = rows[at].cell(column)
        cause = (
            f"'{shorten(cell)}' is not a plain number, such as 3708, 0.7071 or 0-0.7071i."
            if cell
            else "the cell is blank, and a blank is never read as zero. Fill it in."
        )
        raise InputError(f"{sheet.source}, row {rows[at].number}, column {column + 1}: {cause}")
    return _assemble(matrix, {}, [], path, options, ".txt")


def _entry(cell: str, mark: str | None = None) -> complex | None:
    if mark is None:
        return next((value for m in MARKS if (value := _entry(cell, m)) is not None), None)
    if (plain := number(cell, mark)) is not None:
        return plain if abs(plain) <= LARGEST_NUMBER else None
    # A spreadsheet keeps a complex number as text, with whichever mark it came with.
    return complex_number(cell.replace(",", ".")) if re.search("[ij]", cell) else None


def _matrix_rows(sheet: Sheet) -> list[Row]:
    """The rows without titles and notes, or none if the first of them is a header."""
    rows = [
        row
        for row in sheet.rows
        if not row.cells[0].startswith(("#", "%"))
        and (len(row.filled) > 3 or _entry(row.filled[0]) is not None)
    ]
    numbers = sum(_entry(cell) is not None for row in rows[:1] for cell in row.cells[:100])
    return rows if numbers >= 3 else []


def _assemble(
    matrix: Complex,
    values: dict[str, Any],
    warnings: list[str],
    path: Path,
    options: ReadOptions,
    suffix: str,
) -> DataSet:
    is_text = suffix == ".txt"
    complete = is_text and any(name.startswith("conf.") for name in values)
    conf = (
        Path(options["settings_file"])
        if options["settings_file"]
        else None
        if complete
        else _beside(path, suffix)
    )
    if conf is not None:
        settings, skipped = _read_conf(conf, options["encoding"])
        values, warnings = values | settings, warnings + skipped
        if not options["settings_file"]:
            warnings.append(f"The settings in {conf.name}, beside the data, were used.")
    elif not complete:
        warnings.append("No settings file was found beside the data. --settings-file names one.")
    for name in [name.removeprefix("conf.") for name in values if name.startswith("conf.")]:
        if name not in (*_SETTINGS, *_OF_THE_FIT):
            advice = suggestion(name, _SETTINGS)
            warnings.append(f"The setting '{shorten(name)}' is unknown and was not used. {advice}")
    own = {n.removeprefix(OWN_PREFIX): v for n, v in values.items() if n.startswith(OWN_PREFIX)}
    background = real_array(own, "background", str(path))
    if background is not None:
        values = values | {"conf.doaccidentalcorrection": "no", "conf.window": None}
    data = matrix_to_data(matrix, values, str(path), singles_known=bool(own) or not is_text)
    if background is not None:
        data = replace(data, background=background)
    marks = validate(_Marks, own, str(path))
    origin = replace(
        data.origin,
        simulated=marks.simulated,
        partial=marks.partial,
        handedness=marks.handedness or options["handedness"] or "plus",
        corrections=marks.corrections or data.origin.corrections,
        record={"settings_file": str(conf)} if conf else {},
    )
    return noted(replace(data, origin=origin), warnings=[*marks.warnings, *warnings])


def _beside(path: Path, suffix: str) -> Path | None:
    if not path.exists():  # The counts were given as an object.
        return None
    names = [re.sub("data", "conf", path.stem, flags=re.I), f"{path.stem}_conf", "conf"]
    # A text file with the data's own name is more likely a copy of it than its settings.
    files = [path.with_name(n + suffix) for n in names if n != path.stem or suffix == ".toml"]
    return next((file for file in files if file != path and file.is_file()), None)


def _read_conf(path: Path, encoding: str | None) -> tuple[dict[str, Any], list[str]]:
    text = read_text(path, encoding=encoding, most_bytes=MEGABYTE)
    if recognises_text(text):
        values, warnings = parse_assignments(text, str(path))
        return {name: v for name, v in values.items() if name.startswith("conf.")}, warnings
    return {
        f"conf.{name.lower().replace('_', '')}": value.lower() if isinstance(value, str) else value
        for name, value in parse_toml(text, str(path)).items()
    }, []
