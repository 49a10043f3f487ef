"""A device that does once more what a real one was recorded to do."""

from collections import deque
from collections.abc import Iterable
from functools import partial

from labtomo.clock import Clock
from labtomo.errors import InputError
from labtomo.mock_hardware.emulator import Emulator


class Playback(Emulator):
    """Plays `events`, each a time, what happened at the host's port, and the bytes.

    The host must send what it sent then. The clock is moved on to the time at which it did so, and
    what was received next arrives at its own time, so that deadlines fall as they fell.
    """

    latency_s = 0.0

    def __init__(self, clock: Clock, events: Iterable[tuple[float, str, bytes]]) -> None:
        super().__init__(clock)
        self._events = deque(events)

    def is_unplugged(self) -> bool:
        if self.in_use:
            self.bytes_waiting()  # Lets a loss that is due happen.
            return super().is_unplugged()
        if not self._events or self._events[0][1] != "opened":
            return True
        self._play_next()
        return False

    def receive(self, data: bytes) -> None:
        time_s, event, sent = self._events[0] if self._events else (self.now, "cut", b"")
        if (event, sent) != ("sent", data):
            then = repr(sent) if event == "sent" else "nothing more"
            raise InputError(
                f"The driver now sends {data!r}, where the transcript has {then} at "
                f"{time_s:.3f} s. From here on it cannot be replayed."
            )
        self._play_next()

    def _play_next(self) -> None:
        """Take the host's own event, and schedule all that the device did before the next one."""
        time_s, _, _ = self._events.popleft()
        self.clock.sleep(time_s - self.clock.now())
        lag_s = self.clock.now() - time_s
        while self._events and self._events[0][1] in ("received", "lost"):
            time_s, event, data = self._events.popleft()
            action = partial(self.reply, data) if event == "received" else self._lose_the_port
            self.schedule(time_s + lag_s, action)

    def _lose_the_port(self) -> None:
        self.inject("disconnect")
