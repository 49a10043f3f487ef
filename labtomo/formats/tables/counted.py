"""Which columns hold the counts, or the frequencies or expectation values that stand for them."""

from dataclasses import replace

from labtomo.errors import InputError
from labtomo.formats.tables.cells import MARKS, has_numbers, letters, number
from labtomo.formats.tables.layout import Column
from labtomo.formats.tables.roles import ANGLES, Role, key, scale_of
from labtomo.formats.tables.table import mostly, role, with_roles
from labtomo.formats.text import listed


def from_grid(columns: list[Column], warnings: list[str], source: str) -> list[Column] | None:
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
    *others, counts = flattened(inner, others)
    names_above = [column.name for column in inner] * len(inner[0].cells)
    return [*others, replace(counts, cells=names_above, role=Role("label", "last")), counts]


def flattened(inner: list[Column], others: list[Column]) -> list[Column]:
    """The `others` with a row for each cell of `inner`, and last those cells as the counts."""
    height = len(inner[0].cells)
    rows = [row for row in range(height) for _ in inner]
    cells = [column.cells[row] for row in range(height) for column in inner]
    places = [column.title for column in inner] * height
    counts = Column("", cells, inner[0].only(rows).rows, places, Role("counts"))
    return [*(column.only(rows) for column in others), counts]


def with_counts(
    columns: list[Column], warnings: list[str], source: str, *, are_readings: bool
) -> list[Column]:
    """Settle what was measured, also where no header names it."""
    if not are_readings and (expectations := _with_expectations(columns, warnings)):
        return expectations
    has_counts = any(column.kind in ("counts", "mean_photons") for column in columns)
    outcomes = {role(column).outcome for column in columns if column.kind == "frequency"}
    are_needed = not has_counts and (len(outcomes) > 1 or outcomes == {""})

    def settled(column: Column) -> Column:
        if column.kind == "frequency" and (column.chosen or are_needed):
            return replace(column, role=replace(role(column), kind="counts"))
        is_unused = column.kind in ("frequency", "expectation")
        is_unused |= column.kind == "error" and not are_readings
        return replace(column, role=None) if is_unused else column

    columns = list(map(settled, columns))
    if any(column.kind in ("counts", "mean_photons") for column in columns):
        return _with_lone_outcome(columns)
    return with_roles(columns, *_unnamed_counts(columns, warnings, source))


def _label(columns: list[Column]) -> str:
    """The letters of a typical row."""
    labels = [column for column in columns if column.kind == "label"]
    return "".join(next(filter(None, map(letters, column.cells)), "") for column in labels)


def _with_expectations(columns: list[Column], warnings: list[str]) -> list[Column] | None:
    """The columns if they are those of Pauli products and their expectation values."""
    label = _label(columns)
    by_outcome = [
        column
        for column in columns
        if column.kind == "outcome"
        or (column.kind in ("counts", "frequency") and role(column).outcome)
    ]
    named = [column for column in columns if column.kind == "expectation"]
    if any(column.chosen for column in named):
        return [replace(c, role=None) if c.kind == "counts" else c for c in columns]
    if not label or set(label) - set("IZXY") or by_outcome:
        return None
    if not named:
        # Numbers from 0 to 1 could as well be the frequencies of one outcome.
        named = [
            c for c in columns if c.kind in (None, "counts") and min(_fractions(c), default=0) < 0
        ]
        if len(named) != 1:
            return None
        warnings.append(f"The numbers in {named[0].title} were taken for expectation values.")
        columns = with_roles(columns, named, [Role("expectation")])
    return [replace(c, role=None) if c.kind in ("counts", "frequency") else c for c in columns]


def _fractions(column: Column) -> list[float]:
    """The numbers of a column if they all lie from -1 to 1, and else none."""
    found = [[number(cell, mark) for mark in MARKS] for cell in column.cells]
    small = [[v for v in values if v is not None and abs(v) <= 1] for values in found]
    return list(map(min, small)) if all(small) else []


def _with_lone_outcome(columns: list[Column]) -> list[Column]:
    """A single column such as TT counts the projection that each row names."""
    counts = [column for column in columns if column.kind == "counts"]
    label = _label(columns)
    if len(counts) != 1 or set(role(counts[0]).outcome) != {"0"} or set(label) & set("IZXY"):
        return columns
    if label and len(label) != len(role(counts[0]).outcome):
        return columns
    return with_roles(columns, counts, [replace(role(counts[0]), outcome="")])


def _unnamed_counts(
    columns: list[Column], warnings: list[str], source: str
) -> tuple[list[Column], list[Role]]:
    label = _label(columns)
    spare = [c for c in columns if c.role is None and mostly(c, has_numbers)]
    # Total counts are the shots only beside frequencies.
    if not spare or not all(map(_fractions, spare)):
        spare += [column for column in columns if column.kind == "shots"]
    nameless = [column for column in spare if not column.name]
    singles = [column for column in columns if column.kind == "singles"]
    if len(label) == 1 and len(singles) == 2 and len({role(c).arm for c in singles}) == 1:
        singles.sort(key=lambda column: role(column).port)
        return singles, [
            Role("counts", outcome=str(n), scale=role(singles[n]).scale) for n in (0, 1)
        ]
    if len(spare) == 1:
        if spare[0].name:
            warnings.append(f"The counts were taken from {spare[0].title}.")
        return spare, [Role("counts", scale=scale_of(spare[0].name, "counts"))]
    if label and set(label) <= set("ZXY") and len(nameless) == 2 ** len(label):
        outcomes = [f"{n:0{len(label)}b}" for n in range(len(nameless))]
        return nameless, [Role("counts", outcome=outcome) for outcome in outcomes]
    found = listed(column.title.removeprefix("column ") for column in spare)
    raise InputError(
        f"{source} does not say which column holds the counts"
        f"{'; there are numbers in the columns ' + found if spare else ''}. Give the table a "
        "header such as projection,counts or basis,c00,c01,c10,c11, or name its columns, as in "
        '--columns "label=1,counts=4,time=2". A grid needs its letters above and beside it. '
        'For analogue readings, give --columns "reading=4" and --readings-in.'
    )
