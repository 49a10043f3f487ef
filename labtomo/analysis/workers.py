"""One job for each source, in other processes, in order and in flat memory.

A job that kills its worker gives None in place of its result, and the others go on.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures.process import BrokenProcessPool
from functools import partial
from typing import Any, TypeVar

from labtomo.errors import InputError

Result = TypeVar("Result")

_CONNECT_TIMEOUT_S = 10
_TASKS_AHEAD = 256


def on_cores(
    job: Callable[[str], Result], sources: Sequence[str], workers: int | None
) -> Iterator[Result | None]:
    """The workers are new, so none has an old working folder or an old copy of a user's code."""
    from joblib import cpu_count
    from joblib.externals.loky import ProcessPoolExecutor

    def in_pool(some: Sequence[str]) -> Iterator[Result]:
        pool = ProcessPoolExecutor(min(workers or cpu_count(), len(some)))
        try:
            for future in _submitted(partial(pool.submit, job), some, _TASKS_AHEAD):
                yield future.result()
        finally:
            pool.shutdown(kill_workers=True)

    done = 0
    while done < len(sources):
        try:
            for result in in_pool(sources[done:]):
                done += 1
                yield result
        except BrokenProcessPool:
            # The whole pool goes with one worker. Only a source that kills alone is to blame.
            try:
                yield from in_pool(sources[done : done + 1])
            except BrokenProcessPool:
                yield None
            done += 1


def on_cluster(
    job: Callable[[str], Result], sources: Sequence[str], workers: int | None, scheduler: str
) -> Iterator[Result | None]:
    """`workers` is the most jobs that the Dask cluster is given at a time."""
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise InputError("A scheduler needs Dask: install labtomo's extra 'cluster'.") from None
    try:
        client = Client(scheduler, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {scheduler}: {error}") from None
    with client:
        submit = partial(client.submit, job, pure=False)
        for future in _submitted(submit, sources, workers or _TASKS_AHEAD):
            try:
                yield future.result()
            except KilledWorker:
                yield None


def _submitted(submit: Callable[[str], Any], sources: Sequence[str], ahead: int) -> Iterator[Any]:
    waiting: deque[Any] = deque()
    for source in sources:
        waiting.append(submit(source))
        if len(waiting) == ahead:
            yield waiting.popleft()
    yield from waiting
