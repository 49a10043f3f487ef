"""What a long analysis is doing now. It only writes that down; whoever watches reads it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import ClassVar


@dataclass
class Activity:
    """A `step` with `done` of `total` parts, if it has any; `advice` names a faster way."""

    step: str = "Analysing"
    done: int = 0
    total: int | None = None
    advice: str = ""

    #: How many kernels this process is compiling, on any thread.
    compiling: ClassVar[int] = 0

    def begin(self, step: str, total: int | None = None) -> None:
        self.step, self.done, self.total = step, 0, total

    def __str__(self) -> str:
        if Activity.compiling:
            return "Compiling, which is needed only once after installing"
        done, total = self.done, self.total
        return f"{self.step}: {min(done, total):,} of {total:,}" if total else self.step


_watched: ContextVar[Activity | None] = ContextVar("activity", default=None)


def activity() -> Activity:
    """That of this thread's analysis, or one that nobody reads."""
    return _watched.get() or Activity()


def is_watched() -> bool:
    return _watched.get() is not None


@contextmanager
def watching(watched: Activity) -> Iterator[None]:
    """Have the analyses of this thread write to `watched`."""
    token = _watched.set(watched)
    try:
        yield
    finally:
        _watched.reset(token)
