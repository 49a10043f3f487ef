"""What each row of a table measured: from labels, plate angles or explicit operators."""

from collections import Counter
from dataclasses import dataclass, replace
from string import ascii_uppercase

import numpy as np

from labtomo.bench.optics import analyser, axes
from labtomo.bench.spec import ArmSpec, BenchSpec
from labtomo.data.apparatus import Analyser, Retarder
from labtomo.errors import InputError
from labtomo.formats.tables.cells import letters
from labtomo.formats.tables.columns import Table, role
from labtomo.formats.tables.layout import Column
from labtomo.formats.tables.numbers import read_numbers
from labtomo.formats.text import shorten
from labtomo.physics.arrays import Complex, Real
from labtomo.physics.states import BASES, PAULI, Handedness, ket, projector

_RETARDANCE = {"qwp": np.pi / 2, "hwp": np.pi}
_SAME_PROJECTION = 0.9
_PLATE_OF_KIND = {"quarter-wave": "qwp", "half-wave": "hwp"}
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
            "(HV) or bases (ZX), or columns of plate angles (qwp_a, hwp_a, ...); --columns "
            '"label=NAME" names one.'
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
            f"'{labels[0]}' has {len(labels[0])} letters, but the columns of counts are those of "
            f"{digits} qubits. Give one letter per qubit.",
        )
    for index, label in enumerate(labels):
        if not digits and set(label) & set(BASES):
            raise table.error(
                columns[0],
                index,
                f"the basis {label} needs a count for each outcome, in columns such as c00, c01, "
                "c10 and c11. With one count per row, label it with a projection from HVDARL.",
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


def from_angles(
    table: Table, digits: int, mark: str, plates: str | None, bench: BenchSpec | None
) -> Settings:
    """A quarter- and a half-wave plate in each arm, before a splitter that transmits H."""
    quarters, halves = table.of("qwp"), table.of("hwp")
    if [role(c).arm for c in quarters] != [role(c).arm for c in halves] or table.of("input"):
        raise InputError(
            f"{table.source} must have one qwp and one hwp column for each arm, named alike, as "
            "in qwp_a, hwp_a, qwp_b, hwp_b, and no input column. --columns can name them."
        )
    angles = {"qwp": read_numbers(table, quarters, mark), "hwp": read_numbers(table, halves, mark)}
    both = np.stack(list(angles.values()), axis=-1)
    if 0 < np.abs(both).max() < 6.3 and not role(quarters[0]).scale:
        raise InputError(
            f"{table.source}: the angles in {quarters[0].title} and beside it are so small that "
            "they may be radians. End the name of each such column with (rad) or (deg)."
        )
    labels = tuple(" ".join(f"{q:g}/{h:g}" for q, h in row) for row in both)
    if bench is not None:
        if plates or len(bench.arms) != len(quarters):
            raise InputError(
                f"{table.source} has angles for {len(quarters)} arms. Give a bench file with as "
                "many arms, or --plates, but not both."
            )
        analysers = tuple(_mounted(arm, angles, n) for n, arm in enumerate(bench.arms))
    else:
        orders = {
            order: tuple(_ideal_plates(angles, n, order, digits) for n in range(len(quarters)))
            for order in ("qwp,hwp", "hwp,qwp")
        }
        analysers = orders[plates or _only_complete_order(table, orders)]
    return Settings(labels, tuple(a.effects(len(labels)) for a in analysers), analysers)


def compare_with_labels(
    table: Table, measured: Settings, digits: int, handedness: Handedness
) -> None:
    """Warn if the angles that were used make other projections than the table's labels name."""
    try:
        named = from_labels(replace(table, warnings=[]), digits, handedness)
    except InputError:
        return
    if len(named.effects) != len(measured.effects):
        return
    overlaps = [
        np.einsum("sij,sji->s", meant[:, 0], made[:, 0]).real / np.einsum("sii->s", made[:, 0]).real
        for meant, made in zip(named.effects, measured.effects, strict=True)
    ]
    if (wrong := np.flatnonzero(np.min(overlaps, axis=0) < _SAME_PROJECTION)).size:
        table.warnings.append(
            f"The labels contradict the plate angles in {len(wrong)} of {len(named.labels)} rows, "
            f"first at {named.labels[wrong[0]]}, and the angles were used. If they are mount "
            "readings, give a bench file with the plates' zeros, or leave out --plates and --bench "
            "to use the labels. Else check the plates' order and --handedness."
        )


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
        if len(label) != usual[0][0]:
            cause = f"'{cell}' does not have {usual[0][0]} letters like the other labels."
            raise table.error(column, index, f"{cause} Give one letter per qubit.")
    return found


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


def _ideal_plates(angles: dict[str, Real], arm: int, order: str, digits: int) -> Analyser:
    rows = len(angles["qwp"])
    plates = tuple(
        Retarder(plate, np.radians(angles[plate][:, arm]), np.full(rows, _RETARDANCE[plate]))
        for plate in order.split(",")
    )
    ports = np.eye(2)[: 2 if digits else 1]
    name, efficiency = ascii_uppercase[arm], np.ones(len(ports))
    return Analyser(name, plates, ports, 0.0, efficiency, 0 * efficiency, is_assumed=True)


def _only_complete_order(table: Table, orders: dict[str, tuple[Analyser, ...]]) -> str:
    def spans_a_qubit(arm: Analyser) -> bool:
        effects = arm.effects(len(arm.retarders[0].angle))
        return bool(np.linalg.matrix_rank(effects.reshape(-1, 4), rtol=0.05) == 4)

    complete = [order for order, arms in orders.items() if all(map(spans_a_qubit, arms))]
    if len(complete) != 1:
        raise InputError(
            f"{table.source} gives plate angles, and what they measure depends on which plate the "
            "light meets first. Give --plates qwp,hwp or --plates hwp,qwp, or a bench file."
        )
    table.warnings.append(
        f"Light was taken to meet the plates in the order {complete[0]}, since in the other "
        "order these angles would not determine a state. --plates states the order."
    )
    return complete[0]


def _mounted(arm: ArmSpec, angles: dict[str, Real], index: int) -> Analyser:
    plates = [_PLATE_OF_KIND.get(axis.element.kind, "") for axis in axes(arm)]
    if sorted(plates) != ["hwp", "qwp"]:
        raise InputError(
            f"The table gives plate angles, so arm {arm.name} of the bench needs one quarter-wave "
            "and one half-wave plate on rotators, and nothing else that moves."
        )
    positions = {a.name: angles[p][:, index] for a, p in zip(axes(arm), plates, strict=True)}
    return analyser(arm, positions, len(angles["qwp"]))
