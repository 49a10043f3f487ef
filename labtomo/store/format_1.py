"""What a run of format 1 lacks, and where to find it. Such a run is completed as it is read."""

from typing import Any

from labtomo.store.records import Header

#: The arrays of `counts.zarr`, which format 1 does not list.
ARRAYS = (
    "pass_index", "positions", "singles", "coincidences", "delayed", "live_time_s", "start_unix_s",
    "end_unix_s",
)  # fmt: skip


def with_its_step(row: dict[str, Any], index: int, header: Header) -> dict[str, Any]:
    """The fields of row `index`. If they do not say what it was meant to measure, the plan does."""
    if "dwell_s" in row:
        return row
    step = header.plan.step(index)
    requested = [step.positions[axis] for axis in header.layout.axes]
    return row | {"goals": step.goals, "requested": requested, "dwell_s": step.dwell_s}
