"""What each row of a table measured, from the angles of its waveplates and polarizers."""

from dataclasses import replace
from string import ascii_uppercase

import numpy as np

from labtomo.bench.elements import KINDS_BY_NAME
from labtomo.bench.optics import analyser, axes
from labtomo.bench.spec import ArmSpec, BenchSpec
from labtomo.data.apparatus import Analyser, Retarder
from labtomo.errors import InputError
from labtomo.formats.options import ReadOptions, refuse
from labtomo.formats.tables.numbers import read_numbers
from labtomo.formats.tables.roles import ANGLES
from labtomo.formats.tables.settings import Settings, from_labels
from labtomo.formats.tables.table import Table, role
from labtomo.physics.arrays import Real
from labtomo.physics.states import Handedness

#: The angles in degrees of each kind of element, shape (rows, arms).
Angles = dict[str, Real]

_RETARDANCE = {"qwp": np.pi / 2, "hwp": np.pi}
_SAME_PROJECTION = 0.9


def from_angles(table: Table, digits: int, mark: str, options: ReadOptions) -> Settings:
    """The same elements in each arm: plates before a splitter that transmits H, or a polarizer."""
    angles = read_angles(table, mark)
    stacked = np.stack(list(angles.values()), axis=-1)
    labels = tuple(" ".join("/".join(f"{a:zg}" for a in arm) for arm in row) for row in stacked)
    if (bench := options["bench"]) is not None:
        analysers = _mounted(table, angles, bench, options["plates"])
    elif "qwp" in angles and "hwp" in angles:
        last = ["polarizer"] if "polarizer" in angles else []
        orders = {
            order: _ideal(angles, [*order.split(","), *last], digits)
            for order in ("qwp,hwp", "hwp,qwp")
        }
        analysers = orders[options["plates"] or _only_complete_order(table, orders)]
    else:
        refuse(options, table.source, "a table without two plates in an arm", "plates")
        analysers = _ideal(angles, list(angles), digits)
    return Settings(labels, tuple(a.effects(len(labels)) for a in analysers), analysers)


def compare_with_labels(
    table: Table, measured: Settings, digits: int, handedness: Handedness
) -> None:
    """Say that the labels were passed over, and whether the angles make other projections."""
    if not table.of("label"):
        return
    passed_over = f"The angles were used, and not the labels in {table.of('label')[0].title}."
    try:
        named = from_labels(replace(table, warnings=[]), digits, handedness)
    except InputError:
        named = None
    if named is None or len(named.effects) != len(measured.effects):
        table.warnings.append(passed_over)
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
    else:
        table.warnings.append(f"{passed_over} They name the same projections.")


def read_angles(table: Table, mark: str) -> Angles:
    kinds = {kind: columns for kind in ANGLES if (columns := table.of(kind))}
    arms = {tuple(role(column).arm for column in columns) for columns in kinds.values()}
    if len(arms) > 1 or table.of("input"):
        raise InputError(
            f"{table.source} must have the same columns of angles for each arm, named alike, as "
            "in qwp_a, hwp_a, qwp_b, hwp_b, and no input column. --columns can name them."
        )
    angles = {kind: read_numbers(table, columns, mark) for kind, columns in kinds.items()}
    first = next(iter(kinds.values()))[0]
    if 0 < np.abs(list(angles.values())).max() < 6.3 and not role(first).scale:
        raise InputError(
            f"{table.source}: the angles in {first.title} and beside it are so small that "
            "they may be radians. End the name of each such column with (rad) or (deg)."
        )
    return angles


def _ideal(angles: Angles, order: list[str], digits: int) -> tuple[Analyser, ...]:
    def element(kind: str, degrees: Real) -> Retarder:
        angle = np.radians(degrees)
        if kind == "polarizer":
            return Retarder.polarizer(kind, angle)
        return Retarder(kind, angle, np.full(len(angle), _RETARDANCE[kind]))

    ports = np.eye(2)[: 2 if digits else 1]
    return tuple(
        Analyser(
            name=name,
            retarders=tuple(element(kind, angles[kind][:, arm]) for kind in order),
            splitter=ports,
            splitter_sd=0.0,
            efficiency=np.ones(len(ports)),
            efficiency_sd=np.zeros(len(ports)),
            is_assumed=True,
        )
        for arm, name in enumerate(ascii_uppercase[: angles[order[0]].shape[1]])
    )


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


def _mounted(
    table: Table, angles: Angles, bench: BenchSpec, plates: str | None
) -> tuple[Analyser, ...]:
    rows, arms = next(iter(angles.values())).shape
    if plates or len(bench.arms) != arms:
        raise InputError(
            f"{table.source} has angles for {arms} arms. Give a bench file with as many arms, or "
            "--plates, but not both."
        )
    readings = {KINDS_BY_NAME[kind]: values for kind, values in angles.items()}

    def optics(index: int, arm: ArmSpec) -> Analyser:
        if sorted(axis.element.kind for axis in axes(arm)) != sorted(readings):
            raise InputError(
                f"The table gives angles, so arm {arm.name} of the bench needs one "
                f"{' and one '.join(readings)} element on a rotator, and nothing else that moves."
            )
        return analyser(arm, {a.name: readings[a.element.kind][:, index] for a in axes(arm)}, rows)

    return tuple(optics(index, arm) for index, arm in enumerate(bench.arms))
