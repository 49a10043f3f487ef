"""Stopping the motors when the process is told to end, as when its console is closed."""

import ctypes
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

# Windows ends the process five seconds after its console is closed, whatever it is doing.
_GRACE_S = 4.5
_CTRL_CLOSE_EVENT = 2  # Logging off and shutting down are higher; the two keys are lower.


@contextmanager
def on_closing(stop: Callable[[], None]) -> Iterator[None]:
    """Call `stop`, once, if the process is told to end, and let the block wind up first.

    A block that ends well all the same is followed by `KeyboardInterrupt`.
    """
    told = threading.Lock()

    def stop_once() -> None:
        # A closing terminal sends its signal twice, and the second must not cut the stop short.
        if told.acquire(blocking=False):
            stop()

    with on_ending_signals(stop_once), _on_console_closing(stop_once):
        yield
    if told.locked():
        raise KeyboardInterrupt


@contextmanager
def on_ending_signals(act: Callable[[], object]) -> Iterator[None]:
    """For SIGTERM, SIGHUP and Ctrl+Break. One that is handled or ignored, as by nohup, stays so."""
    with ExitStack() as handlers:
        if threading.current_thread() is threading.main_thread():
            for name in ("SIGTERM", "SIGHUP", "SIGBREAK"):
                number = getattr(signal, name, None)
                if number and signal.getsignal(number) == signal.SIG_DFL:
                    signal.signal(number, lambda *_: act())
                    handlers.callback(signal.signal, number, signal.SIG_DFL)
        yield


@contextmanager
def _on_console_closing(stop: Callable[[], None]) -> Iterator[None]:
    """Windows calls the handler on a thread of its own, and ends the process when it returns."""
    if sys.platform != "win32":
        yield
        return
    wound_up = threading.Event()

    @ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_uint32)
    def handler(event: int) -> bool:
        if event >= _CTRL_CLOSE_EVENT:
            stop()
            wound_up.wait(_GRACE_S)
        return False

    register = ctypes.WinDLL("kernel32").SetConsoleCtrlHandler
    register(handler, True)
    try:
        yield
    finally:
        # Removing a handler waits for it to return.
        wound_up.set()
        register(handler, False)
