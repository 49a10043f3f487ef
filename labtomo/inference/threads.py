"""One BLAS thread while any estimator runs, because sums split over threads round differently."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from threading import Lock
from typing import Any

from threadpoolctl import ThreadpoolController

_counting = Lock()
_limits: list[Any] = []


@cache
def _controller() -> ThreadpoolController:
    # The solver calls SciPy's own copy of BLAS, which must be loaded to be found.
    import_module("scipy.linalg")
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is the whole process's, so only the last of several threads to leave lifts it."""
    with _counting:
        _limits.append(_controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        # Whoever leaves undoes the newest limit. Only the oldest has more threads to restore.
        with _counting:
            _limits.pop().restore_original_limits()
