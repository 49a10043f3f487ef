"""Loading any source as a data set: a run, if need be with its tags counted again, or a file."""

import inspect
from collections.abc import Mapping
from dataclasses import asdict, replace
from os import PathLike
from pathlib import Path
from typing import Any

from labtomo.analysis.runs import run_dataset
from labtomo.analysis.stored import analyse
from labtomo.bench.spec import BenchSpec
from labtomo.data.dataset import DataSet
from labtomo.errors import InputError, suggestion
from labtomo.formats.bench_file import read_bench
from labtomo.formats.calibration import Calibration, read_calibration
from labtomo.formats.counts import read_counts
from labtomo.formats.text import FilePath
from labtomo.inference.result import Estimate, Target
from labtomo.physics.states import Handedness, StateLike, check_handedness
from labtomo.store.reader import StoredRun, read_run
from labtomo.store.records import Contents
from labtomo.store.transport import local_copy


def load(
    source: FilePath,
    *,
    handedness: Handedness | None = None,
    bench: FilePath | None = None,
    calibration: FilePath | Calibration | None = None,
    half_window_ps: int | None = None,
    delays_ps: Mapping[int, int] | None = None,
    **table_options: Any,
) -> DataSet:
    """The counts of a run (a folder, a zip file or an fsspec URL) or of a counts file.

    Args:
        source: Where the counts are.
        handedness: `"minus"` reads the letter R as (H - iV)/sqrt2, in labels and in targets.
        bench: A bench file that describes a table's apparatus, or replaces a run's own.
        calibration: A calibration folder to apply, in place of any other.
        half_window_ps: For a run, counts its stored time tags again with this window. For a
            table, the window from which its singles give accidentals.
        delays_ps: Counts a run's stored time tags again with these delays, by channel.
        table_options: How to read a counts file; docs/files.md lists them.
    """
    check_handedness("plus" if handedness is None else handedness)
    for name in table_options.keys() - loading_options():
        raise InputError(f"There is no option {name!r}. {suggestion(name, loading_options())}")
    described = read_bench(bench) if bench else None
    if bench and described and described.calibration and not calibration:
        calibration = Path(bench).parent / described.calibration
    measured = (
        read_calibration(calibration) if isinstance(calibration, str | PathLike) else calibration
    )
    recount = half_window_ps is not None or bool(delays_ps)
    with local_copy(str(source), with_tags=recount) as path:
        if path.is_dir():
            for name in table_options:
                raise InputError(f"The option {name} is for counts files, but {source} is a run.")
            return _load_run(
                path, str(source), handedness, described, measured, half_window_ps, delays_ps
            )
        if delays_ps:
            raise InputError(f"Delays need a run with time tags, but {source} is a counts file.")
        if measured and not described:
            raise InputError("A calibration applies to a bench. Give the bench file too.")
        if described and measured:
            described = measured.apply(described)
        given = {"handedness": handedness, "half_window_ps": half_window_ps}
        table_options |= {name: value for name, value in given.items() if value is not None}
        data = read_counts(path, bench=described, **table_options)
        return replace(data, origin=replace(data.origin, source=str(source)))


def estimate(
    source: DataSet | FilePath,
    method: str | None = None,
    *,
    target: StateLike | Target | None = None,
    seed: int | None = None,
    **options: Any,
) -> Estimate:
    """Reconstruct from a data set, a run or a counts file. Nothing is written.

    For a run, whatever is not given is as in the run's own analysis, so the result is the same.

    Args:
        source: A data set, or anything that `load` reads.
        method: linear, mle, kalman, bayes (the default for states), self-consistent, process or
            detector.
        target: What fidelity is taken to: `"phi+"`, `"HR"`, amplitudes, an array or a `.npy` file.
        seed: The same seed gives the same result.
        options: Those of `load`, and the method's own.
    """
    if not isinstance(source, DataSet):
        loading = {name: options.pop(name) for name in options.keys() & loading_options()}
        source = load(source, **loading)
    return analyse(source, method, target=target, seed=seed, **options)


def loading_options() -> set[str]:
    """The names of all the options of `load`."""
    parameters = (p for f in (load, read_counts) for p in inspect.signature(f).parameters.values())
    return {parameter.name for parameter in parameters if parameter.kind == parameter.KEYWORD_ONLY}


def _load_run(
    path: Path,
    source: str,
    handedness: Handedness | None,
    bench: BenchSpec | None,
    calibration: Calibration | None,
    half_window_ps: int | None,
    delays_ps: Mapping[int, int] | None,
) -> DataSet:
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
