"""Whether the four bits of a TDC1's words mark new clicks, or the state of each line.

The vendor's client takes them for clicks, and its description for states. If they are states, the
word of a pair's later photon repeats the earlier detector's bit while that pulse is still high.
"""

import numpy as np
from numpy.typing import NDArray

from labtomo.errors import HardwareError

# In ticks: 50 ns, which is longer than the pulses of common detectors.
_CLOSE = 25
_LONG_AGO = -(1 << 40)
_SIGMAS, _LEAST_RATIO = 5.0, 1.5

Ticks = NDArray[np.int64]
Masks = NDArray[np.uint8]


class Edges:
    """Follows a device's words from gate to gate, so that faint light shows line states too.

    With `pulse_ticks`, a bit is no new click if it was set so shortly before and is not alone.
    """

    def __init__(self, name: str, pulse_ticks: int = 0) -> None:
        self._name, self._pulse_ticks = name, pulse_ticks
        self._grown = self._shrunk = 0
        self.begin_gate()

    def begin_gate(self) -> None:
        self._last_tick, self._last_mask = _LONG_AGO, 0
        self._last_high = [_LONG_AGO] * 4

    def of(self, ticks: Ticks, masks: Masks) -> Masks:
        """The inputs that click in each of the next words."""
        if not len(ticks):
            return masks
        if self._pulse_ticks:
            masks = self._without_repeats(ticks, masks)
        close = np.flatnonzero(np.diff(ticks, prepend=self._last_tick) <= _CLOSE)
        before, after = np.append(np.uint8(self._last_mask), masks)[close], masks[close]
        shares = before & after != 0
        self._grown += int((shares & (after & ~before != 0)).sum())
        self._shrunk += int((shares & (before & ~after != 0)).sum())
        self._last_tick, self._last_mask = int(ticks[-1]), int(masks[-1])
        return masks

    def check(self) -> None:
        """Among true clicks, a word gains an input on its neighbour as often as it loses one."""
        grown, shrunk = self._grown, self._shrunk
        if grown > _LEAST_RATIO * shrunk and grown - shrunk > _SIGMAS * (grown + shrunk) ** 0.5:
            remedy = "Raise pulse_width_ns" if self._pulse_ticks else "Give pulse_width_ns"
            raise HardwareError(
                f"{self._name}: {grown} time tags repeat an input that had just clicked, beside "
                "another. So this TDC1 stores the state of its lines, and up to twice too many "
                f"coincidences would be counted. {remedy} to cover the detectors' pulses, or use "
                "mode = 'pairs'. Then start a new run."
            )

    def _without_repeats(self, ticks: Ticks, masks: Masks) -> Masks:
        clicks = masks.copy()
        for line in range(4):
            bit = np.uint8(1 << line)
            if len(high := np.flatnonzero(masks & bit)):
                is_soon = np.diff(ticks[high], prepend=self._last_high[line]) <= self._pulse_ticks
                clicks[high[is_soon & (masks[high] != bit)]] &= ~bit
                self._last_high[line] = int(ticks[high[-1]])
        return clicks
