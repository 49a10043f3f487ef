"""Counts and results as pandas and xarray objects."""

from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from labtomo.data.dataset import DataSet
from labtomo.formats.tables.cells import JOINT
from labtomo.formats.tables.writer import losses, measured_columns
from labtomo.inference.result import Estimate

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_STATISTICS = ("value", "std", "low", "high")


def to_dataframe(source: DataSet | Estimate) -> "pd.DataFrame":
    """Counts with a row per setting, as in a CSV export, or a result with a row per metric.

    A metric has the columns value, std, low and high (the 95 % interval). `attrs` says where the
    numbers came from, and a column `simulated` marks those of a simulated table.
    """
    import pandas as pd

    if isinstance(source, DataSet):
        frame = pd.DataFrame(measured_columns(source))
    else:
        metrics = pd.Index(list(source.metrics), name="metric")
        frame = pd.DataFrame(_statistics(source), index=metrics, columns=_STATISTICS)
    frame.attrs = _attributes(source)
    if isinstance(source, DataSet):
        darks = ["It has no place for dark rates."] if source.dark_rates_hz else []
        lost = [f"Converted to a DataFrame. {loss}" for loss in (*losses(source), *darks)]
        frame.attrs |= {"prepared": int(source.prepared), "losses": JOINT.join(lost)}
    return frame.assign(simulated=True) if frame.attrs["simulated"] else frame


def to_xarray(source: DataSet | Estimate) -> "xr.Dataset":
    """Counts over (setting, outcome) with their operators, and for a result also `rho`.

    `rho` and `rho_std` are over (row, column), `draws` over (draw, row, column), `metrics` over
    (metric, figure) and the fitted counts, `expected`, over (setting, outcome).
    """
    import xarray as xr

    data = source if isinstance(source, DataSet) else source.data
    each, both, matrix = ("setting",), ("setting", "outcome"), ("row", "column")
    variables: dict[str, tuple[tuple[str, ...], Any]] = {
        **{name: (both, values) for name, values in _measured(data).items()},
        "weights": (both, data.weights),
        **{
            name: (each, getattr(data, name))
            for name in ("live_time_s", "times_s", "passes", "heralds", "mean_photons")
        },
    }
    coordinates: dict[str, Any] = {
        "label": (each, list(data.labels)),
        "outcome": ["".join(map(str, ports)) for ports in product(*map(range, data.ports))],
    }
    for arm, singles in enumerate(data.singles or ()):
        variables[f"singles_{arm}"] = (("setting", f"port_{arm}"), singles)
    if data.mean_photons is None:
        variables["operators"] = ((*both, *matrix), data.operators)
        if set(data.dims) == {2}:
            kets = ["".join(letters) for letters in product("HV", repeat=len(data.dims))]
            coordinates |= dict.fromkeys(matrix, kets)
    if isinstance(source, Estimate):
        variables |= {
            "rho": (matrix, source.rho),
            "rho_std": (matrix, source.rho_std),
            "draws": (("draw", *matrix), source.draws),
            "expected": (both, source.fit.expected),
            "metrics": (("metric", "figure"), _statistics(source)),
        }
        for name, values in source.matrices.items():
            variables[name] = (tuple(f"{name}_{axis}" for axis in range(values.ndim)), values)
        coordinates |= {"metric": list(source.metrics), "figure": list(_STATISTICS)}
    present = {name: (dims, np.array(v)) for name, (dims, v) in variables.items() if v is not None}
    return xr.Dataset(present, coordinates, _attributes(source))


def _measured(data: DataSet) -> dict[str, Any]:
    if data.analogue:
        return {"readings": data.counts, "dark": data.background, **dict(data.analogue.arrays())}
    return {"counts": data.counts, "background": data.background}


def _statistics(estimate: Estimate) -> Any:
    rows = [(metric.value, metric.std, *metric.interval) for metric in estimate.metrics.values()]
    return np.reshape(rows, (-1, len(_STATISTICS)))


def _attributes(source: DataSet | Estimate) -> dict[Any, Any]:
    """Text and whole numbers only, which is what netCDF can store."""
    data = source if isinstance(source, DataSet) else source.data
    origin = data.origin
    attributes = {
        "source": origin.source,
        "experiment": data.experiment,
        **({"unit": data.unit} if data.analogue else {}),
        "simulated": int(origin.simulated),
        "partial": int(origin.partial),
        "handedness": origin.handedness,
        "corrections": JOINT.join(origin.corrections),
        "warnings": JOINT.join(origin.warnings if isinstance(source, DataSet) else source.warnings),
    }
    if isinstance(source, Estimate):
        attributes |= {
            "method": source.method,
            "target": source.target.name if source.target else "",
        }
    return attributes
