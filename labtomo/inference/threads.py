"""One BLAS thread while any estimator runs, because sums split over threads round differently."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from threading import RLock

from threadpoolctl import ThreadpoolController

_turn = RLock()


@cache
def _controller() -> ThreadpoolController:
    # The solver calls SciPy's own copy of BLAS, which must be loaded to be found.
    import_module("scipy.linalg")
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Callers in several threads take turns, since one would otherwise lift another's limit."""
    with _turn, _controller().limit(limits=1, user_api="blas"):
        yield
