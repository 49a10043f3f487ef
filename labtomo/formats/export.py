"""Counts and results in formats that other programs read."""

from pathlib import Path

import numpy as np

from labtomo.data.dataset import DataSet
from labtomo.errors import InputError, suggestion
from labtomo.files import write_file
from labtomo.formats import snapshot
from labtomo.formats.quantum_tomography.writer import to_text
from labtomo.formats.results_table import csv_bytes, result_row
from labtomo.formats.tables.writer import to_rows
from labtomo.formats.text import FilePath
from labtomo.inference.result import Estimate

#: Each format with the file ending that selects it.
FORMATS = {"csv": ".csv", "json": ".json", "npz": ".npz", "quantum-tomography": ".txt"}


def export(source: DataSet | Estimate, path: FilePath, format: str | None = None) -> list[str]:
    """Write counts or a result to a new file, and return a sentence on each thing left out.

    Args:
        source: The counts, or a result. JSON and npz hold a result together with its counts, CSV
            holds the result alone, and Quantum-Tomography's format its counts alone.
        path: A file that does not exist yet.
        format: A name from `FORMATS`; by default the one that the file's ending selects.
    """
    chosen = _choose(Path(path), format)
    losses: list[str] = []
    if chosen in ("json", "npz"):
        content = snapshot.to_json(source) if chosen == "json" else snapshot.to_npz(source)
    elif chosen == "csv" and isinstance(source, Estimate):
        content = csv_bytes([result_row(source) | _matrix_cells(source)])
    elif chosen == "csv" and isinstance(source, DataSet):
        rows, losses = to_rows(source)
        content = csv_bytes(rows)
    elif isinstance(source, Estimate):
        content, losses = to_text(source.data)
        losses.append("Quantum-Tomography's format holds the counts, and not the result.")
    else:
        content, losses = to_text(source)
    write_file(Path(path), content)
    return losses


def _matrix_cells(estimate: Estimate) -> dict[str, float]:
    """Such as `rho_real_0_1`, for the element in row 0 and column 1."""
    cells = {}
    for name, matrix in {
        "rho": estimate.rho,
        "rho_std": estimate.rho_std,
        **estimate.matrices,
    }.items():
        # The thousands of entries of a photon-number detector would not fit in a row.
        if matrix is not None and matrix.size <= 4096:
            parts = ("real", "imag") if np.iscomplexobj(matrix) else ("real",)
            for part in parts:
                for index, value in np.ndenumerate(getattr(matrix, part)):
                    cells["_".join((name, part, *map(str, index)))] = float(value)
    return cells


def _choose(path: Path, format: str | None) -> str:
    by_ending = next((name for name, end in FORMATS.items() if end == path.suffix.lower()), None)
    if format is None and by_ending is None:
        raise InputError(
            f"The name {path} does not tell the format. End it with "
            f"{', '.join(FORMATS.values())}, or give the format: {', '.join(FORMATS)}."
        )
    chosen = (format or by_ending or "").lower()
    if chosen not in FORMATS:
        raise InputError(f"There is no export format '{format}'. {suggestion(chosen, FORMATS)}")
    if by_ending not in (None, chosen, "quantum-tomography"):
        raise InputError(f"A file in the format {chosen} should end with {FORMATS[chosen]}.")
    return chosen
