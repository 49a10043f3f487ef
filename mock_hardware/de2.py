"""The coincidence unit on an Altera DE2 board, which sends a frame every 0.1 s unasked."""

from functools import partial
from math import inf

from labtomo.clock import Clock
from labtomo.mock_hardware.counter import CounterEmulator
from labtomo.mock_hardware.light import Light

# The published design divides 50 MHz by 2604 and by 1920.
_FRAME_S = 2604 * 1920 / 50e6
_FRAMES_IN_HOST_BUFFER = 99
# The device cannot see which frames the host uses. One that the host waits for, after this many
# others in a row, is taken to be counted, and each second of such frames to be a gate.
_FRAMES_SKIPPED = 3
_FRAMES_PER_GATE = 13


class DE2Emulator(CounterEmulator):
    """Inputs 1 to 4 are A, B, A' and B'. `pairs` feed the four coincidence counters."""

    baud_rate = 19200
    pairs = ((1, 2), (1, 4), (3, 2), (3, 4))

    def __init__(self, clock: Clock, light: Light, half_window_ps: int = 4000) -> None:
        super().__init__(clock, light)
        self.half_window_ps = half_window_ps
        self._switched_on = self.now
        self._frames_awaited = 0
        self._holds_left: float = 0
        self._hold_s = 0.0
        self._held_until = -inf
        self._send_later(0)

    def receive(self, data: bytes) -> None:
        """The device does not listen."""

    def inject(
        self, fault: str, times: int | None = 1, *, after: int = 0, delay_s: float = 1.5
    ) -> None:
        """`late` holds the line for `delay_s`, after which the frames come in a burst."""
        if fault == "late":
            self._holds_left, self._hold_s = inf if times is None else times, delay_s
        else:
            super().inject(fault, times, after=after)

    def clear_faults(self) -> None:
        super().clear_faults()
        self._holds_left = 0

    def _send_later(self, frame: int) -> None:
        newest = int((self.clock.now() - self._switched_on) / _FRAME_S)
        frame = max(frame, newest - _FRAMES_IN_HOST_BUFFER)
        self.schedule(self._switched_on + (frame + 1) * _FRAME_S, partial(self._send, frame))

    def _send(self, frame: int) -> None:
        start, end = self.now - _FRAME_S, self.now
        is_awaited = self.clock.now() - end < _FRAME_S / 2
        self._frames_awaited = self._frames_awaited + 1 if is_awaited else 0
        overflows = False
        if (counted := self._frames_awaited - _FRAMES_SKIPPED - 1) >= 0:
            overflows = counted % _FRAMES_PER_GATE == 0 and self._begin_gate()
            self._note_counted(start, end)
        singles, pairs = self.light.totals(start, end, self.pairs, self.half_window_ps)
        numbers = [singles.get(channel, 0) for channel in (1, 2, 3, 4)] + pairs
        data = bytes(n >> shift & 0x7F for n in numbers for shift in range(0, 35, 7)) + b"\xff"
        if self._holds_left > 0 and end >= self._held_until:
            self._holds_left -= 1
            self._held_until = end + self._hold_s
        self.now = max(end, self._held_until)
        self.reply(data[:7] + data[23:] if overflows else data)
        self._send_later(frame + 1)
