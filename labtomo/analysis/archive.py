"""Replaying many runs: on all cores or on a Dask cluster, in order and in flat memory."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from labtomo.analysis.loading import estimate
from labtomo.errors import InputError, LabtomoError
from labtomo.formats.calibration import CALIBRATION_FILE
from labtomo.formats.results_table import result_row
from labtomo.formats.text import FilePath
from labtomo.options.analysis import ReplayOptions, Scheduler, Workers
from labtomo.options.keywords import keywords
from labtomo.store.journal import JOURNAL
from labtomo.store.reader import RECORD, is_run
from labtomo.store.transport import is_url

if TYPE_CHECKING:
    import pandas

# Starting workers takes a second or two, which fewer sources than this do not win back.
_FEWEST_FOR_WORKERS = 8
_CONNECT_TIMEOUT_S = 10
_TASKS_AHEAD = 256
_PATH_OPTIONS = ("bench", "calibration", "settings_file")


@dataclass(frozen=True)
class Replayed:
    """One source's result, as a `row` of the table and as the `summary` that `--json` prints."""

    row: dict[str, Any]
    summary: dict[str, Any]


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
        sources: Runs, folders of runs, or counts files.
    """
    import pandas

    found = find_sources([sources] if isinstance(sources, str | os.PathLike) else sources)
    each = replay_each(found, options, workers=workers, scheduler=scheduler)
    return pandas.DataFrame(replayed.row for replayed in each)


def find_sources(given: Iterable[FilePath]) -> list[str]:
    """The sources, with each folder of runs replaced by the runs and zipped runs below it."""
    sources: list[str] = []
    for source in map(str, given):
        if is_url(source):
            sources += _runs_at_url(source) or [source]
        else:
            sources += [str(run) for run in _runs_below(Path(source))] or [source]
    return sources


def replay_each(
    sources: Sequence[str],
    options: Mapping[str, Any],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Iterator[Replayed]:
    """Estimate from each source with the same `options`. A failure becomes that source's row."""
    if workers == 1 or (not (workers or scheduler) and len(sources) < _FEWEST_FOR_WORKERS):
        return (_replay(source, options) for source in sources)
    # A worker elsewhere has another working folder.
    anchored = {name: _absolute(options[name]) for name in _PATH_OPTIONS if options.get(name)}
    job = partial(_replay_from, Path.cwd(), {**options, **anchored})
    if scheduler:
        return _on_cluster(job, sources, scheduler)
    from joblib import Parallel, delayed

    pool = Parallel(n_jobs=workers or -1, return_as="generator")
    results: Iterator[Replayed] = pool(delayed(job)(source) for source in sources)
    return results


def _replay(source: str, options: Mapping[str, Any], location: str | None = None) -> Replayed:
    try:
        result = estimate(location or source, **options)
        origin = replace(result.data.origin, source=source)
        result = replace(result, data=replace(result.data, origin=origin))
        return Replayed(result_row(result), result.to_dict())
    except Exception as error:
        cause = str(error) if isinstance(error, LabtomoError) else f"Unexpected: {error!r}"
        return _failure(source, cause.replace(location or source, source))


def _replay_from(folder: Path, options: Mapping[str, Any], source: str) -> Replayed:
    return _replay(source, options, source if is_url(source) else str(folder / source))


def _failure(source: str, cause: str) -> Replayed:
    fields = {"source": source, "error": cause}
    return Replayed(fields, fields)


def _on_cluster(
    job: Callable[[str], Replayed], sources: Sequence[str], scheduler: str
) -> Iterator[Replayed]:
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise InputError("A scheduler needs Dask: install labtomo's extra 'cluster'.") from None
    try:
        client = Client(scheduler, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {scheduler}: {error}") from None

    def result(source: str, future: Any) -> Replayed:
        try:
            replayed: Replayed = future.result()
        except KilledWorker:
            return _failure(source, "Every worker that tried this source died.")
        return replayed

    with client:
        waiting: deque[tuple[str, Any]] = deque()
        for source in sources:
            waiting.append((source, client.submit(job, source, pure=False)))
            if len(waiting) == _TASKS_AHEAD:
                yield result(*waiting.popleft())
        while waiting:
            yield result(*waiting.popleft())


def _absolute(path: FilePath) -> str:
    return str(Path(path).absolute())


def _runs_below(folder: Path) -> Iterator[Path]:
    if not folder.is_dir() or is_run(folder) or (folder / CALIBRATION_FILE).exists():
        return
    for child in sorted(folder.iterdir()):
        if is_run(child) or child.suffix.lower() == ".zip":
            yield child
        elif not child.is_symlink():
            yield from _runs_below(child)


def _runs_at_url(url: str) -> list[str]:
    import fsspec

    try:
        filesystem, root = fsspec.url_to_fs(url)
        names = filesystem.find(root) if filesystem.isdir(root) else []
    except (OSError, ValueError, ImportError):
        return []  # Reading it says what is wrong.
    runs = set()
    for name in names:
        relative = name[len(root.rstrip("/")) :]
        for marker in (f"/{JOURNAL}", f"/{RECORD}/zarr.json"):
            if relative.endswith(marker):
                runs.add(relative.removesuffix(marker))
        if relative.lower().endswith(".zip"):
            runs.add(relative)
    return [url.rstrip("/") + relative for relative in sorted(runs)]
