"""What each row of a table measured: from labels, or from explicit operators."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from labtomo.data.apparatus import Analyser
from labtomo.errors import InputError
from labtomo.formats.tables.cells import letters
from labtomo.formats.tables.layout import Column
from labtomo.formats.tables.numbers import read_numbers
from labtomo.formats.tables.table import Table, role
from labtomo.formats.text import shorten
from labtomo.physics.arrays import Complex
from labtomo.physics.states import BASES, PAULI, Handedness, ket, projector

_PORTS = BASES | {pair[n]: pair[n] + pair[1 - n] for pair in BASES.values() for n in (0, 1)}


@dataclass(frozen=True)
class Settings:
    """The fields of a data set that say what was measured."""

    labels: tuple[str, ...]
    effects: tuple[Complex, ...]
    analysers: tuple[Analyser, ...] | None = None


def ideal_effects(arm: list[str], ports: int, handedness: Handedness) -> Complex:
    """The projectors of an arm's letters and, at a second port, of their opposites."""
    known = {
        letter: projector(np.array([ket(port, handedness) for port in _PORTS[letter][:ports]]))
        for letter in set(arm)
    }
    return np.array([known[letter] for letter in arm])


def from_labels(table: Table, digits: int, handedness: Handedness) -> Settings:
    """Ideal projections or bases. `digits` is the number of qubits that the outcomes name."""
    columns = table.of("label")
    if not columns:
        raise InputError(
            f"{table.source} does not say what each row measured. Give it a column of projections "
            "(HV) or bases (ZX), or columns of angles (qwp_a, hwp_a or polarizer_a, ...); "
            '--columns "label=NAME" names one, and --labels lists the labels of the rows.'
        )
    labels = ["".join(row) for row in zip(*(_letters(table, c) for c in columns), strict=True)]
    for column in table.of("outcome"):
        labels = [_projection(table, column, n, label) for n, label in enumerate(labels)]
    if len(labels[0]) == 2 * digits and all(_names_ports(label) for label in labels):
        labels = [label[::2] for label in labels]
    if digits and len(labels[0]) != digits:
        raise table.error(
            columns[0],
            0,
            f"'{labels[0]}' does not have {_letter_count(digits)}, as the columns of counts call "
            "for. Give one letter per qubit.",
        )
    for index, label in enumerate(labels):
        if not digits and set(label) & set(BASES):
            raise table.error(
                columns[0],
                index,
                f"the basis {label} needs a count for each outcome, in columns such as c00, c01, "
                "c10 and c11. With one count per row, label it with a projection from HVDARL. "
                'For expectation values, give --columns "expectation=NUMBER".',
            )
    arms = [list(arm) for arm in zip(*labels, strict=True)]
    effects = [ideal_effects(arm, 2 if digits else 1, handedness) for arm in arms]
    for column in table.of("input"):
        inputs = _letters(table, column)
        if len(inputs[0]) > 1 or set(inputs) & set(BASES):
            raise table.error(column, 0, "an input state is one letter from HVDARL.")
        effects.insert(0, ideal_effects(inputs, 1, handedness).conj())
        labels = [f"{state}>{label}" for state, label in zip(inputs, labels, strict=True)]
    _check_repeats(table, labels)
    return Settings(tuple(labels), tuple(effects))


def from_operators(table: Table, mark: str) -> Settings:
    """Columns A0_i, A0_x, A0_y, A0_z, ...: each port's operator is (i + x X + y Y + z Z) / 2."""
    effects = []
    for columns in table.by_arm("operator"):
        columns.sort(key=lambda column: int(role(column).port))
        parts = [(int(role(column).port), role(column).outcome) for column in columns]
        if parts != [(port, part) for port in range(parts[-1][0] + 1) for part in "ixyz"]:
            raise InputError(
                f"{table.source} lacks a column that goes with {columns[0].title}: each port "
                "needs four, such as A0_i, A0_x, A0_y and A0_z."
            )
        vectors = read_numbers(table, columns, mark).reshape(len(columns[0].cells), -1, 4)
        negative = np.linalg.norm(vectors[..., 1:], axis=-1) > vectors[..., 0] * (1 + 1e-6)
        if negative.any():
            row, port = np.argwhere(negative)[0]
            cause = "the operator is not positive: i must be at least the length of (x, y, z)."
            raise table.error(columns[4 * port], row, cause)
        effects.append(np.einsum("spa,aij->spij", vectors, PAULI) / 2)
    names = table.of("label")
    numbered = [str(n + 1) for n in range(len(effects[0]))]
    return Settings(tuple(names[0].cells if names else numbered), tuple(effects))


def _letters(table: Table, column: Column) -> list[str]:
    # A dash stands for A only beside a plus that stands for D; otherwise it marks a gap.
    signed = any("+" in cell for cell in column.cells)
    found = [(letters(cell) or "") if signed or cell.strip("-") else "" for cell in column.cells]
    usual = Counter(map(len, filter(None, found))).most_common(1)
    for index, (cell, label) in enumerate(zip(column.cells, found, strict=True)):
        if not label:
            raise table.error(
                column,
                index,
                f"{f'{shorten(cell)!r} is not a label' if cell else 'the label is blank'}. Give "
                "one letter per qubit, from HVDARL or from ZXY; begin a note with #.",
            )
        if "I" in label:
            cause = (
                f"'{cell}' leaves a qubit unmeasured, so it has an expectation value and no "
                'outcomes. Give --columns "expectation=NUMBER".'
            )
            raise table.error(column, index, cause)
        if len(label) != usual[0][0]:
            cause = f"'{cell}' does not have {_letter_count(usual[0][0])} like the other labels."
            raise table.error(column, index, f"{cause} Give one letter per qubit.")
    return found


def _letter_count(number: int) -> str:
    return "1 letter" if number == 1 else f"{number} letters"


def _projection(table: Table, column: Column, index: int, basis: str) -> str:
    # A spreadsheet turns the outcome 01 into 1.
    bits = column.cells[index].zfill(len(basis))
    if not column.cells[index] or len(bits) != len(basis) or set(bits) - set("01"):
        raise table.error(column, index, "an outcome has one digit per qubit, 0 or 1, as in 01.")
    return "".join(_PORTS[letter][int(bit)] for letter, bit in zip(basis, bits, strict=True))


def _names_ports(label: str) -> bool:
    """Whether a label gives both ports of each arm, as in `H/V D/A`."""
    return label == "".join(_PORTS[letter] for letter in label[::2])


def _check_repeats(table: Table, labels: list[str]) -> None:
    tally = Counter(labels).most_common()
    if tally[0][1] != tally[-1][1]:
        table.warnings.append(
            f"{tally[0][0]} is in {tally[0][1]} rows and {tally[-1][0]} in {tally[-1][1]}. Every "
            "row was used as a measurement of its own; check that no label is mistyped."
        )
