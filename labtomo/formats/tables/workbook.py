"""The sheet of an xlsx workbook that holds the counts."""

import io
import warnings

from labtomo.errors import InputError
from labtomo.formats.packed import damaged
from labtomo.formats.tables.cells import is_number, letters
from labtomo.formats.tables.sheet import Sheet, from_values, unwrapped
from labtomo.formats.text import shorten


def read_sheet(raw: bytes, source: str, name: str | None) -> tuple[Sheet, list[str]]:
    """The sheet called `name`, or else the only one that could hold counts, with any warnings."""
    sheets = _sheets(raw, source, name)
    filled = {title: sheet for title, sheet in sheets.items() if sheet.rows}
    likely = [title for title, sheet in filled.items() if _could_hold_counts(sheet)] or list(filled)
    if len(likely) > 1:
        raise InputError(
            f"{source} has several sheets that could hold the counts: {_listed(likely)}. "
            "Choose one with --sheet."
        )
    if not likely:
        return Sheet(source, []), []
    others = [title for title in filled if title != likely[0]]
    passed_over = f"The sheet {_listed(likely)} was read, and not {_listed(others)}."
    return filled[likely[0]], [passed_over] if others else []


def _sheets(raw: bytes, source: str, name: str | None) -> dict[str, Sheet]:
    from openpyxl import load_workbook

    try:
        # openpyxl warns about styles and extensions that it skips; none of them holds a value.
        with warnings.catch_warnings(action="ignore"):
            book = load_workbook(io.BytesIO(raw), read_only=True, data_only=True, keep_links=False)
            if name is None:
                pages = [page for page in book.worksheets if page.sheet_state == "visible"]
            else:
                pages = [p for p in book.worksheets if p.title.casefold() == name.casefold()]
                if not pages:
                    raise InputError(
                        f"{source} has no sheet '{name}'. Choose from: {_listed(book.sheetnames)}."
                    )
            sheets = {}
            for page in pages:
                page.reset_dimensions()
                where = f"{source}, sheet '{shorten(page.title)}'"
                sheets[page.title] = unwrapped(from_values(page.iter_rows(values_only=True), where))
            return sheets
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise.
        raise damaged(source, error) from None


def _could_hold_counts(sheet: Sheet) -> bool:
    def is_setting(cells: list[str]) -> bool:
        numbers = sum(map(is_number, cells))
        return numbers >= 3 or (numbers > 0 and any(map(letters, cells)))

    return any(is_setting(row.cells) for row in sheet.rows[:1000])


def _listed(titles: list[str]) -> str:
    return ", ".join(f"'{shorten(title)}'" for title in titles[:20])
