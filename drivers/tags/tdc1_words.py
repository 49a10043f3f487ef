"""The timestamp words of an S-Fifteen TDC1, which carry no checksum and no sequence number."""

import numpy as np
from numpy.typing import NDArray

from labtomo.drivers.roles import PassingFault
from labtomo.drivers.tags.tdc1_edges import Edges

TICK_PS = 2000

_PERIOD = 1 << 27
_DUMMY = 0x10
_INPUTS = np.array([1, 2, 4, 8], np.uint8)
# Two words in the wrong order look like a silence of all but a whole period.
_LEAST_STEP_BACK = 50_000
# How far the stream's length may differ from the gate's: 2 ms.
_SLACK = 1_000_000
# Steady light is silent for this many mean intervals once in e^40 clicks.
_LONGEST_SILENCE = 40
# One gate in 300 has this many before its first click and after its last, and costs a wait.
_SUSPECT_SILENCE = 8


class WordDecoder:
    """Decodes the stream of one gate, and raises `PassingFault` for any damage that shows."""

    def __init__(self, gate_s: float, name: str, edges: Edges | None = None) -> None:
        self._edges = edges or Edges(name)
        self._edges.begin_gate()
        self._gate = round(gate_s * 1e12 / TICK_PS)
        self._name = name
        self._rest = b""
        self._words = 0
        self._first = self._last = self._longest_step = 0

    def decode(self, data: bytes) -> tuple[NDArray[np.int64], NDArray[np.int16]]:
        """The clicks in the next bytes: times in picoseconds, and inputs from 1 to 4."""
        data = self._rest + data
        words = np.frombuffer(data, "<u4", len(data) // 4).astype(np.int64)
        self._rest = data[4 * len(words) :]
        if not len(words):
            return words, words.astype(np.int16)
        if not self._words:
            self._first = self._last = int(words[0] >> 5)
        # Dummies take part: without them a silent period would be missed.
        steps = np.diff(words >> 5, prepend=self._last) % _PERIOD
        ticks = self._last + np.cumsum(steps)
        self._words += len(words)
        self._last = int(ticks[-1])
        self._longest_step = max(self._longest_step, int(steps.max()))
        is_click = words & _DUMMY == 0
        if (
            (words & 0x1F == 0).any()
            or (steps[is_click] > _PERIOD - _LEAST_STEP_BACK).any()
            or self._last - self._first > self._gate + _SLACK
        ):
            raise self._damaged("are garbled or out of order")
        ticks = ticks[is_click]
        masks = self._edges.of(ticks, words[is_click].astype(np.uint8) & 0xF)
        found = np.flatnonzero(masks[:, None] & _INPUTS)
        return ticks[found >> 2] * TICK_PS, ((found & 3) + 1).astype(np.int16)

    def finish(self) -> None:
        """Check that the stream was whole."""
        if self._rest:
            raise self._damaged("slipped by part of a word")
        if self._has_stopped:
            raise self._damaged("stopped before the end of the gate")
        if self._is_unlikely(silence := max(self._longest_step, self._outside)):
            raise self._damaged(
                f"have a gap of {silence * TICK_PS / 1e9:.0f} ms, so tags were lost or the light "
                "went out"
            )
        self._edges.check()

    @property
    def lacks_its_end(self) -> bool:
        """Whether the last words of the gate may still be on their way."""
        is_short = self._is_unlikely(self._outside, _SUSPECT_SILENCE)
        return not self._words or bool(self._rest) or self._has_stopped or is_short

    @property
    def _outside(self) -> int:
        return self._gate - (self._last - self._first)

    @property
    def _has_stopped(self) -> bool:
        return self._outside > (2 if self._words else 1) * _PERIOD + _SLACK

    def _is_unlikely(self, silence: int, intervals: int = _LONGEST_SILENCE) -> bool:
        return silence > _SLACK and silence * self._words > intervals * self._gate

    def _damaged(self, how: str) -> PassingFault:
        return PassingFault(
            f"{self._name}: the time tags {how}. Lower the count rate, or check the USB cable."
        )
