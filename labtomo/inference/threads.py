"""One BLAS thread while any estimator runs, because sums split over threads round differently."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from threading import Lock
from typing import Any

from threadpoolctl import OpenBLASController, ThreadpoolController

_counting = Lock()
_limits: list[Any] = []


@cache
def _controller() -> ThreadpoolController:
    # The solver calls SciPy's own copy of BLAS, which must be loaded to be found.
    import_module("scipy.linalg")
    return ThreadpoolController()


@contextmanager
def _in_control() -> Iterator[None]:
    """From 3.8, threadpoolctl lets one thread own OpenBLAS's limit, and ignores all the others."""
    disown = getattr(OpenBLASController, "clear_controlling_thread", lambda force: None)
    with _counting:
        disown(force=True)
        try:
            yield
        finally:
            disown(force=True)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is the whole process's, so only the last of several threads to leave lifts it."""
    with _in_control():
        _limits.append(_controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        # Whoever leaves undoes the newest limit. Only the oldest has more threads to restore.
        with _in_control():
            _limits.pop().restore_original_limits()
