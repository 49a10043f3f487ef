"""Histograms of the delay between two channels."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from labtomo.drivers.tags.stream import Channels, TagStream, Times
from labtomo.errors import InputError

_MOST_BINS = 10_000_000


class DelayHistogram(TagStream):
    """Counts t_second - t_first of all clicks, for each (first, second) of `pairs`.

    The bins are `bin_ps` wide, are centred on `delays_ps`, and reach `span_ps` or a little more
    either way. A peak at +d means that the second channel is d later than the first. Make
    `bin_ps` a multiple of the tags' tick, or the bins hold unequal numbers of ticks.
    """

    def __init__(self, pairs: Sequence[tuple[int, int]], span_ps: int, bin_ps: int) -> None:
        if bin_ps < 1 or not 0 <= span_ps <= _MOST_BINS // 2 * bin_ps:
            raise InputError(
                f"Choose bins of 1 ps or more and a span of at most {_MOST_BINS // 2} bins."
            )
        if any(first == second for first, second in pairs) or len(set(pairs)) < len(pairs):
            raise InputError(f"List each pair once, with two different channels; got {pairs}.")
        each_way = -(-span_ps // bin_ps)
        self.delays_ps: NDArray[np.int64] = np.arange(-each_way, each_way + 1) * bin_ps
        self._bin_ps = bin_ps
        channels = sorted({channel for pair in pairs for channel in pair})
        self._rows = np.full((len(channels) + 1, len(channels) + 1), -1, np.int64)
        for row, (first, second) in enumerate(pairs):
            self._rows[channels.index(first), channels.index(second)] = row
        totals = np.zeros((len(pairs), len(self.delays_ps)), np.int64)
        super().__init__(channels, (each_way + 1) * bin_ps, totals)

    def counts(self) -> NDArray[np.int64]:
        """The histograms of all the tags so far, shape (pairs, bins)."""
        return self._totals_so_far()

    def _add(
        self, times: Times, channels: Channels, start: int, stop: int, totals: NDArray[np.int64]
    ) -> None:
        self._kernels.add_delays(
            times, channels, start, stop, self._slots, self._rows, self._bin_ps, totals
        )
