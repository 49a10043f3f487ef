"""A table whose columns have roles."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from labtomo.errors import InputError
from labtomo.formats.tables.cells import is_dark
from labtomo.formats.tables.layout import Column
from labtomo.formats.tables.roles import Role

IGNORED = Role("ignore")


@dataclass(frozen=True)
class Table:
    """Columns that each have a role, and the warnings gathered on the way.

    With a `unit`, the columns in the role of counts hold analogue readings.
    """

    source: str
    separator: str
    columns: list[Column]
    warnings: list[str]
    unit: str = ""

    def of(self, *kinds: str) -> list[Column]:
        """The columns of some kinds, in the order of their arms, ports and outcomes."""
        found = [column for column in self.columns if column.kind in kinds]
        return sorted(found, key=lambda column: role(column).slot)

    def by_arm(self, kind: str) -> list[list[Column]]:
        arms: dict[str, list[Column]] = {}
        for column in self.of(kind):
            arms.setdefault(role(column).arm, []).append(column)
        return list(arms.values())

    def only(self, rows: list[int]) -> "Table":
        return replace(self, columns=[column.only(rows) for column in self.columns])

    def error(self, column: Column, index: int, cause: str) -> InputError:
        return InputError(f"{self.source}, {column.where(index)}: {cause}")

    def understood(self) -> dict[str, str]:
        """What each column was taken for, by its title."""
        meanings = {column.title: role(column).meaning for column in self.columns}
        words = {"counts": f"readings in {self.unit}", "background": "dark reading"}
        for usual, own in words.items() if self.unit else ():
            meanings = {title: text.replace(usual, own) for title, text in meanings.items()}
        return meanings


def role(column: Column) -> Role:
    return column.role or IGNORED


def mostly(column: Column, test: Callable[[str], object]) -> bool:
    filled = [cell for cell in column.cells[:1000] if cell and not is_dark(cell)]
    return 2 * sum(1 for cell in filled if test(cell)) > len(filled)


def with_roles(columns: list[Column], some: list[Column], roles: list[Role]) -> list[Column]:
    """The columns, of which `some` have new `roles`."""
    new = {id(column): found for column, found in zip(some, roles, strict=True)}
    return [replace(column, role=new.get(id(column), column.role)) for column in columns]
