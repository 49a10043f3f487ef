"""Any Python object that holds counts, as a sheet: a DataFrame, a mapping, a list or an array."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from labtomo.formats.arrays.table import from_arrays
from labtomo.formats.options import ReadOptions, refuse
from labtomo.formats.tables.cells import JOINT, letters
from labtomo.formats.tables.roles import role_of
from labtomo.formats.tables.sheet import Sheet, check_table_size, from_values

_FRAME_FACTS = ("handedness", "experiment", "simulated", "partial", "prepared", "corrections")


def holds_counts(value: object) -> bool:
    """Whether `from_object` can take the value."""
    is_sequence = isinstance(value, Sequence) and not isinstance(value, str | bytes)
    return is_sequence or isinstance(value, Mapping) or hasattr(value, "__array__")


def from_object(value: Any, source: str, options: ReadOptions) -> tuple[Sheet, list[str]]:
    """The sheet, with any warnings."""
    if hasattr(value, "to_pandas") and getattr(value, "ndim", 2) in (1, 2):
        value = value.to_pandas()
    sheet = _from_pandas(value, source) if hasattr(value, "iloc") else _from_rows(value, source)
    if sheet is None:
        return from_arrays(value, source, options)
    refuse(options, source, "one table", "array")
    return sheet, []


def _from_rows(value: object, source: str) -> Sheet | None:
    """`{"HH": 34749, ...}`, or a list with a mapping or with a list of cells for each row."""
    if isinstance(value, Mapping):
        is_plain = all(letters(str(key)) and _is_cell(cell) for key, cell in value.items())
        return from_values(value.items(), source) if value and is_plain else None
    if not isinstance(value, Sequence) or not value:
        return None
    if all(isinstance(row, Mapping) for row in value):
        names = list({name: None for row in value for name in row})
        check_table_size(len(value), len(names), len(value) * len(names), source)
        return from_values([names, *([row.get(name) for name in names] for row in value)], source)
    if all(isinstance(row, list | tuple) and all(map(_is_cell, row)) for row in value):
        has_text = any(isinstance(cell, str) for row in value for cell in row)
        if has_text or len(set(map(len, value))) > 1:
            return from_values(value, source)
    return None


def _is_cell(value: object) -> bool:
    return value is None or np.isscalar(value)


def _from_pandas(given: Any, source: str) -> Sheet:
    """Rows are numbered from 1. The index counts as columns, unless it only numbers the rows."""
    frame = given
    if given.ndim == 1:
        frame = given.to_frame(given.name if role_of(str(given.name)) else "counts")
    check_table_size(len(frame), len(frame.columns), frame.size, source)
    index = frame.index.to_frame()
    if frame.index.dtype.kind in "iu" and frame.index.name is None:
        index = index.iloc[:, :0]
    is_numbered = list(frame.columns) == list(range(frame.shape[1]))
    names = [name or "" for name in frame.index.names[: index.shape[1]]]
    names += ["" if is_numbered else name for name in frame.columns]
    cells = np.hstack([part.astype(object).where(part.notna(), None) for part in (index, frame)])
    # What `to_dataframe` knows of the counts is in `attrs`, and a table has it in columns.
    facts = {}
    if "handedness" in (attrs := given.attrs):
        facts = {
            name: attrs[name] for name in _FRAME_FACTS if attrs.get(name) and name not in names
        }
        facts = {name: True if fact == 1 else fact for name, fact in facts.items()}
        facts["warnings"] = JOINT.join(filter(None, (attrs.get("warnings"), attrs.get("losses"))))
    rows = ([*row, *facts.values()] for row in cells.tolist())
    return from_values([[*names, *facts], *rows], source, first=0)
