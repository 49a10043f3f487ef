"""Compiling a kernel in a second process, since numba compiles on one core at a time."""

import atexit
import os
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from threading import Lock

from labtomo._jit import awaits_compiling
from labtomo.activity import Activity

_LONGEST_WAIT_S = 300


class SecondCore:
    """Has another Python call `use`, a module's function, and so put `kernel` into the cache.

    That is only ever a gain in time: if it fails, the kernel is compiled here at its first use.
    """

    def __init__(self, kernel: Callable[..., object], use: Callable[[], None]) -> None:
        self._kernel, self._use = kernel, use
        self._once = Lock()
        self._process: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        """Does nothing if the kernel is compiled already, or when called again."""
        if not (self._once.acquire(blocking=False) and awaits_compiling(self._kernel)):
            return
        # Within MATLAB or LabVIEW, the executable is that program.
        if (os.cpu_count() or 1) < 2 or not Path(sys.executable or "").name.startswith("python"):
            return
        code = f"from {self._use.__module__} import {self._use.__name__} as use; use()"
        with suppress(OSError):
            self._process = subprocess.Popen(
                # It imports from where this process does, and from nowhere else.
                [sys.executable, "-P", "-c", code],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            )
            atexit.register(self._end)

    def wait(self) -> None:
        """Call this before the kernel's first use."""
        if not self._process or self._process.poll() is not None:
            return
        Activity.compiling += 1
        try:
            self._process.wait(_LONGEST_WAIT_S)
        except subprocess.TimeoutExpired:
            self._end()
        finally:
            Activity.compiling -= 1

    def _end(self) -> None:
        if self._process:
            self._process.kill()
            self._process.wait()
