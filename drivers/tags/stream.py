"""Carrying tags from one block to the next, so that block boundaries change nothing."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from labtomo.errors import InputError

# A piece of this many tags stays in the processor's cache while it is worked on.
_PIECE = 1 << 16
_LATEST_PS = 1 << 62
_LONGEST_REACH_PS = 10**13
_CHANNELS = np.iinfo(np.int16)

Times = NDArray[np.int64]
Channels = NDArray[np.uint16]


class TagStream(ABC):
    """Hands each tag to `_add` once, together with every tag within `reach_ps` of it."""

    def __init__(self, channels: Sequence[int], reach_ps: int, totals: NDArray[np.int64]) -> None:
        # numba takes half a second to import, which a counter without tags need not pay.
        from labtomo.drivers.tags import kernels

        if not all(_CHANNELS.min <= channel <= _CHANNELS.max for channel in channels):
            raise InputError(f"Channel numbers must fit in 16 bits; got {tuple(channels)}.")
        if reach_ps > _LONGEST_REACH_PS:
            raise InputError("The delays and the window span seconds. Give them in picoseconds.")
        self._kernels = kernels
        self._wanted = np.array(channels, np.int16).view(np.uint16)
        # Channels that nobody asked for share the last slot.
        self._slots = np.full(1 << 16, len(channels), np.uint16)
        self._slots[self._wanted] = np.arange(len(channels))
        self._singles = np.zeros(len(channels), np.int64)
        self._reach = reach_ps
        self._totals = totals
        self._times: Times = np.empty(0, np.int64)
        self._channels: Channels = np.empty(0, np.uint16)
        self._done = 0
        self._latest = int(np.iinfo(np.int64).min)

    def feed(self, times: ArrayLike, channels: ArrayLike) -> None:
        """Take the next block: integer times in picoseconds, in order, and their channels."""
        all_times, all_channels = _checked(times, channels)
        pieces = max(-(-len(all_times) // _PIECE), 1)
        size = max(-(-len(all_times) // pieces), 1)
        for first in range(0, len(all_times), size):
            piece = all_times[first : first + size]
            if not self._kernels.in_order(piece) or piece[0] < self._latest:
                raise InputError(
                    "The time tags are not in time order, so pairs would be missed. "
                    "Sort them, and feed the blocks in order."
                )
            if piece[0] < -_LATEST_PS // 2 or piece[-1] >= _LATEST_PS:
                raise InputError("A time tag is beyond 2^62 ps. Subtract the time of the start.")
            self._latest = int(piece[-1])
            self._take(piece, all_channels[first : first + size])

    @abstractmethod
    def _add(
        self, times: Times, channels: Channels, start: int, stop: int, totals: NDArray[np.int64]
    ) -> None:
        """Add to `totals` what the tags from `start` to `stop` contribute."""

    def _totals_so_far(self) -> NDArray[np.int64]:
        totals = self._totals.copy()
        self._add(self._times, self._channels, self._done, len(self._times), totals)
        return totals

    def _take(self, times: Times, channels: Channels) -> None:
        self._kernels.add_singles(channels, self._wanted, self._singles)
        reach, held, start = self._reach, len(self._times), self._done
        # Only the seam is copied; tags beyond it have all their neighbours in this piece.
        clear = int(times.searchsorted(times[0] + reach, "right"))
        seam = int(times.searchsorted(times[0] + 2 * reach, "right"))
        joined_times = np.concatenate((self._times, times[:seam]))
        joined_channels = np.concatenate((self._channels, channels[:seam]))
        if seam < len(times):
            self._add(joined_times, joined_channels, start, held + clear, self._totals)
            start = clear
        else:
            times, channels = joined_times, joined_channels
        stop = max(start, int(times.searchsorted(times[-1] - reach)))
        self._add(times, channels, start, stop, self._totals)
        keep = int(times.searchsorted(times[stop] - reach))
        self._times, self._channels = times[keep:].copy(), channels[keep:].copy()
        self._done = stop - keep


def _checked(times: ArrayLike, channels: ArrayLike) -> tuple[Times, Channels]:
    times, channels = np.asarray(times), np.asarray(channels)
    if times.ndim != 1 or times.shape != channels.shape:
        raise InputError(
            f"Give one channel for each time; got shapes {times.shape} and {channels.shape}."
        )
    if times.size:
        if times.dtype.kind not in "iu" or channels.dtype.kind not in "iu":
            raise InputError(
                "Times and channels must be integers: floating point loses picoseconds "
                "after 2.5 hours. Give the times in whole picoseconds."
            )
        if times.dtype == np.uint64 and times.max() >= _LATEST_PS:
            raise InputError("A time tag is beyond 2^62 ps. Subtract the time of the start.")
        if channels.dtype != np.int16 and (channels != channels.astype(np.int16)).any():
            raise InputError("Channel numbers must fit in 16 bits. Renumber them.")
    # numba would compile again for read-only or strided arrays.
    plain_channels = np.require(channels, np.int16, ("C", "A", "W"))
    return np.require(times, np.int64, ("C", "A", "W")), plain_channels.view(np.uint16)
