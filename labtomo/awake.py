"""Keeping Windows from going to sleep during a long job. The screen may still go dark."""

import ctypes
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_ES_CONTINUOUS, _ES_SYSTEM_REQUIRED = 0x8000_0000, 0x1


@contextmanager
def awake() -> Iterator[None]:
    """Windows keeps the request for each thread, and drops it if the process is killed."""
    before = _set_execution_state(_ES_CONTINUOUS | _ES_SYSTEM_REQUIRED)
    try:
        yield
    finally:
        _set_execution_state(_ES_CONTINUOUS | before)


def _set_execution_state(state: int) -> int:
    """Gives the state that held until now."""
    if sys.platform != "win32":
        return 0
    call = ctypes.WinDLL("kernel32").SetThreadExecutionState
    call.argtypes, call.restype = [ctypes.c_uint32], ctypes.c_uint32
    return int(call(state))
