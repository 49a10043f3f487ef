"""Time for drivers, emulators and the runner: real, or virtual so that simulations need no wait."""

import threading
import time

# Windows delivers Ctrl+C only between waits, so no single wait is long.
_LONGEST_WAIT_S = 0.05


class Cancelled(BaseException):
    """A wait was cut short by `Clock.cancel`. Not an `Exception`, so no retry swallows it."""


class Clock:
    """Real time in seconds, with waits that another thread or a signal handler can cancel."""

    def __init__(self) -> None:
        self._started = time.perf_counter()
        self._started_unix_s = time.time()
        self._cancelled = False

    def now(self) -> float:
        """Seconds since this clock was made; never runs backwards."""
        return time.perf_counter() - self._started

    def unix_time_s(self) -> float:
        """Seconds since 1970 (UTC), advancing with `now`."""
        return self._started_unix_s + self.now()

    def sleep(self, seconds: float) -> None:
        """Let `seconds` pass. Raises `Cancelled` after `cancel`."""
        end = self.now() + seconds
        self.checkpoint()
        while (left := end - self.now()) > 0:
            time.sleep(min(left, _LONGEST_WAIT_S))
            self.checkpoint()

    def cancel(self) -> None:
        """Make the current or next wait raise `Cancelled`, once."""
        self._cancelled = True

    def checkpoint(self) -> None:
        """Raise `Cancelled` if `cancel` was called. Loops that wait without `sleep` call this."""
        if self._cancelled:
            self._cancelled = False
            raise Cancelled


class VirtualClock(Clock):
    """Time that passes only when someone sleeps, and then at once."""

    def __init__(self) -> None:
        super().__init__()
        self._now = 0.0
        self._lock = threading.Lock()

    def now(self) -> float:
        return self._now

    def sleep(self, seconds: float) -> None:
        self.checkpoint()
        with self._lock:
            self._now += max(seconds, 0.0)
