"""Which column holds what: from the user's word, the header and the cells, in that order."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

from labtomo.errors import InputError
from labtomo.formats.tables.cells import is_dark, is_number, letters
from labtomo.formats.tables.layout import Column, find_columns
from labtomo.formats.tables.roles import ANGLES, Role, key, parse_columns, role_of, scale_of
from labtomo.formats.tables.sheet import Sheet
from labtomo.formats.text import shorten

_IGNORED = Role("ignore")
_AZIMUTH = re.compile(r"phi|\u03c6|azimuth|ellipticity|chi|\u03c7")
_VAGUE_TIMES = ("time", "t", "times", "ts")


@dataclass(frozen=True)
class Table:
    """Columns that each have a role, and the warnings gathered on the way."""

    source: str
    separator: str
    columns: list[Column]
    warnings: list[str]

    def of(self, *kinds: str) -> list[Column]:
        """The columns of some kinds, in the order of their arms, ports and outcomes."""
        found = [column for column in self.columns if column.kind in kinds]
        return sorted(found, key=lambda column: role(column).slot)

    def by_arm(self, kind: str) -> list[list[Column]]:
        arms: dict[str, list[Column]] = {}
        for column in self.of(kind):
            arms.setdefault(role(column).arm, []).append(column)
        return list(arms.values())

    def error(self, column: Column, index: int, cause: str) -> InputError:
        return InputError(f"{self.source}, {column.where(index)}: {cause}")


def role(column: Column) -> Role:
    return column.role or _IGNORED


def read_table(sheet: Sheet, option: str | None) -> Table:
    """The table in a sheet. `option` is the `columns` option of `read_counts`."""
    renames = parse_columns(option)
    columns, warnings = find_columns(sheet, [own for _, own in renames])
    columns = _named(columns, renames, sheet.source)
    columns = [c for c in columns if c.role or letters(c.name) or any(c.cells)]
    columns = _with_labels(columns, warnings)
    columns = _with_polarizers(columns, warnings, sheet.source)
    columns = _grid(columns, warnings, sheet.source) or columns
    columns = _with_counts(columns, warnings, sheet.source)
    columns = _without_rivals(columns, sheet.source)
    if unknown := [column.title for column in columns if column.role is None]:
        warnings.append(
            f"Not used: {shorten(', '.join(unknown), 200)}. If that matters, give it a role with "
            '--columns, as in "time=NAME" or "weight=NAME"; "ignore=NAME" ends this warning.'
        )
    used = [column for column in columns if role(column).kind != "ignore"]
    return Table(sheet.source, sheet.separator, used, warnings)


def _named(columns: list[Column], renames: list[tuple[str, str]], source: str) -> list[Column]:
    names = [column.name for column in columns] + [usual for usual, _ in renames]
    photons = any((found := role_of(name)) and found.kind == "mean_photons" for name in names)
    named = [replace(column, role=_role(column, column.name, photons)) for column in columns]
    keys = [key(column.name) for column in columns]
    if "t" in keys and "r" in keys and "h" not in keys:
        for port, letter in (("0", "t"), ("1", "r")):
            at = keys.index(letter)
            named[at] = replace(named[at], role=Role("counts", outcome=port))
    for usual, own in renames:
        at = _position(columns, own, source)
        given = _role(columns[at], usual, photons) or _IGNORED
        scale = given.scale or scale_of(columns[at].name, given.kind)
        named[at] = replace(columns[at], role=replace(given, scale=scale), chosen=True)
    # With three arms or more, C0 and C1 are singles and not the outcomes of one qubit.
    if any(len(role(column).outcome) > 1 and column.kind == "counts" for column in named):
        for at, column in enumerate(named):
            if column.kind == "counts" and len(port := role(column).outcome) == 1:
                named[at] = replace(column, role=Role("singles", "3", port, "", role(column).scale))
    # Counts A are the singles of an arm only beside the coincidences.
    has_counts = any(column.kind == "counts" for column in named)
    for at, column in enumerate(named):
        if column.kind == "side":
            singles = replace(role(column), kind="singles")
            named[at] = replace(column, role=singles if has_counts or column.chosen else None)
    return [replace(column, role=None) if _is_clock(column) else column for column in named]


def _role(column: Column, name: str, photons: bool) -> Role | None:
    found = role_of(name, photons)
    if found and found.kind == "label" and _mostly(column, is_number):
        return role_of(name, is_numeric=True) or found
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
    names = ", ".join(column.title.removeprefix("column ") for column in columns[:40])
    raise InputError(f"{source} has no column '{own}', which --columns names. It has: {names}.")


def _is_clock(column: Column) -> bool:
    vague = column.kind == "time" and not column.chosen and key(column.name) in _VAGUE_TIMES
    return vague and all(re.search(r"\d:\d\d", cell) for cell in column.cells)


def _mostly(column: Column, test: Callable[[str], object]) -> bool:
    filled = [cell for cell in column.cells[:1000] if cell and not is_dark(cell)]
    return 2 * sum(1 for cell in filled if test(cell)) > len(filled)


def _with_labels(columns: list[Column], warnings: list[str]) -> list[Column]:
    """Find the label columns by what they hold; their names only choose among them."""
    if any(column.kind == "operator" for column in columns):
        return columns
    lettered = [c for c in columns if _mostly(c, letters)]
    named = [c for c in columns if c.chosen and c.kind in ("label", "arm")]
    named = named or [c for c in lettered if c.kind == "label" and not role(c).arm][:2]
    named = named or [c for c in lettered if c.kind in ("label", "arm")]
    labels = named or [c for c in lettered if c.kind in (None, "singles", "counts")]
    if not labels and not any(column.kind in (*ANGLES, "angle") for column in columns):
        labels = [c for c in columns if c.kind == "label" and not _mostly(c, is_number)]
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
        elif column.kind == "arm" and _mostly(column, is_number):
            found = replace(role(column), kind="singles")
        elif column.kind in ("label", "arm") or (
            column.kind == "input" and (not _mostly(column, letters) or len(set(column.cells)) < 2)
        ):
            found = None
        if found is None and _is_index(column):
            found = _IGNORED
        settled.append(replace(column, role=found))
    return settled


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

    def settled(column: Column) -> Column:
        if column.kind == "angle" and (column.chosen or not is_settled):
            return replace(column, role=replace(role(column), kind="polarizer"))
        is_beside_labels = column.kind == "polarizer" and "label" in kinds
        if column.kind == "angle" or (is_beside_labels and not kinds & {"qwp", "hwp"}):
            return replace(column, role=None)
        return column

    return list(map(settled, columns))


def _is_index(column: Column) -> bool:
    cells = column.cells
    return len(cells) > 3 and any(cells == [str(n + s) for n in range(len(cells))] for s in (0, 1))


def _grid(columns: list[Column], warnings: list[str], source: str) -> list[Column] | None:
    """One row per cell, for a table whose header holds projections."""
    labels = [column for column in columns if column.kind == "label"]
    inner = [c for c in columns if letters(c.name) and c.kind != "label" and not c.chosen]
    others = [c for c in columns if not any(c is column for column in inner)]
    ports_only = all(set(letters(column.name) or "") <= set("HV") for column in inner)
    by_basis = any(set(letters(c.cells[0]) or "H") <= set("ZXY") for c in labels)
    if len(inner) < 2 or any(column.kind == "counts" for column in others):
        return None
    if ports_only and (by_basis or any(column.kind in ANGLES for column in columns)):
        bits = [(letters(c.name) or "").translate(str.maketrans("HV", "01")) for c in inner]
        roles = [Role("counts", outcome=outcome) for outcome in bits]
        return others + [replace(c, role=r) for c, r in zip(inner, roles, strict=True)]
    if any(key(column.name) == "b" for column in others):
        return None
    if labels:
        warnings.append(
            "The rows of the grid were taken for the first qubit and its columns for the second. "
            "If it is the other way round, transpose the grid."
        )
    elif names := [c for c in others if c.role is None and len(set(c.cells)) > 1]:
        raise InputError(
            f"{source} has a projection per column, but {names[0].title} suggests that its rows "
            'differ in kind. If they are repeats of one state, give --columns "ignore=NUMBER".'
        )
    rows = [row for row in range(len(inner[0].cells)) for _ in inner]
    cells = [column.cells[row] for row in range(len(inner[0].cells)) for column in inner]
    repeats = len(inner[0].cells)
    counts = Column(
        "", cells, inner[0].only(rows).rows, [c.title for c in inner] * repeats, Role("counts")
    )
    heads = replace(counts, cells=[c.name for c in inner] * repeats, role=Role("label", "last"))
    return [*(column.only(rows) for column in others), heads, counts]


def _with_counts(columns: list[Column], warnings: list[str], source: str) -> list[Column]:
    """Find the counts where no header names them."""
    if any(column.kind in ("counts", "mean_photons") for column in columns):
        return columns
    labels = [column for column in columns if column.kind == "label"]
    label = "".join(letters(column.cells[0]) or "" for column in labels)
    spare = [c for c in columns if c.role is None and _mostly(c, is_number)]
    singles = [c for c in columns if c.kind == "singles"]
    if len(label) == 1 and len(singles) == 2 and len({role(c).arm for c in singles}) == 1:
        spare = sorted(singles, key=lambda column: role(column).port)
        roles = [Role("counts", outcome=str(n), scale=role(spare[n]).scale) for n in (0, 1)]
    elif len(spare) == 1:
        roles = [Role("counts", scale=scale_of(spare[0].name, "counts"))]
        if spare[0].name:
            warnings.append(f"The counts were taken from {spare[0].title}.")
    elif set(label) <= set("ZXY") and len(spare) == 2 ** len(label) and not spare[0].name:
        roles = [Role("counts", outcome=f"{n:0{len(label)}b}") for n in range(len(spare))]
    else:
        found = ", ".join(column.title for column in spare[:12])
        raise InputError(
            f"{source} does not say which column holds the counts"
            f"{'; there are numbers in ' + found if spare else ''}. Give the table a header such "
            "as projection,counts or basis,c00,c01,c10,c11, or name its columns, as in "
            '--columns "label=1,counts=4,time=2". A grid needs its letters above and beside it.'
        )
    role_by_id = {id(column): found for column, found in zip(spare, roles, strict=True)}
    return [replace(column, role=role_by_id.get(id(column), column.role)) for column in columns]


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
        if rival is not column and merit(rival) == merit(column):
            raise InputError(
                f"{source}: {rival.title} and {column.title} both seem to hold the {column.kind}. "
                'Say which to leave out, with --columns "ignore=NUMBER".'
            )
    kept = {id(column) for column in best.values()}
    return [c if id(c) in kept or c.kind == "ignore" else replace(c, role=None) for c in columns]
