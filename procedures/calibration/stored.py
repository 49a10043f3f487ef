"""Calibrations that move nothing: from a vendor's table, and from stored tomograms."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from labtomo.bench.optics import plate_retardance_deg
from labtomo.bench.spec import BenchSpec
from labtomo.calibration.cell_curve import fit_table
from labtomo.calibration.findings import Finding
from labtomo.calibration.tomograms import fit_tomograms
from labtomo.data.dataset import DataSet
from labtomo.errors import InputError, suggestion
from labtomo.formats.cell_table import read_cell_table
from labtomo.formats.text import FilePath


def chosen_cell(spec: BenchSpec, element: str | None) -> str:
    cells = [name for name, found in spec.elements() if found.kind == "liquid-crystal"]
    if not cells:
        raise InputError("This bench has no liquid-crystal cell to give a curve to.")
    if element is None and len(cells) == 1:
        return cells[0]
    if element not in cells:
        raise InputError(f"Name the table's cell with --element. {suggestion('', cells)}")
    return element


def from_vendor_table(spec: BenchSpec, cell: str, path: FilePath, **options: Any) -> Finding:
    """A smooth curve for `cell` through a table, with the options of `read_cell_table`."""
    table = read_cell_table(path, spec.wavelength_nm, **options)
    finding = fit_table(cell, table.voltage_v, table.retardance_deg)
    return replace(finding, warnings=[*table.assumptions, *finding.warnings])


def from_tomograms(spec: BenchSpec, tomograms: Sequence[DataSet], equal_purity: bool) -> Finding:
    plates = {
        name: plate_retardance_deg(element)
        for name, element in spec.elements()
        if element.kind in ("quarter-wave", "half-wave")
    }
    return fit_tomograms(tomograms, plates, equal_purity=equal_purity)
