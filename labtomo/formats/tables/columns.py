"""Which column holds what: from the user's word, the header and the cells, in that order."""

import re
from collections.abc import Callable
from dataclasses import replace

from labtomo.errors import InputError
from labtomo.formats.options import ReadOptions
from labtomo.formats.tables import rows
from labtomo.formats.tables.cells import has_numbers, is_number, letters
from labtomo.formats.tables.counted import from_grid, with_counts
from labtomo.formats.tables.layout import Column, find_columns
from labtomo.formats.tables.order import in_qubit_order, with_given_labels
from labtomo.formats.tables.reading_roles import reading_role
from labtomo.formats.tables.readings import with_readings
from labtomo.formats.tables.roles import (
    ABOUT,
    ANGLES,
    VAGUE,
    Role,
    key,
    parse_columns,
    role_of,
    scale_of,
)
from labtomo.formats.tables.sheet import Sheet
from labtomo.formats.tables.table import IGNORED, Table, mostly, role
from labtomo.formats.text import listed

_AZIMUTH = re.compile(r"phi|\u03c6|azimuth|ellipticity|chi|\u03c7")
_VAGUE_TIMES = ("time", "t", "times", "ts")


def read_table(sheet: Sheet, options: ReadOptions) -> Table:
    """The table in a sheet, with one setting in each row."""
    source, renames = sheet.source, parse_columns(options["columns"], reading_role)
    columns, warnings = find_columns(sheet, [own for _, own in renames])
    columns = _named(columns, renames, source)
    columns = [c for c in columns if c.role or letters(c.name) or any(c.cells)]
    if not columns:
        raise InputError(f"{source} holds only blanks.")
    columns = _with_labels(columns, warnings, source)
    columns = _with_polarizers(columns, warnings, source)
    columns = from_grid(columns, warnings, source) or columns
    columns = with_given_labels(columns, options["labels"], source)
    columns, unit = with_readings(columns, options["readings_in"], source)
    columns = with_counts(columns, warnings, source, are_readings=bool(unit))
    columns = _without_rivals(_without_index(columns), source)
    if unknown := [column.title for column in columns if column.role is None]:
        warnings.append(
            f"Not used: {listed(unknown, 200)}. If that matters, give it a role with --columns, "
            'as in "time=NAME" or "weight=NAME"; "ignore=NAME" ends this warning.'
        )
    used = [column for column in columns if role(column).kind != "ignore"]
    table = Table(source, sheet.separator, used, warnings, unit)
    if renames:
        table = rows.without_foreign_rows(table, [c for c in columns if role(c).kind == "ignore"])
    table = rows.with_repeats_apart(rows.with_blocks_filled(table))
    return in_qubit_order(table, options["qubit_order"])


def _named(columns: list[Column], renames: list[tuple[str, str]], source: str) -> list[Column]:
    names = [column.name for column in columns] + [usual for usual, _ in renames]
    photons = any((found := role_of(name)) and found.kind == "mean_photons" for name in names)
    named = [replace(column, role=_own_role(column, photons)) for column in columns]
    keys = [key(column.name) for column in columns]
    if "t" in keys and "r" in keys and "h" not in keys:
        for port, letter in (("0", "t"), ("1", "r")):
            at = keys.index(letter)
            named[at] = replace(named[at], role=Role("counts", outcome=port))
    for usual, own in renames:
        at = _position(columns, own, source)
        given = _role(columns[at], usual, photons) or reading_role(usual) or IGNORED
        scale = given.scale or scale_of(columns[at].name, given.kind)
        named[at] = replace(columns[at], role=replace(given, scale=scale), chosen=True)
    # With three arms or more, C0 and C1 are singles and not the outcomes of one qubit.
    if any(len(role(column).outcome) > 1 and column.kind == "counts" for column in named):
        for at, column in enumerate(named):
            if column.kind == "counts" and len(port := role(column).outcome) == 1:
                named[at] = replace(column, role=Role("singles", "3", port, "", role(column).scale))
    # Counts A are the singles of an arm only beside the coincidences.
    kinds = {column.kind for column in named if mostly(column, has_numbers)}
    sides = [role(column).arm for column in named if column.kind == "side"]
    are_singles = (
        "counts" in kinds and not kinds & {"singles", "arm"} and len(set(sides)) == len(sides)
    )
    for at, column in enumerate(named):
        if column.kind == "side":
            singles = replace(role(column), kind="singles")
            named[at] = replace(column, role=singles if are_singles or column.chosen else None)
    return [replace(column, role=None) if _is_clock(column) else column for column in named]


