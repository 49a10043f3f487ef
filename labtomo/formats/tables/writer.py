"""A data set as the columns of a counts table that reads back."""

from itertools import product
from typing import Any

import numpy as np

from labtomo.data.dataset import DataSet
from labtomo.formats.results_table import run_columns
from labtomo.formats.tables.cells import JOINT, letters
from labtomo.formats.tables.roles import ARMS
from labtomo.formats.tables.settings import ideal_effects
from labtomo.formats.tables.shots import are_parities
from labtomo.inference.experiments.scans import scanned
from labtomo.model.corrections import DARK_READING
from labtomo.physics.arrays import Real
from labtomo.physics.metrics import stokes

Columns = dict[str, list[Any]]


def measured_columns(data: DataSet) -> Columns:
    """A list with a value per setting under each column's name."""
    if data.mean_photons is not None:
        clicks = _spread([f"n{n}" for n in range(data.counts.shape[1])], data.counts)
        return {"mean_photons": data.mean_photons.tolist(), **clicks, "time": [*data.live_time_s]}
    if are_parities(data):
        shots = data.counts.sum(axis=1)
        values = (data.counts[:, 0] - data.counts[:, 1]) / shots
        return {"pauli": list(data.labels), "expectation": values.tolist(), "shots": shots.tolist()}
    outcomes = _outcomes(data)
    ideal = _is_ideal(data)
    label = "setting" if not ideal else "projection" if outcomes == [""] else "basis"
    columns: Columns = {label: list(data.labels)}
    if data.analogue:
        columns |= _reading_columns(data, outcomes)
    else:
        names = [f"c{outcome}" if outcome else "counts" for outcome in outcomes]
        columns |= _spread(names, data.counts)
    columns["time"] = data.live_time_s.tolist()
    for names, singles in zip(_detectors(data), data.singles or (), strict=False):
        columns |= _spread(names, singles)
    background = None if data.analogue else data.background
    for name, table in (("background", background), ("weight", data.weights)):
        if table is not None and table.any():
            columns |= _spread([f"{name}_{outcome}".rstrip("_") for outcome in outcomes], table)
    for name, own in (
        ("heralds", data.heralds),
        ("elapsed_s", data.times_s),
        ("pass", data.passes),
    ):
        if own is not None:
            columns[name] = own.tolist()
    if not ideal and set(data.dims) == {2}:
        for arm, effects in zip(ARMS, data.effects, strict=False):
            names = [f"{arm}{port}_{part}" for port in range(effects.shape[1]) for part in "ixyz"]
            columns |= _spread(names, stokes(effects).reshape(data.settings, -1))
    return columns


def to_rows(data: DataSet) -> tuple[list[dict[str, Any]], list[str]]:
    """The rows of a CSV export, and a sentence on each thing that they cannot hold."""
    columns = measured_columns(data)
    rows = [
        dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)
    ]
    if (data.singles and data.dark_rates_hz) or data.herald_dark_rate_hz:
        rows.append(_dark_row(data, list(columns)))
    origin, lost = data.origin, [f"Exported as CSV. {loss}" for loss in losses(data)]
    facts = {
        "simulated": origin.simulated,
        "partial": origin.partial,
        "handedness": origin.handedness == "minus" and "minus",
        "experiment": data.experiment not in ("state", "photon-number") and data.experiment,
        "prepared": data.prepared,
    }
    about = {name: value for name, value in run_columns(data).items() if value is not None}
    for row in rows:
        row |= {name: value for name, value in facts.items() if value} | about
    notes = {"corrections": origin.corrections, "warnings": (*origin.warnings, *lost)}
    rows[0] |= {name: JOINT.join(texts) for name, texts in notes.items() if texts}
    return rows, lost


def _reading_columns(data: DataSet, outcomes: list[str]) -> Columns:
    assert data.analogue
    has_dark = DARK_READING in data.origin.corrections or data.background.any()
    tables = {"reading": data.counts, **({"dark": data.background} if has_dark else {})}
    columns: Columns = {}
    for kind, values in (tables | dict(data.analogue.arrays())).items():
        unit = "" if kind == "samples" else f" ({data.unit})"
        columns |= _spread([f"{kind}_{outcome}".rstrip("_") + unit for outcome in outcomes], values)
    return columns


def _outcomes(data: DataSet) -> list[str]:
    """A binary name for each outcome: a digit per arm where no arm has more than two ports."""
    count = data.counts.shape[1]
    if max(data.ports) > 2:
        return [f"{n:0{(count - 1).bit_length()}b}" for n in range(count)]
    return ["".join(map(str, p)) for p in product(*map(range, data.ports))] if count > 1 else [""]


def _detectors(data: DataSet) -> list[list[str]]:
    return [
        [f"singles_{arm}"] if ports == 1 else [f"{arm}{port}" for port in range(ports)]
        for arm, ports in zip(ARMS, data.ports, strict=False)
    ]


def _spread(names: list[str], values: Real) -> Columns:
    return dict(zip(names, values.T.tolist(), strict=True))


def _is_ideal(data: DataSet) -> bool:
    """Whether the labels alone give the operators."""
    arms, ports = len(data.dims), data.ports[0]
    if set(data.dims) != {2} or set(data.ports) not in ({1}, {2}):
        return False
    if any(letters(label) != label or len(label) != arms for label in data.labels):
        return False
    if ports == 1 and set("".join(data.labels)) & set("ZXY"):
        return False
    return all(
        np.abs(ideal_effects(list(arm), ports, data.origin.handedness) - effects).max() < 1e-13
        for arm, effects in zip(zip(*data.labels, strict=True), data.effects, strict=True)
    )


def _dark_row(data: DataSet, names: list[str]) -> dict[str, Any]:
    """Dark rates as the singles of one second. Dark coincidences are in the background already."""
    row: dict[str, Any] = dict.fromkeys(names, 0) | {names[0]: "Dark", "time": 1}
    known = data.singles and data.dark_rates_hz
    for detectors, rates in zip(_detectors(data), known or (), strict=False):
        row |= zip(detectors, rates.tolist(), strict=True)
    return row | ({} if data.heralds is None else {"heralds": data.herald_dark_rate_hz})


def losses(data: DataSet) -> list[str]:
    """A sentence on each thing that columns cannot hold."""
    lost = {
        "the tolerances of the optics, which widen the error bars": data.has_bench,
        "the rotations, without which the self-consistent fit cannot be repeated": (
            data.experiment == "self-consistent"
        ),
        "the scanned quantity, so it cannot be analysed again": any(
            scanned(data, quantity) for quantity in ("position_mm", "retardance_deg")
        ),
        "the crosstalk matrix, so an estimate from it will differ": (
            data.crosstalk is not None and not are_parities(data)
        ),
        "operators of arms that are not qubits, so it cannot be analysed again": (
            set(data.dims) != {2} and data.mean_photons is None
        ),
    }
    return [
        f"It has no place for {what}; JSON and npz do." for what, is_lost in lost.items() if is_lost
    ]
