"""An S-Fifteen TDC1: four inputs, counted in singles or pairs mode, or tagged in 2 ns ticks."""

import re
from functools import partial
from math import inf

import numpy as np

from labtomo.clock import Clock
from labtomo.mock_hardware.counter import CounterEmulator
from labtomo.mock_hardware.light import Integers, Light, Recording

_MODES = {"SINGLES": 0, "PAIRS": 1, "TIMESTAMP": 3}
_PAIRS = ((1, 3), (1, 4), (2, 3), (2, 4))
_TICK_PS = 2000
_HALF_PERIOD = 1 << 26
_DUMMY_TICK = 3960
_DUMMY = 0x11
_BLOCK_S = 0.1


class TDC1Emulator(CounterEmulator):
    """`half_window_ps` is the fixed window of pairs mode, which no command can change."""

    #: How late each burst of tags comes. A recording lacks its last 18 ms after a wait of 10.
    burst_lag_s = 0.02
    #: If above 0, a word holds the state of every line, each high for this long after its click.
    pulse_width_ns = 0

    def __init__(self, clock: Clock, light: Light, half_window_ps: int = 2000) -> None:
        super().__init__(clock, light)
        self.half_window_ps = half_window_ps
        self._partial = b""
        self._gate: object = None
        self._reset()

    def receive(self, data: bytes) -> None:
        *commands, self._partial = re.split(rb"[;\r\n]", self._partial + data)
        for command in commands:
            self._execute(command.decode("latin-1").strip().upper())

    def _reset(self) -> None:
        self.mode, self.gate_ms, self.level_v, self.reference_clock = "SINGLES", 1000, -0.5, 0

    def _execute(self, command: str) -> None:
        answers = {
            "*IDN?": "TDC1 emulator",
            "MODE?": _MODES[self.mode],
            "TIME?": self.gate_ms - 65536 * (self.gate_ms > 32767),
            "LEVEL?": f"{self.level_v:.3f}",
            "REFCLK?": self.reference_clock,
            "ECLOCK?": 0,
        }
        if command in answers:
            self.reply(f"{answers[command]}\r\n".encode())
        elif command in _MODES:
            self.mode = command
        elif command in ("TTL", "NIM"):
            self.level_v = 1.6 if command == "TTL" else -0.5
        elif match := re.fullmatch(r"(?:POS|NEG) +(-?\d(?:\.\d*)?)", command):
            self.level_v = float(match[1])
        elif (match := re.fullmatch(r"TIME *(\d{1,5})", command)) and int(match[1]) < 65536:
            self.gate_ms = int(match[1])
        elif match := re.fullmatch(r"REFCLK +([012])", command):
            self.reference_clock = int(match[1])
        elif command == "COUNTS?":
            self._start()
        elif command in ("ABORT", "*RST"):
            self._gate = None
            if command == "*RST":
                self._reset()

    def _start(self) -> None:
        overflows = self._begin_gate()
        start, end = self.now, self.now + (self.gate_ms / 1000 or inf)
        if self.mode == "TIMESTAMP":
            recording, pulse_ticks = (
                Recording(self.light, start),
                1000 * self.pulse_width_ns // _TICK_PS,
            )
            self._gate = words = _Words(recording, start, end, overflows, pulse_ticks)
            self._send_later(words, start)
        else:
            self._gate = gate = object()
            self.schedule(end, partial(self._send_counts, gate, start))

    def _send_counts(self, gate: object, start: float) -> None:
        if gate is self._gate:
            self._note_counted(start, self.now)
            singles, pairs = self.light.totals(start, self.now, _PAIRS, self.half_window_ps)
            numbers = [singles.get(channel, 0) for channel in (1, 2, 3, 4)]
            numbers += pairs if self.mode == "PAIRS" else []
            self.reply(" ".join(map(str, numbers)).encode() + b"\r\n")

    def _send_later(self, words: "_Words", since: float) -> None:
        if since < words.end - 1e-9:
            self.schedule(min(since + _BLOCK_S, words.end), partial(self._send_words, words, since))

    def _send_words(self, words: "_Words", since: float) -> None:
        if words is self._gate:
            self._note_counted(since, self.now)
            if data := words.until(self.now):
                self.schedule(self.now + self.burst_lag_s, partial(self.reply, data))
            self._send_later(words, self.now)


class _Words:
    """The timestamp words of one gate. An overflow loses some of them, and half a word more."""

    def __init__(
        self, recording: Recording, start: float, end: float, overflows: bool, pulse_ticks: int
    ) -> None:
        self.end = end
        self._recording, self._start, self._overflows = recording, start, overflows
        self._next_dummy = _HALF_PERIOD + _DUMMY_TICK
        self._last_click = -1
        self._pulse_ticks, self._rose = pulse_ticks, dict.fromkeys((1, 2, 3, 4), -pulse_ticks - 1)

    def until(self, time: float) -> bytes:
        times, channels = self._recording.until(time)
        ticks = times // _TICK_PS
        firsts = np.flatnonzero(np.diff(ticks, prepend=-1))
        masks = np.bitwise_or.reduceat(1 << channels - 1, firsts)
        for channel in self._rose if self._pulse_ticks else ():
            rises = np.append(self._rose[channel], ticks[channels == channel])
            since = ticks[firsts] - rises[rises.searchsorted(ticks[firsts], "right") - 1]
            masks |= (since < self._pulse_ticks) << channel - 1
            self._rose[channel] = rises[-1]
        words = self._with_dummies(ticks[firsts] << 5 | masks, time)
        data = words.astype("<u4").tobytes()
        if self._overflows and data:
            self._overflows = False
            return data[: len(words) // 2 * 4 + 2]
        return data

    def _with_dummies(self, words: Integers, time: float) -> Integers:
        """A dummy ends each half period that had no click."""
        ticks = np.append(self._last_click, words >> 5)
        self._last_click = int(ticks[-1])
        while self._next_dummy * _TICK_PS < (time - self._start) * 1e12:
            if ticks[ticks.searchsorted(self._next_dummy) - 1] < self._next_dummy - _HALF_PERIOD:
                words = np.sort(np.append(words, self._next_dummy << 5 | _DUMMY))
            self._next_dummy += _HALF_PERIOD
        return words
