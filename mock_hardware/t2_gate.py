"""One measurement of a PicoQuant device, and the T2 records that it makes."""

from math import inf

import numpy as np
from numpy.typing import NDArray

from labtomo.mock_hardware.light import Integers, Light, Recording


class T2Gate:
    def __init__(self, light: Light, start: float, end: float, overflows: bool) -> None:
        self.recording = Recording(light, start)
        self.start, self.end, self.overflows = start, end, overflows
        self.is_stopped = False
        self.sent_until, self.held_until = start, -inf
        #: The records that the host has yet to read.
        self.fifo: NDArray[np.uint32] = np.empty(0, np.uint32)
        self._wraps = 0

    def encode(self, ticks: Integers, channels: Integers, is_picoharp: bool) -> NDArray[np.uint32]:
        """The clicks' records, each after the overflow records that it needs."""
        wraps, rest = np.divmod(ticks, 210_698_240 if is_picoharp else 1 << 25)
        new_wraps = np.diff(wraps, prepend=self._wraps)
        self._wraps += int(new_wraps.sum())
        if is_picoharp:
            places = np.repeat(np.arange(len(ticks)), new_wraps)
            return np.insert(channels << 28 | rest, places, 15 << 28).astype(np.uint32)
        clicks = np.where(channels == 0, 1 << 31, channels - 1 << 25) | rest
        places = np.flatnonzero(new_wraps)
        return np.insert(clicks, places, 127 << 25 | new_wraps[places]).astype(np.uint32)
