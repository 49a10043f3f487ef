"""Rows of results or counts as CSV that a spreadsheet shows and never evaluates."""

import codecs
import csv
import io
import logging
from collections.abc import Iterable, Mapping
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from labtomo.data.dataset import DataSet
from labtomo.files import append, is_held, new_file, unused_name, write_file
from labtomo.formats.tables.cells import JOINT, spreadsheet_safe
from labtomo.formats.text import FilePath
from labtomo.inference.experiments.scans import logged_rates
from labtomo.inference.result import Estimate

log = logging.getLogger(__name__)


def result_row(estimate: Estimate) -> dict[str, Any]:
    """A result as plain values for one row of a table; `_low` and `_high` bound 95 % intervals."""
    result = estimate.to_dict()
    about = ("source", "method", "simulated", "partial", "settings", "live_time_s", "handedness")
    row = {name: result[name] for name in (*about, "target")}
    row |= run_columns(estimate.data)
    for name, metric in estimate.metrics.items():
        low, high = metric.interval
        row |= {name: metric.value, f"{name}_std": metric.std}
        row |= {f"{name}_low": low, f"{name}_high": high}
    row |= result["fit"]
    budget = estimate.details.get("budget", {})
    row |= {f"budget_{name}": entry for name, entry in budget.items() if name != "parts"}
    return row | {name: JOINT.join(result[name]) for name in ("corrections", "warnings")}


def run_columns(data: DataSet) -> dict[str, Any]:
    """The sample, the time at which the run began, and its place in a series, where known."""
    about = data.origin.about
    point = about.pop("point") or {}
    return about | {
        "scanned": next(iter(point), None),
        "scanned_value": next(iter(point.values()), None),
    }


def write_rates(data: DataSet, path: Path) -> None:
    """A log as a new CSV file, with a row for each gate."""
    assert data.times_s is not None
    columns = {"elapsed_s": data.times_s.round(3), "gate_s": data.live_time_s}
    columns |= {f"{name}_{data.unit or 'hz'}": own for name, own in logged_rates(data).items()}
    known = {name: value for name, value in run_columns(data).items() if value is not None}
    about = known | {"simulated": data.origin.simulated}
    rows = zip(*columns.values(), strict=True)
    write_file(path, csv_bytes([dict(zip(columns, row, strict=True)) | about for row in rows]))


def csv_bytes(rows: list[dict[str, Any]]) -> bytes:
    """Rows as a CSV file whose columns are all their keys."""
    names = list({name: None for row in rows for name in row})
    text = io.StringIO()
    csv.writer(text).writerows([map(_cell, names), *(_cells(row, names) for row in rows)])
    # Without the mark, Excel takes UTF-8 for its local code page.
    return text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig")


def write_rows(rows: Iterable[Mapping[str, Any]], path: FilePath) -> Path:
    """Write rows to a new CSV file as they come, and return the file that has them all.

    The columns are all the keys of all the rows. Memory does not grow with the table, and the
    rows so far stay if the job is interrupted. Text is kept from being read as a formula.

    Rows wait while another program holds the file. If it still does at the end, the whole table
    goes into a file beside it.
    """
    table = _GrowingTable(Path(path))
    try:
        for row in rows:
            table.waiting.append(row)
            if not is_held(table.path):
                table.catch_up(table.path)
    finally:
        if table.waiting:
            table.finish()
    return table.path


class _GrowingTable:
    def __init__(self, path: Path) -> None:
        write_file(path, b"")
        self.path = path
        self.waiting: list[Mapping[str, Any]] = []
        self._names: list[str] = []

    def catch_up(self, target: Path) -> None:
        """Make `target` the table so far, with the rows that wait."""
        names = list(dict.fromkeys(chain(self._names, *self.waiting)))
        lines = b"".join(_line(_cells(row, names)) for row in self.waiting)
        if names == self._names and target == self.path:
            append(target, lines)
        else:
            with (
                new_file(target, replace=target == self.path) as new,
                self.path.open(encoding="utf-8-sig", newline="") as old,
            ):
                new.write(codecs.BOM_UTF8 + _line(map(_cell, names)))
                for cells in islice(csv.reader(old), 1, None):
                    new.write(_line(cells + [""] * (len(names) - len(cells))))
                new.write(lines)
        self.path, self._names, self.waiting = target, names, []

    def finish(self) -> None:
        target = self.path
        if is_held(target):
            target = unused_name(target)
            log.warning("Another program holds %s, so the whole table is in %s.", self.path, target)
        self.catch_up(target)


def _line(cells: Iterable[str]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerow(cells)
    return text.getvalue().encode()


def _cells(row: Mapping[str, Any], names: list[str]) -> list[str]:
    return [_cell(row.get(name)) for name in names]


def _cell(value: object) -> str:
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or isinstance(value, bool):
        return "" if value is None else str(value).lower()
    if isinstance(value, int | float):
        return repr(value).removesuffix(".0")
    # A file name can hold bytes that are not text, and a spreadsheet's cell has a limit.
    return spreadsheet_safe(str(value).encode("utf-8", "replace").decode()[:30_000])
