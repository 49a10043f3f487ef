"""A vendor's table of a liquid-crystal cell: retardance against voltage, as text or xlsx."""

import re
from dataclasses import dataclass
from math import pi

import numpy as np

from labtomo.errors import InputError
from labtomo.formats import packed
from labtomo.formats.tables.cells import MARKS, is_number, number
from labtomo.formats.tables.sheet import Row, Sheet, from_text
from labtomo.formats.tables.workbook import read_sheet
from labtomo.formats.text import FilePath, decode, read_bytes, shorten
from labtomo.physics.arrays import Real

_FEWEST_ROWS, _MOST_ROWS = 8, 20_000
_HIGHEST_V = 100.0
_MOST_DEG = 36_000.0
_VOLTAGE = re.compile(r"volt|(?<![a-z])m?v(rms|pp)?(?![a-z])", re.IGNORECASE)
_MILLIVOLTS = re.compile(r"millivolt|(?<![a-z])mv", re.IGNORECASE)
_WAVELENGTH = re.compile(r"(?<![\d.,])(\d{3,4}(?:[.,]\d+)?)[ _]?nm", re.IGNORECASE)
_UNITS = {
    "nm": r"(?<![a-z])nm|nanomet",
    "waves": r"waves?(?![a-z])|λ|lambda",
    "deg": r"deg|°",
    "rad": r"(?<![a-z])rad",
}


@dataclass(frozen=True, eq=False)
class CellTable:
    """The table at the bench's wavelength, with a sentence for each thing that was assumed."""

    voltage_v: Real
    retardance_deg: Real
    assumptions: list[str]


