"""PicoQuant's T2 records, as its devices send them and as PTU files hold them."""

import numpy as np
from numpy.typing import NDArray

#: The record types, numbered as in a PTU file's header.
PICOHARP_300, HYDRAHARP_1, HYDRAHARP_2, MULTIHARP = 0x00010203, 0x00010204, 0x01010204, 0x00010207
_TIMEHARP_260 = (0x00010205, 0x00010206)
RECORD_TYPES = (PICOHARP_300, HYDRAHARP_1, HYDRAHARP_2, MULTIHARP, *_TIMEHARP_260)

_WRAP_TICKS = {PICOHARP_300: 210_698_240, HYDRAHARP_1: 33_552_000}
_PICOHARP_SPECIAL = 15
# The top seven bits of the other types: a flag for special records, and the channel.
_SYNC, _OVERFLOW = 0x40, 0x7F


class T2Decoder:
    """Decodes one stream block by block, and carries the overflows from each to the next."""

    def __init__(self, record_type: int, tick_ps: int) -> None:
        self._type, self._tick_ps = record_type, tick_ps
        self._wrap_ticks = _WRAP_TICKS.get(record_type, 1 << 25)
        self._wraps = 0

    def decode(self, records: NDArray[np.uint32]) -> tuple[NDArray[np.int64], NDArray[np.int16]]:
        """The clicks: times in picoseconds, and channels with 0 for the sync input."""
        if self._type == PICOHARP_300:
            channels, ticks = (records >> 28).astype(np.int16), records & 0xFFFFFFF
            is_click = channels != _PICOHARP_SPECIAL
            new_wraps = ~is_click & (ticks & 0xF == 0)  # The other special records are markers.
        else:
            kinds, ticks = (records >> 25).astype(np.int16), records & 0x1FFFFFF
            is_click = kinds <= _SYNC
            channels = np.where(kinds == _SYNC, 0, kinds + 1)
            each = 1 if self._type == HYDRAHARP_1 else np.maximum(ticks, 1)
            new_wraps = np.where(kinds == _OVERFLOW, each, 0)
        wraps = self._wraps + np.cumsum(new_wraps, dtype=np.int64)
        self._wraps += int(new_wraps.sum())
        times = (wraps[is_click] * self._wrap_ticks + ticks[is_click]) * self._tick_ps
        return times, channels[is_click]
