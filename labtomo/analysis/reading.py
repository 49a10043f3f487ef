"""How a source is read, for a user to check before any analysis."""

from itertools import product
from typing import Any

from labtomo.analysis.loading import load
from labtomo.data.dataset import DataSet
from labtomo.errors import InputError
from labtomo.formats.tables.shots import are_parities
from labtomo.inference.completeness import completeness
from labtomo.model.stand_in import stand_in
from labtomo.options.analysis import LoadOptions

_ROWS_SHOWN = 40


def how_read(source: str, options: LoadOptions) -> dict[str, Any]:
    """What `replay --dry-run --json` prints. A refusal has `error` and `understood`."""
    try:
        data = load(source, **options)
    except InputError as error:
        return {
            "source": source,
            "error": str(error),
            "understood": getattr(error, "__notes__", []),
        }
    origin, warnings = data.origin, list(data.origin.warnings)
    if (
        data.experiment == "state"
        and not (measured := completeness(stand_in(data) if data.analogue else data)).complete
    ):
        warnings.append(measured.warning())
    outcomes, name = _outcomes(data), "readings" if data.analogue else "counts"
    return {
        "source": source,
        "experiment": data.experiment,
        "simulated": origin.simulated,
        "dims": list(data.dims),
        "settings": data.settings,
        "unit": data.unit or None,
        "total_counts": None if data.analogue else float(data.counts.sum()),
        "handedness": origin.handedness,
        "columns": dict(origin.record.get("columns", {})),
        "outcomes": outcomes,
        "first_rows": [
            {"label": label, "live_time_s": float(time), name: counts[: len(outcomes)].tolist()}
            for label, time, counts in zip(
                data.labels[:_ROWS_SHOWN], data.live_time_s, data.counts, strict=False
            )
        ],
        "corrections": list(origin.corrections),
        "warnings": warnings,
    }


def _outcomes(data: DataSet) -> list[str]:
    if are_parities(data):
        return ["+1", "-1"]
    if data.counts.shape[1] == 1:
        return ["reading" if data.analogue else "counts"]
    return ["".join(map(str, ports)) for ports in product(*map(range, data.ports))]
