"""The order of a table's settings and of its qubits, where the user must say what it is."""

import re
from collections.abc import Iterable
from dataclasses import replace
from itertools import product

from labtomo.errors import InputError
from labtomo.formats.tables.cells import has_numbers, pauli_or_letters
from labtomo.formats.tables.counted import flattened
from labtomo.formats.tables.layout import Column
from labtomo.formats.tables.roles import ANGLES, Role
from labtomo.formats.tables.table import Table, mostly, role
from labtomo.formats.text import shorten

_SETTINGS = ("label", "operator", "mean_photons", *ANGLES)
_MOST_QUBITS = 6


def with_given_labels(
    columns: list[Column], given: str | Iterable[str] | None, source: str
) -> list[Column]:
    """The columns with the labels of the option `labels`, which a bare array needs."""
    own = [column for column in columns if column.kind in _SETTINGS]
    bare = [c for c in columns if c.role is None and not c.name and mostly(c, has_numbers)]
    if given is None:
        numbers = [column for column in columns if column.kind == "counts"] or bare
        if not own and numbers and not any(column.name for column in columns if not column.role):
            raise _unlabelled(source, len(numbers[0].cells), len(numbers))
        return columns
    if own:
        raise InputError(
            f"{source} gives its settings in {own[0].title}, so --labels does not apply. Leave it "
            'out, or give --columns "ignore=NUMBER" for that column.'
        )
    height = len(columns[0].cells)
    items = _items(given, height, len(bare))
    are_letters = all(len(item) == 1 for item in items)
    are_bases = set("".join(items)) <= set("ZXY")
    repeats = range(1, _MOST_QUBITS + 1) if are_letters else [1]
    qubits = {len(items) ** n: n for n in reversed(repeats)}
    others = [column for column in columns if not any(column is c for c in bare)]
    if len(bare) > 1 and all(len(set(c.cells)) == 1 for c in others if c.kind != "ignore"):
        is_grid = (
            are_letters and height == len(bare) == len(items) and not (are_bases and height == 2)
        )
        if is_grid or len(items) == height * len(bare) or (height == 1 and len(bare) in qubits):
            columns = flattened(bare, others)
        elif are_bases and height not in qubits and len(bare) in qubits:
            columns = [*_transposed(bare), *(c.only([0] * len(bare)) for c in others)]
    first = columns[0]
    if len(first.cells) not in qubits:
        sizes = ", ".join(map(str, sorted(qubits)[:3])) + (", ..." if are_letters else "")
        raise InputError(
            f"{source} has {height} rows, but --labels names {sizes} settings. Give a label for "
            "each row, or the letters that every qubit runs through."
        )
    labels = list(map("".join, product(items, repeat=qubits[len(first.cells)])))
    places = ["the option labels"] * len(labels)
    return [*columns, Column("", labels, first.rows, places, Role("label"), chosen=True)]


def _unlabelled(source: str, height: int, width: int) -> InputError:
    """The question for numbers that nothing labels, with the answer that would suit their shape."""
    alphabets = ("XYZ",) if width in (2, 4, 8, 16) and height % 3 == 0 else ("HVDARL", "HVDR")
    size = height * width if height in (1, width) else height
    fits = [(a, n) for a in alphabets for n in range(1, 5) if len(a) ** n == size]
    alphabet, qubits = fits[0] if fits else ("HVDARL", 2)
    labels = list(map("".join, product(alphabet, repeat=qubits)))
    shown = labels if len(labels) < 7 else [*labels[: len(alphabet) + 1], "...", labels[-1]]
    last = "1" * qubits
    outcomes = f", each with the outcomes {'0' * qubits} to {last}" if alphabet == "XYZ" else ""
    return InputError(
        f"{source} has {height} by {width} numbers, and does not say what they measured. An order "
        f"is never guessed. If it is {', '.join(shown)}{outcomes}, give --labels {alphabet}; or "
        'list the labels, as in --labels "HH,HV,VV,VH". A grid needs its letters above and beside '
        "it, or this option."
    )


def in_qubit_order(table: Table, order: str | None) -> Table:
    """The table with the first qubit first in its labels and in its outcomes."""
    if order in (None, "as-written"):
        return table
    if table.of("operator", "mean_photons", *ANGLES) or len(table.of("label")) != 1:
        raise InputError(
            f"{table.source} has no single column of labels, so --qubit-order does not apply. "
            "--columns can say which column belongs to which arm."
        )
    qubits = max(len(pauli_or_letters(cell) or "") for cell in table.of("label")[0].cells)
    if order == "reversed-digits" and not (
        table.of("outcome") or any(role(column).outcome for column in table.columns)
    ):
        raise InputError(f"{table.source} has no outcomes whose digits could be reversed.")

    def turned(column: Column) -> Column:
        cells = column.cells
        if column.kind == "label" and order == "reversed":
            cells = [(pauli_or_letters(cell) or "")[::-1] or cell for cell in cells]
        elif column.kind == "outcome":
            cells = [cell.zfill(qubits)[::-1] if cell else cell for cell in cells]
        return replace(
            column, cells=cells, role=replace(role(column), outcome=role(column).outcome[::-1])
        )

    return replace(table, columns=list(map(turned, table.columns)))


def _items(given: str | Iterable[str], height: int, width: int) -> list[str]:
    """The labels, or else the letters of one qubit."""
    try:
        words = re.split(r"[\s,;]+", given.strip()) if isinstance(given, str) else list(given)
    except TypeError:
        words = [str(given)]
    items = [pauli_or_letters(str(word)) or "" for word in words]
    if not items or not all(items):
        raise InputError(
            f"--labels cannot use '{shorten(str(words[items.index('')])) if items else ''}'. Give "
            'labels such as "HH,HV,VV,VH", or the letters of one qubit, such as XYZ or HVDARL.'
        )
    is_one_basis = height == 1 and width == 2 ** len(items[0]) and set(items[0]) <= set("ZXY")
    return list(items[0]) if len(items) == 1 and not is_one_basis else items


def _transposed(columns: list[Column]) -> list[Column]:
    places = [column.title for column in columns]
    return [
        Column("", [column.cells[at] for column in columns], [row] * len(columns), places)
        for at, row in enumerate(columns[0].rows)
    ]