def read_cell_table(
    path: FilePath,
    wavelength_nm: float | None,
    *,
    unit: str | None = None,
    columns: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> CellTable:
    """Read a table with a column of voltages and one or more of retardances.

    Args:
        path: A CSV, text or xlsx file.
        wavelength_nm: The bench's wavelength, which also chooses among several retardances.
        unit: nm, waves, deg or rad, where the heading of the retardances does not say.
        columns: The columns by name or number, as in "voltage=1,retardance=3".
        sheet: The name of a workbook's sheet.
        decimal: The decimal mark, "point" or "comma", where the numbers leave it in doubt.
        encoding: The code page of a text file.
    """
    source, raw = str(path), read_bytes(path)
    if raw.startswith(b"PK\x03\x04"):
        packed.members(raw, source)
        cells, assumptions = read_sheet(raw, source, sheet)
    else:
        cells, assumptions = from_text(decode(raw, source, encoding), source), []
    above, rows, places = _split(cells)
    headings = _headings(above, places)
    voltage, retardance = _chosen(
        source, headings, _named(source, headings, columns), wavelength_nm
    )
    volts, values = _numbers(source, rows, (voltage, retardance), decimal)

    if _MILLIVOLTS.search(headings[voltage]):
        volts = volts / 1000
    elif volts.max() > _HIGHEST_V:
        volts = volts / 1000
        assumptions.append(f"The voltages are beyond {_HIGHEST_V:g}, so they were read as mV.")
    if "vpp" in headings[voltage].lower():
        assumptions.append("The voltages are peak to peak. Check that the controller's are too.")
    title = " ".join(cell for row in above for cell in row.cells)
    measured_at = _wavelength(headings[retardance]) or _wavelength(title)
    unit = unit or _unit(source, headings[retardance])
    degrees = values * _degrees_per(unit, measured_at, wavelength_nm)
    if measured_at is None:
        assumptions.append("The table names no wavelength, so it was taken to be for the bench's.")
    elif wavelength_nm and abs(measured_at / wavelength_nm - 1) > 0.005:
        assumptions.append(
            f"The table is for {measured_at:g} nm and the bench at {wavelength_nm:g} nm. It was "
            "scaled without the crystal's dispersion, which can be 10 % of the retardance."
        )
    if not (0 <= volts.min() <= volts.max() <= _HIGHEST_V and np.abs(degrees).max() < _MOST_DEG):
        raise InputError(
            f"{source} runs from {volts.min():g} to {volts.max():g} V and up to "
            f"{np.abs(degrees).max():g} degrees, as no cell does. Check --columns and --unit."
        )
    if not _FEWEST_ROWS <= len(np.unique(volts.round(3))) <= len(volts) <= _MOST_ROWS:
        raise InputError(f"{source} must have {_FEWEST_ROWS} to {_MOST_ROWS:,} different voltages.")
    return CellTable(volts, degrees, assumptions)


def _split(sheet: Sheet) -> tuple[list[Row], list[Row], list[int]]:
    """The rows above the numbers, the rest, and the columns that hold numbers."""
    places = [[n for n, cell in enumerate(row.cells) if is_number(cell)] for row in sheet.rows]
    runs = (n for n in range(len(places) - 2) if all(len(p) >= 2 for p in places[n : n + 3]))
    if (first := next(runs, None)) is None:
        raise InputError(
            f"{sheet.source} has no columns of voltages and retardances. They must hold plain "
            "numbers, with the units in their headings."
        )
    start = first
    # Rows with a spoiled cell belong to the table, where they are refused, and not to its heading.
    while start > 1 and set(places[start - 1]) & set(places[first]):
        start -= 1
    return sheet.rows[:start], sheet.rows[start:], places[first]


def _headings(above: list[Row], places: list[int]) -> dict[int, str]:
    """The heading of each column of numbers. Units may have a row of their own."""
    rows = [row for row in above[-2:] if sum(bool(row.cell(place)) for place in places) >= 2]
    return {place: " ".join(row.cell(place) for row in rows).strip() for place in places}


def _named(source: str, headings: dict[int, str], columns: str | None) -> dict[str, int]:
    named = {}
    for entry in columns.split(",") if columns else ():
        role, _, name = (part.strip().casefold() for part in entry.partition("="))
        places = [p for p, text in headings.items() if name in (str(p + 1), text.casefold())]
        if role not in ("voltage", "retardance") or len(places) != 1:
            raise InputError(
                f"Cannot use '{shorten(entry)}'. Write --columns voltage=N,retardance=N; "
                f"{source} has {_listed(headings)}."
            )
        named[role] = places[0]
    return named


def _chosen(
    source: str, headings: dict[int, str], named: dict[str, int], wavelength_nm: float | None
) -> tuple[int, int]:
    voltages = [place for place, text in headings.items() if _VOLTAGE.search(text)]
    voltages = [named["voltage"]] if "voltage" in named else voltages
    if not voltages and len(headings) == 2:
        voltages = [min(headings.keys() - named.values())]
    others = [place for place in headings if place not in voltages]
    options = (
        [named["retardance"]] if "retardance" in named else [],
        [p for p in others if wavelength_nm and _wavelength(headings[p]) == wavelength_nm],
        [p for p in others if "retard" in headings[p].lower()],
        others,
    )
    retardances = next(filter(None, options), [])
    if not voltages or len(retardances) != 1:
        raise InputError(
            f"It is not clear which columns of {source} to read: it has {_listed(headings)}. "
            "Give --columns voltage=N,retardance=N."
        )
    # Tables for several wavelengths may repeat the voltages, to the left of each retardance.
    return max((p for p in voltages if p < retardances[0]), default=voltages[0]), retardances[0]


def _numbers(source: str, rows: list[Row], places: tuple[int, int], decimal: str | None) -> Real:
    """The two columns, shape (2, rows). A row with a number in neither is a remark."""
    rows = [row for row in rows if any(is_number(row.cell(place)) for place in places)]
    cells = [(row, row.cell(place)) for row in rows for place in places]
    readings = {
        mark: np.array([number(cell, mark) for _, cell in cells], dtype=float)
        for mark in ([decimal] if decimal else MARKS)
    }
    values = min(readings.values(), key=lambda values: int(np.isnan(values).sum()))
    if not np.isfinite(values).all():
        row, cell = cells[int(np.isfinite(values).argmin())]
        raise InputError(
            f"{source}, row {row.number}: '{shorten(cell)}' is not a number like the others. "
            "Correct it, or delete the row."
        )
    other = readings.get("comma", values)
    if (
        not np.isnan(other).any()
        and any("," in cell for _, cell in cells)
        and (other != values).any()
    ):
        raise InputError(
            f"The commas in {source} may be decimal marks or may group thousands. Give --decimal "
            "comma or --decimal point."
        )
    return values.reshape(-1, 2).T


def _wavelength(text: str) -> float | None:
    found = {float(digits.replace(",", ".")) for digits in _WAVELENGTH.findall(text)}
    return found.pop() if len(found) == 1 else None


def _unit(source: str, heading: str) -> str:
    rest = _WAVELENGTH.sub("", heading).lower()
    units = [unit for unit, pattern in _UNITS.items() if re.search(pattern, rest)]
    if len(units) != 1:
        raise InputError(
            f"{source} does not say in which unit its retardances are. Give --unit nm, waves, deg "
            "or rad."
        )
    return units[0]


def _degrees_per(unit: str, measured_at_nm: float | None, wavelength_nm: float | None) -> float:
    if unit != "nm":
        scale = measured_at_nm / wavelength_nm if measured_at_nm and wavelength_nm else 1.0
        return scale * {"waves": 360.0, "deg": 1.0, "rad": 180 / pi}[unit]
    if wavelength_nm is None:
        raise InputError("A retardance in nm needs a wavelength. Give the bench its wavelength_nm.")
    return 360 / wavelength_nm


def _listed(headings: dict[int, str]) -> str:
    return ", ".join(f"{p + 1} '{shorten(text)}'" for p, text in list(headings.items())[:12])
