"""Loading a stored run as a data set, if need be by counting its time tags again."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path

from labtomo.data.dataset import DataSet
from labtomo.errors import InputError
from labtomo.formats.bench import BenchSpec
from labtomo.formats.calibration import Calibration
from labtomo.physics.states import Handedness
from labtomo.store.measurement import run_dataset
from labtomo.store.reader import StoredRun, read_run
from labtomo.store.records import Contents


def load_run(
    path: Path,
    source: str,
    *,
    handedness: Handedness | None = None,
    bench: BenchSpec | None = None,
    calibration: Calibration | None = None,
    half_window_ps: int | None = None,
    delays_ps: Mapping[int, int] | None = None,
) -> DataSet:
    """The run at `path`, known to the user as `source`. Each option overrides what it stores."""
    run = read_run(path)
    recounted = half_window_ps is not None or bool(delays_ps)
    contents = _recount(run, source, half_window_ps, delays_ps or {}) if recounted else run.contents
    data = run_dataset(contents, source, bench=bench, calibration=calibration)
    given = {
        "bench": bench and bench.model_dump(exclude_none=True),
        "calibration": calibration and calibration.model_dump(),
        "half_window_ps": half_window_ps,
        "delays_ps": {str(channel): delay for channel, delay in (delays_ps or {}).items()},
    }
    overrides = {name: value for name, value in given.items() if value not in (None, {})}
    origin = replace(
        data.origin,
        handedness=handedness or data.origin.handedness,
        corrections=data.origin.corrections + ("tags counted again",) * recounted,
        warnings=run.damage + data.origin.warnings,
        record={**data.origin.record, **({"overrides": overrides} if overrides else {})},
    )
    return replace(data, origin=origin)


def _recount(
    run: StoredRun, source: str, half_window_ps: int | None, delays_ps: Mapping[int, int]
) -> Contents:
    from labtomo.drivers.roles import CountingRule
    from labtomo.drivers.tags import TagCounter, window_width_ps
    from labtomo.store.tags import read_tags

    header = run.contents.header
    layout = header.layout
    if unknown := delays_ps.keys() - set(layout.channels):
        raise InputError(f"{source} has no channel {min(unknown)}, only {list(layout.channels)}.")
    stored_delays = dict(zip(layout.channels, layout.delays_ps, strict=True))
    rule = CountingRule(
        layout.channels,
        tuple((stored_delays | dict(delays_ps)).values()),
        layout.groups,
        layout.half_window_ps if half_window_ps is None else half_window_ps,
    )
    rows = []
    for row in run.contents.rows:
        if row.tags is None:
            raise InputError(
                f"{source} holds no time tags, so its window and delays cannot be changed. "
                "A run keeps them with --keep-tags."
            )
        counter = TagCounter(rule, layout.tick_ps)
        for block in read_tags(run.folder, row.tags):
            counter.feed(*block)
        rows.append(row.model_copy(update=asdict(counter.gate(row.live_time_s))))
    window = {"window_ps": window_width_ps(rule.half_window_ps, layout.tick_ps)}
    header = header.model_copy(update={"layout": layout.model_copy(update=vars(rule) | window)})
    return run.contents.model_copy(update={"header": header, "rows": rows})
