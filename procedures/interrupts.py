"""Ctrl+C in two stages: finish the setting, then stop now. A closing console stops at once."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from types import FrameType

from labtomo.clock import Cancelled, Clock
from labtomo.procedures.bench import Bench
from labtomo.procedures.closing import on_closing
from labtomo.procedures.events import Notice


class Interrupted(KeyboardInterrupt):
    """A run was stopped on request. What it measured is in `folder`, and can be resumed."""

    def __init__(self, message: str, folder: Path) -> None:
        super().__init__(message)
        self.folder = folder


class StopButton:
    """What stands for Ctrl+C when a window has another thread drive the bench."""

    def __init__(self, is_pressed: Callable[[], bool]) -> None:
        self.is_pressed = is_pressed
        self.clock: Clock | None = None

    def stop_now(self) -> None:
        """Stop the motors without finishing the setting, as a second Ctrl+C does."""
        if self.clock:
            self.clock.cancel()

    @contextmanager
    def wired(self) -> Iterator[None]:
        """Have every run of this thread obey the button, the scans of a calibration too."""
        token = _button.set(self)
        try:
            yield
        finally:
            _button.reset(token)


_button: ContextVar[StopButton | None] = ContextVar("button", default=None)


@contextmanager
def two_stage_interrupt(
    bench: Bench, announce: Callable[[Notice], None]
) -> Iterator[Callable[[], bool]]:
    """Gives a function that says whether Ctrl+C was pressed, or the process told to end.

    The second press cancels the current wait instead of raising, so no commit is cut in two.
    The third is for a driver that does not wait on the clock.
    """
    presses, button = 0, _button.get() or StopButton(lambda: False)
    button.clock = bench.clock

    def on_press(number: int, frame: FrameType | None) -> None:
        nonlocal presses
        presses += 1
        if bench.is_asking or presses > 2:
            raise KeyboardInterrupt
        if presses == 1:
            announce(Notice("Finishing this setting. Press Ctrl+C again to stop the motors now."))
        else:
            bench.clock.cancel()

    def stop_now() -> None:
        nonlocal presses
        if bench.is_asking and _is_main_thread():
            raise KeyboardInterrupt
        if presses < 2:
            presses = 2
            bench.clock.cancel()

    with ExitStack() as handlers:
        handlers.callback(forget_cancellation, bench)
        if _is_main_thread():
            handlers.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, on_press))
        handlers.enter_context(on_closing(stop_now))
        yield lambda: presses > 0 or button.is_pressed()


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def forget_cancellation(bench: Bench) -> None:
    """Drop a cancellation that no wait has taken, so that it cannot hit a later one."""
    with suppress(Cancelled):
        bench.clock.checkpoint()
