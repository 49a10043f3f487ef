"""A mapping from each setting to its counts, such as Qiskit's counts by basis."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from labtomo.errors import InputError
from labtomo.formats.arrays.tree import BySetting, Unread, as_array
from labtomo.formats.checks import check_size
from labtomo.formats.options import ReadOptions
from labtomo.formats.tables.cells import pauli_or_letters
from labtomo.formats.tables.sheet import check_table_size
from labtomo.formats.text import shorten

#: The names of the columns, with "" for one that has none, and the rows.
Block = tuple[list[str], list[list[Any]]]


def setting_rows(entry: BySetting, source: str, options: ReadOptions, warnings: list[str]) -> Block:
    """The labels, and beside each its number, its list, its record or its counts by outcome."""
    mappings = [row for row in entry.rows.values() if isinstance(row, Mapping)]
    if len(mappings) < len(entry.rows):
        rows = [[label, *_values(label, row, source)] for label, row in entry.rows.items()]
        return ["label", *[""] * (max(map(len, rows)) - 1)], rows
    if any(_outcome(key, 1) is not None for row in mappings for key in row):
        return _by_outcome(entry, source, options, warnings)
    names = list({name: None for row in mappings for name in row})
    check_table_size(len(mappings), len(names), len(mappings) * len(names), source)
    rows = [[label, *(row.get(name) for name in names)] for label, row in entry.rows.items()]
    return ["label", *map(str, names)], rows


def _values(label: str, row: object, source: str) -> list[Any]:
    values = as_array(row)
    if isinstance(values, Unread):
        raise InputError(f"{source}: {shorten(label)} {values.reason}. Save the counts as CSV.")
    return list(np.ravel(values))


def _by_outcome(entry: BySetting, source: str, options: ReadOptions, warnings: list[str]) -> Block:
    """An outcome that is not listed did not occur."""
    qubits = len(pauli_or_letters(next(iter(entry.rows))) or "")
    check_size(len(entry.rows), [2] * qubits, [2] * qubits, source)
    rows = []
    for label, counts in entry.rows.items():
        found = {_outcome(key, qubits): value for key, value in counts.items()}
        digits = [f"{n:0{qubits}b}" for n in range(2**qubits)]
        if len(found) < len(counts) or not found.keys() <= set(digits):
            raise InputError(
                f"{source}: the outcomes of {shorten(label)} are {shorten(str(list(counts)), 80)}. "
                f"Give each outcome once, with one digit per letter, as in {digits[1]}."
            )
        rows.append([label, *(found.get(outcome, 0) for outcome in digits)])
    if qubits > 1 and not options["qubit_order"]:
        warnings.append(
            "The first letter of a basis and the first digit of an outcome were taken for the "
            "first qubit. Qiskit writes its qubit 0 last: give --qubit-order reversed if the "
            "bases are written so too, or reversed-digits if only the outcomes are; as-written "
            "ends this warning."
        )
    return ["label", *(f"c{outcome}" for outcome in digits)], rows


def _outcome(key: object, qubits: int) -> str | None:
    """The digits of an outcome that is written `01`, `0 1`, `0x1`, `(0, 1)` or as the number 1."""
    if isinstance(key, int | np.integer):
        return f"{key:0{qubits}b}"
    text = re.sub(r"[\s(),]", "", str(key)[:100])
    if re.fullmatch(r"0x[0-9a-fA-F]+|0b[01]+", text):
        return f"{int(text, 0):0{qubits}b}"
    return text if text.isdigit() else None
