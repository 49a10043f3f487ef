"""The one way in which kernels are compiled, and cached on disk."""

import hashlib
import logging
import re
import sys
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.runtime import rtsys
from numba.extending import register_jitable

from labtomo.activity import Activity

log = logging.getLogger(__name__)

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

# Infinities in place of ZeroDivisionError. No fastmath, so that the rounding does not depend on
# how the compiler arranges the sums.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}
_IMPORT = re.compile(r"^(?:from|import) (labtomo[\w.]*)(?: import (\([^)]*\)|.*))?", re.MULTILINE)


class _Compilations(event.Listener):  # type: ignore[misc]
    """numba does not tell of a kernel that comes from the cache."""

    def on_start(self, _: object) -> None:
        Activity.compiling += 1

    def on_end(self, _: object) -> None:
        Activity.compiling -= 1


event.register("numba:compile", _Compilations())


def _compile(function: Kernel, *, nogil: bool, allocates: bool, inline: str = "never") -> Kernel:
    kernel = numba.njit(nogil=nogil, _nrt=allocates, inline=inline, **_OPTIONS)(function)
    if numba.config.DISABLE_JIT:
        return function
    try:
        kernel.enable_caching()
    except RuntimeError:
        _say_uncached()
    else:
        # numba watches only the kernel's own file, though it compiles in what that file imports.
        # It checks its version before it unpickles the old argument types, which may be gone.
        index, digest = kernel._cache._cache_file, _sources_digest(function.__module__)
        index._version, index._source_stamp = (numba.__version__, digest), digest
        kernel._cache.load_overload = partial(_load, kernel._cache)
    return cast(Kernel, kernel)


def _load(store: Any, signature: object, context: Any) -> Any:
    """numba's own loading first imports its whole compiler, though only its runtime is needed."""
    rtsys.initialize(context)
    with store._guard_against_spurious_io_errors():
        return store._load_overload(signature, context)


def compiled(function: Kernel) -> Kernel:
    """Compile on first use, to run without the interpreter lock."""
    return _compile(function, nogil=True, allocates=True)


def compiled_in_place(function: Kernel) -> Kernel:
    """For a kernel that makes and returns no array. Counting no references, it compiles faster."""
    return _compile(function, nogil=True, allocates=False)


def compiled_brief(function: Kernel) -> Kernel:
    """The same for calls of microseconds, since winning the lock back can take milliseconds."""
    return _compile(function, nogil=False, allocates=False)


def compiled_within(function: Kernel) -> Kernel:
    """A brief kernel that becomes part of a compiled caller, and is compiled only with it.

    numba otherwise compiles it alone, and then once more in each caller.
    """
    return _compile(function, nogil=False, allocates=False, inline="always")


def subroutine(function: Kernel) -> Kernel:
    """The same for compiled callers only: with no entry for Python, it takes half the time."""
    return cast(Kernel, register_jitable(_nrt=False, **_OPTIONS)(function))


def allocating_subroutine(function: Kernel) -> Kernel:
    """A subroutine that may make arrays, as `np.dot` does, but returns none."""
    return cast(Kernel, register_jitable(_nrt=True, **_OPTIONS)(function))


def specialised(kernel: Kernel, *arguments: object) -> Kernel:
    """The machine code for arguments of exactly these types, without the cost of dispatch."""
    return cast(Kernel, cast(Any, kernel).compile(tuple(map(numba.typeof, arguments))))


def awaits_compiling(kernel: Any) -> bool:
    """Whether a kernel has no machine code yet, neither here nor in a cache that could hold it."""
    index = getattr(getattr(kernel, "_cache", None), "_cache_file", None)
    return index is not None and not kernel.overloads and not index._load_index()


def _sources_digest(module: str) -> str:
    """A hash of a module's source, and of all of labtomo that it imports, however indirectly."""
    sources: dict[str, bytes] = {}
    waiting = [module]
    while waiting:
        name = waiting.pop()
        if name not in sources and (file := getattr(sys.modules.get(name), "__file__", None)):
            sources[name] = Path(file).read_bytes()
            waiting += _imports(sources[name])
    return hashlib.sha256(b"".join(sources[name] for name in sorted(sources))).hexdigest()


@cache
def _imports(source: bytes) -> list[str]:
    """Each name that could be a module. Imports within labtomo are absolute, as ruff ensures."""
    return [
        name
        for parent, words in _IMPORT.findall(source.decode())
        for name in (parent, *(f"{parent}.{word}" for word in re.findall(r"\w+", words)))
    ]


@cache
def _say_uncached() -> None:
    log.warning(
        "No folder can be written to keep compiled code, so it is compiled anew each time. Set "
        "the environment variable NUMBA_CACHE_DIR to a folder that you may write to."
    )