def _role(column: Column, name: str, photons: bool) -> Role | None:
    found = role_of(name, photons)
    if found and found.kind == "label" and mostly(column, is_number):
        return role_of(name, is_numeric=True) or found
    return found


def _own_role(column: Column, photons: bool) -> Role | None:
    found = _role(column, column.name, photons)
    if found and found.kind in ABOUT:
        return found if len(set(column.cells)) == 1 else None
    if found and found.kind in VAGUE:
        # The counts can do without singles and shots, so a gap in these is no reason to stop.
        is_whole = found.kind not in ("side", "shots") or all(map(has_numbers, column.cells))
        return found if is_whole and mostly(column, has_numbers) else None
    return found


def _position(columns: list[Column], own: str, source: str) -> int:
    def stem(name: str) -> str:
        return key(re.sub(r"[(\[].*", "", name))

    spellings: tuple[Callable[[str], str], ...] = (str, key, stem)
    for spelling in spellings:
        found = [n for n, c in enumerate(columns) if c.name and spelling(c.name) == spelling(own)]
        if len(found) > 1:
            raise InputError(f"{source} has several columns called '{own}'. Give its number.")
        if found:
            return found[0]
    if re.fullmatch("[0-9]{1,4}", own) and 1 <= int(own) <= len(columns):
        return int(own) - 1
    names = listed(column.title.removeprefix("column ") for column in columns)
    raise InputError(f"{source} has no column '{own}', which --columns names. It has: {names}.")


def _is_clock(column: Column) -> bool:
    vague = column.kind == "time" and not column.chosen and key(column.name) in _VAGUE_TIMES
    return vague and all(re.search(r"\d:\d\d", cell) for cell in column.cells)


def _with_labels(columns: list[Column], warnings: list[str], source: str) -> list[Column]:
    """Find the label columns by what they hold; their names only choose among them."""
    if any(column.kind == "operator" for column in columns):
        return columns
    lettered = [c for c in columns if mostly(c, letters)]
    named = [c for c in columns if c.chosen and c.kind in ("label", "arm")]
    named = named or [c for c in lettered if c.kind == "label" and not role(c).arm][:2]
    named = named or [c for c in lettered if c.kind in ("label", "arm")]
    labels = named or [c for c in lettered if c.kind in (None, "singles", "counts")]
    if not labels and not any(column.kind in (*ANGLES, "angle") for column in columns):
        labels = [c for c in columns if c.kind == "label" and not mostly(c, is_number)]
    _refuse_two_tables(columns, labels, source)
    arms = [role(column).arm for column in labels]
    if len(labels) > 1 and (not all(arms) or len(set(arms)) < len(arms)):
        arms = [str(n) for n in range(len(labels))]
        if any(column.name for column in labels):
            warnings.append(
                f"The label in {labels[0].title} was taken for the first qubit. To change that, "
                'give --columns "label_a=NAME,label_b=NAME".'
            )
    arm_of = {id(column): arm for column, arm in zip(labels, arms, strict=True)}
    settled = []
    for column in columns:
        found = column.role
        if id(column) in arm_of:
            found = Role("label", arm_of[id(column)])
        elif column.kind == "arm" and mostly(column, is_number):
            found = replace(role(column), kind="singles")
        elif column.kind in ("label", "arm") or (
            column.kind == "input" and (not mostly(column, letters) or len(set(column.cells)) < 2)
        ):
            found = None
        if found is None and _is_index(column):
            found = IGNORED
        settled.append(replace(column, role=found))
    return settled


