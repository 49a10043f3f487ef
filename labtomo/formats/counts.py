"""The one entry for every kind of counts file."""

import csv
from dataclasses import replace

import numpy as np

from labtomo.data.build import from_labels
from labtomo.data.dataset import DataSet, Origin
from labtomo.formats.bench import BenchSpec
from labtomo.formats.text import FilePath, read_text
from labtomo.physics.states import Handedness


def read_counts(
    path: FilePath, *, handedness: Handedness = "plus", bench: BenchSpec | None = None
) -> DataSet:
    """The counts of a table with one projection or one basis per row."""
    if bench is not None:
        raise NotImplementedError
    header, *rows = filter(None, csv.reader(read_text(path).splitlines()))
    dark = [row for row in rows if row[0].lower() == "dark"]
    rows = [row for row in rows if row not in dark]

    def column(names: list[str], chosen: list[list[str]]) -> np.ndarray:
        return np.array([[float(row[header.index(n)]) for n in names] for row in chosen])

    counted = [name for name in header if name.startswith("c")]
    arms = [[arm + "0", arm + "1"] for arm in "ABCD" if arm + "0" in header]
    times = column(["time"], rows)[:, 0] if "time" in header else 1.0
    data = from_labels(
        [row[0] for row in rows], column(counted, rows), live_time_s=times, handedness=handedness
    )
    origin = Origin(source=str(path), handedness=handedness)
    data = replace(data, singles=tuple(column(a, rows) for a in arms) or None, origin=origin)
    if dark:
        seconds = column(["time"], dark).sum() if "time" in header else len(dark)
        data = replace(
            data,
            background=data.live_time_s[:, None] * column(counted, dark).sum(axis=0) / seconds,
            dark_rates_hz=tuple(column(a, dark).sum(axis=0) / seconds for a in arms) or None,
        )
    return data
