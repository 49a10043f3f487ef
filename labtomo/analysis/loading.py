"""Loading any source as a data set: a run, if need be with its tags counted again, or a file."""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import asdict, replace
from os import PathLike
from pathlib import Path
from typing import Unpack

from labtomo.analysis.runs import run_dataset
from labtomo.analysis.stored import analyse
from labtomo.bench.spec import BenchSpec
from labtomo.data.dataset import DataSet
from labtomo.errors import InputError
from labtomo.formats.bench_file import read_bench
from labtomo.formats.calibration import Calibration, read_calibration
from labtomo.formats.counts import Counts, name_of, read_counts
from labtomo.formats.options import is_given
from labtomo.formats.text import FilePath, is_folder
from labtomo.inference.result import Estimate
from labtomo.options.analysis import (
    CountsOptions,
    EstimateOptions,
    FileOptions,
    LoadOptions,
    MethodOption,
)
from labtomo.options.declaration import declared, flag, split
from labtomo.options.keywords import keywords
from labtomo.store.journal import JOURNAL
from labtomo.store.reader import RECORD, StoredRun, is_run, read_run
from labtomo.store.records import Contents
from labtomo.store.transport import local_copy


@keywords
def load(source: FilePath | Counts, **options: Unpack[LoadOptions]) -> DataSet:
    """The counts of a run, of a counts file, or of a DataFrame, a mapping or an array.

    A run is a folder, a zip file or an fsspec URL. A bare array needs `labels`.
    """
    name = name_of(source)
    bench, calibration = options.get("bench"), options.get("calibration")
    described = read_bench(bench) if bench else None
    if bench and described and described.calibration and not calibration:
        calibration = Path(bench).parent / described.calibration
    measured = (
        read_calibration(calibration) if isinstance(calibration, str | PathLike) else calibration
    )
    delays_ps = options.get("delays_ps")
    recount = options.get("half_window_ps") is not None or bool(delays_ps)
    is_path = isinstance(source, str | PathLike)
    with local_copy(name, with_tags=recount) if is_path else nullcontext(source) as found:
        if isinstance(found, Path) and is_folder(found):
            if not is_run(found):
                raise InputError(
                    f"{name} is not a run folder: it has neither {RECORD} nor {JOURNAL}. "
                    "Name one run or counts file; replay also takes a folder that holds some."
                )
            if unfit := [key for key in declared(FileOptions) if is_given(options.get(key))]:
                raise InputError(f"{flag(unfit[0])} is for counts files, and {name} is a run.")
            return _load_run(found, name, described, measured, options)
        if delays_ps:
            raise InputError(f"Delays need a run with time tags, but {name} is a counts file.")
        if measured and not described:
            raise InputError("A calibration applies to a bench. Give the bench file too.")
        if described and measured:
            described = measured.apply(described)
        data = read_counts(found, bench=described, **split(CountsOptions, options)[0])
        applied = {"calibration": measured.model_dump()} if measured else {}
        record = {**data.origin.record, **applied}
        return replace(data, origin=replace(data.origin, source=name, record=record))


@keywords
def estimate(
    source: DataSet | FilePath | Counts,
    method: MethodOption = None,
    **options: Unpack[EstimateOptions],
) -> Estimate:
    """Reconstruct from a data set, or from whatever `load` takes. Nothing is written.

    For a run, whatever is not given is as in the run's own analysis, so the result is the same.
    The same seed gives the same result.
    """
    loading, analysis = split(LoadOptions, options)
    if not isinstance(source, DataSet):
        source = load(source, **loading)
    elif loading:
        raise InputError(f"The option {min(loading)} is for reading a file, which is done already.")
    return analyse(source, method, **analysis)


def _load_run(
    path: Path,
    source: str,
    bench: BenchSpec | None,
    calibration: Calibration | None,
    options: LoadOptions,
) -> DataSet:
    half_window_ps, delays_ps = options.get("half_window_ps"), options.get("delays_ps")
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
        handedness=options.get("handedness") or data.origin.handedness,
        corrections=data.origin.corrections + (("tags counted again",) if recounted else ()),
        warnings=run.damage + data.origin.warnings,
        record={**data.origin.record, **({"overrides": overrides} if overrides else {})},
    )
    return replace(data, origin=origin)


def _recount(
    run: StoredRun, source: str, half_window_ps: float | None, delays_ps: Mapping[int, int]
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
        layout.half_window_ps if half_window_ps is None else int(half_window_ps),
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