def _refuse_two_tables(columns: list[Column], labels: list[Column], source: str) -> None:
    """Two tables side by side repeat their header, and their labels are not those of one state."""
    names = [column.name for column in columns if column.name]
    is_repeated = [names.count(column.name) > 1 and not column.chosen for column in labels]
    if any(is_repeated[1:]) and 2 * len(set(names)) <= len(names):
        raise InputError(
            f"{source} has tables side by side, with labels in {labels[0].title} and in "
            f"{labels[1].title}. Choose one by the numbers of its columns, as in --columns "
            '"label=1,counts=2".'
        )


def _with_polarizers(columns: list[Column], warnings: list[str], source: str) -> list[Column]:
    """Take angles such as alpha for those of polarizers, unless other columns give the settings."""
    kinds = {column.kind for column in columns}
    is_settled = bool(kinds & {"label", "operator", "hwp", "polarizer", "mean_photons"})
    vague = [c for c in columns if c.kind == "angle" and not c.chosen and not is_settled]
    if vague:
        phases = [c for c in columns if c.role is None and _AZIMUTH.match(key(c.name))]
        if phases:
            raise InputError(
                f"{source}: {vague[0].title} and {phases[0].title} may be angles on the Bloch "
                "sphere, which are not read. Give labels or plate angles; or, if the first is the "
                'angle of a polarizer, --columns "polarizer_a=NAME".'
            )
        warnings.append(
            f"The angles in {' and '.join(column.title for column in vague)} were taken for those "
            "of linear polarizers, from horizontal. If they are those of half-wave plates, give "
            '--columns "hwp_a=NAME,hwp_b=NAME"; "polarizer_a=NAME,..." ends this warning.'
        )

    arms = {kind: {role(c).arm for c in columns if c.kind == kind} for kind in ANGLES}
    is_spare = "label" in kinds and not kinds & {"qwp", "hwp"}
    is_spare |= bool(arms["qwp"] and arms["hwp"] and arms["polarizer"] != arms["hwp"])

    def settled(column: Column) -> Column:
        if column.kind == "angle" and (column.chosen or not is_settled):
            return replace(column, role=replace(role(column), kind="polarizer"))
        if column.kind == "angle" or (column.kind == "polarizer" and is_spare):
            return replace(column, role=None)
        return column

    return list(map(settled, columns))


def _is_index(column: Column) -> bool:
    cells = column.cells
    return len(cells) > 3 and any(cells == [str(n + s) for n in range(len(cells))] for s in (0, 1))


def _without_index(columns: list[Column]) -> list[Column]:
    """pandas writes its index, in whatever order, as a first column that has no name."""
    first, *rest = columns
    is_index = all(cell.isdigit() for cell in first.cells) and any(c.name for c in rest)
    if is_index and first.role is None and not first.name:
        return [replace(first, role=IGNORED), *rest]
    return columns


def _without_rivals(columns: list[Column], source: str) -> list[Column]:
    """Keep one column of each role: the user's choice, or else the more specific name."""

    def merit(column: Column) -> tuple[bool, bool]:
        if column.kind == "time":
            return column.chosen, key(column.name) not in _VAGUE_TIMES
        return column.chosen, column.kind == "counts" and role(column).scale is None

    counts = [column for column in columns if column.kind == "counts"]
    by_outcome = any(role(c).outcome for c in [c for c in counts if c.chosen] or counts)
    best: dict[tuple[str, ...], Column] = {}
    for column in sorted(columns, key=merit, reverse=True):
        if role(column).kind == "ignore":
            continue
        if column.kind == "counts" and bool(role(column).outcome) != by_outcome:
            continue
        rival = best.setdefault(role(column).slot, column)
        if rival is not column and merit(rival) == merit(column) and column.kind != "shots":
            cure = 'Say which to leave out, with --columns "ignore=NUMBER".'
            if column.kind == "counts" and not role(column).outcome:
                cure = 'Choose one with --columns "counts=NUMBER".'
            raise InputError(
                f"{source}: {rival.title} and {column.title} both seem to hold the {column.kind}. "
                f"{cure}"
            )
    kept = {id(column) for column in best.values()}
    return [c if id(c) in kept or c.kind == "ignore" else replace(c, role=None) for c in columns]
