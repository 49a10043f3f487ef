"""Replaying many runs: on all cores or on a Dask cluster, in order and in flat memory."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from labtomo.activity import Activity, watching
from labtomo.analysis.loading import estimate
from labtomo.analysis.sources import find_sources
from labtomo.analysis.workers import on_cluster, on_cores
from labtomo.awake import awake
from labtomo.errors import InputError, LabtomoError
from labtomo.formats.results_table import result_row
from labtomo.formats.text import FilePath
from labtomo.inference.result import Estimate, Metric
from labtomo.options.analysis import ReplayOptions, Scheduler, Workers
from labtomo.options.declaration import declared
from labtomo.options.keywords import keywords
from labtomo.store.transport import is_url

if TYPE_CHECKING:
    import pandas

# Starting workers takes a second or two, which fewer sources than this do not win back.
_FEWEST_FOR_WORKERS = 8


@dataclass(frozen=True)
class Replayed:
    """One source's result, as a `row` of the table and as the `summary` that `--json` prints.

    A run of a series also has its result as a `point` to plot, without the draws and the counts.
    """

    row: dict[str, Any]
    summary: dict[str, Any]
    point: Estimate | None = None


@keywords
def replay(
    sources: FilePath | Iterable[FilePath],
    *,
    workers: Workers = None,
    scheduler: Scheduler = None,
    **options: Unpack[ReplayOptions],
) -> "pandas.DataFrame":
    """Analyse many runs or files, and give one row for each; a bad one has its `error` there.

    Args:
        sources: Runs or counts files, or folders of either.
    """
    import pandas

    if hasattr(sources, "columns") or isinstance(sources, Mapping):
        raise InputError("replay takes runs and files. Give counts themselves to estimate.")
    found = find_sources([sources] if isinstance(sources, str | os.PathLike) else sources)
    each = replay_each(found, options, workers=workers, scheduler=scheduler)
    return pandas.DataFrame(replayed.row for replayed in each)


def replay_each(
    sources: Sequence[str],
    options: Mapping[str, Any],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Iterator[Replayed]:
    """Estimate from each source with the same `options`. A failure becomes that source's row."""
    job = partial(_replay, Path.cwd(), options)
    done = 0
    results: Iterator[Replayed | None]
    if scheduler:
        results = on_cluster(job, sources, workers, scheduler)
    elif workers == 1 or (not workers and len(sources) < _FEWEST_FOR_WORKERS):
        results = map(job, sources)
    else:
        results = on_cores(job, sources, workers)
    try:
        with awake():
            for done, replayed in enumerate(results, 1):
                died = "Each worker that tried this source died, perhaps for lack of memory."
                yield replayed or _failure(sources[done - 1], died)
    except InputError:
        raise
    except Exception as error:  # The scheduler is lost, or a user's function cannot be sent.
        cause = f"The workers failed ({error!r}). Try one worker, and no scheduler."
        yield from (_failure(source, cause) for source in sources[done:])


def _replay(folder: Path, options: Mapping[str, Any], source: str) -> Replayed:
    """Files are found from the caller's `folder`, wherever this runs, and named as they were."""
    names: dict[str, str] = {}

    def anchored(file: FilePath) -> str:
        *outer, last = str(file).split("::") if is_url(str(file)) else [str(file)]
        full = "::".join([*outer, last if is_url(last) else str(folder / last)])
        names[full] = str(file)
        return full

    def as_given(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: as_given(entry) for key, entry in value.items()}
        if isinstance(value, list):
            return list(map(as_given, value))
        if isinstance(value, str):
            for full, given in names.items():
                value = value.replace(full, given)
        return value

    try:
        files = {name: anchored(v) for name, v in options.items() if _names_a_file(name, v)}
        with watching(Activity()):  # The archive shows its own progress.
            result = estimate(anchored(source), **{**options, **files})
        return Replayed(as_given(result_row(result)), as_given(result.to_dict()), _point(result))
    except Exception as error:
        cause = str(error) if isinstance(error, LabtomoError) else f"Unexpected: {error!r}"
        return _failure(source, as_given(cause))


def _point(result: Estimate) -> Estimate | None:
    if not result.data.origin.about["point"]:
        return None
    metrics = {name: Metric(m.value, m.std, m.interval) for name, m in result.metrics.items()}
    return replace(result, metrics=metrics, data=result.data.select([0]), draws=None)


def _names_a_file(option: str, value: object) -> bool:
    if not isinstance(value, str) or not value:
        return isinstance(value, os.PathLike)
    takes_a_path = declared(ReplayOptions)[option].metavar in ("FILE", "DIR")
    return takes_a_path or value.lower().endswith(".npy")


def _failure(source: str, cause: str) -> Replayed:
    fields = {"source": source, "error": cause}
    return Replayed(fields, fields)
