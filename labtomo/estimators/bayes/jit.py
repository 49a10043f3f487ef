"""The one way in which the samplers' kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Kernel = TypeVar("Kernel", bound=Callable[..., Any])


def compiled(function: Kernel) -> Kernel:
    """Cached on disk, free of the GIL, and with infinities in place of ZeroDivisionError."""
    options = {"cache": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    return cast(Kernel, numba.njit(**options)(function))


def specialised(kernel: Kernel, *arguments: object) -> Kernel:
    """The machine code for arguments of exactly these types, without the cost of dispatch."""
    return cast(Kernel, cast(Any, kernel).compile(tuple(map(numba.typeof, arguments))))
