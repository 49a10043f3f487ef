"""The compiled loops. `times` is sorted, and only tags `start` to `stop` may complete a pair."""

import numpy as np
from numpy.typing import NDArray

from labtomo._jit import compiled, subroutine

Integers = NDArray[np.int64]
Channels = NDArray[np.uint16]

# Coincidences are sought in chunks that fit the processor's nearest cache.
_CHUNK, _MOST_LAGS = 2048, 96
# A mark from `_CROWDED` up has several partners, or some beyond the lags that were compared.
_PARTNER, _CROWDED = 256, 512


@compiled
def in_order(times: Integers) -> bool:
    falls = False
    for i in range(len(times) - 1):
        falls |= times[i + 1] < times[i]
    return not falls


@compiled
def add_singles(channels: Channels, wanted: Channels, singles: Integers) -> None:
    """One sweep per channel in 16 bits vectorises; a histogram does not."""
    for first in range(0, len(channels), 4 * _CHUNK):
        own = channels[first : first + 4 * _CHUNK]
        for k in range(len(wanted)):
            clicks, channel = np.uint16(0), wanted[k]
            for i in range(len(own)):
                clicks = np.uint16(clicks + np.uint16(own[i] == channel))
            singles[k] += clicks


@compiled
def _ways_to_complete(
    times: Integers, channels: Channels, time: int, table: Integers, term: np.uint64
) -> int:
    """In how many ways each (channel, earliest, latest) of `table[term]` can add one click."""
    ways, others = 1, table[term]
    for k in range(len(others)):
        if others[k, 0] < 0 or ways == 0:
            break
        clicks = 0
        i = np.searchsorted(times, time + others[k, 1])
        while i < len(times) and times[i] <= time + others[k, 2]:
            clicks += channels[i] == others[k, 0]
            i += 1
        ways *= clicks
    return ways


@subroutine
def _mark_partners(
    times: Integers, first: int, band: Integers, lags: int, coarse: Channels, marks: Channels
) -> None:
    """Mark each tag from `first` on with what the `lags` tags before it hold for it in a band.

    Each partner adds `_PARTNER` and its lag. Times are cut to 16 bits, so that the processor
    compares dozens at once; that may find a partner too many, but never misses one.
    """
    nearest, farthest, shift = band[0], band[1], band[2]
    own = times[first - lags : first + len(marks)]
    for i in range(len(own)):
        coarse[i] = np.uint16(own[i] >> shift)
    later = own[lags:]
    for i in range(len(marks)):
        marks[i] = np.uint16(_CROWDED * (later[i] - own[i] <= farthest))
    lowest = np.uint16(nearest >> shift)
    width = np.uint16((farthest >> shift) - (nearest >> shift) + 1)
    now = coarse[lags:]
    for lag in range(1, lags):
        before, mark = coarse[lags - lag :], np.uint16(_PARTNER + lag)
        for i in range(len(marks)):
            is_inside = np.uint16(now[i] - before[i] - lowest) <= width
            marks[i] = np.uint16(marks[i] + (mark if is_inside else np.uint16(0)))


@compiled
def add_coincidences(
    times: Integers,
    channels: Channels,
    start: int,
    stop: int,
    slots: Channels,
    bands: Integers,
    spans: Integers,
    links: Integers,
    others: Integers,
    counts: Integers,
) -> None:
    """Visit every two tags whose separation is in a band, and count the terms that they start.

    A band is (least separation, greatest, bits that a coarse time drops). `spans[band, a, b]` is
    the range of `links` for an earlier tag in slot a and a later one in slot b. A link is (least
    separation, greatest, term, whether the earlier tag is the reference).
    """
    if stop <= start:
        return
    coarse, all_marks = np.empty(_CHUNK + _MOST_LAGS, np.uint16), np.empty(_CHUNK, np.uint16)
    marked = np.empty(_CHUNK, np.uint16)
    per_ps = (stop - start) / (times[stop - 1] - times[start] + 1.0)
    is_manyfold = others.shape[1] > 1
    # Unsigned indices spare numba its test for negative ones.
    one = np.uint64(1)
    for band in range(len(bands)):
        nearest, farthest, own_spans = bands[band, 0], bands[band, 1], spans[band]
        usual = farthest * per_ps
        lags = int(min(usual + 3 * np.sqrt(usual) + 2.5, _MOST_LAGS))
        oldest = previous = np.uint64(0)
        first = start
        while first < stop:
            # The first few tags have too few before them to be compared in bulk.
            last = min(lags if first < lags else first + _CHUNK, stop)
            marks = all_marks[: last - first]
            if first < lags:
                marks[:] = _CROWDED
            else:
                _mark_partners(times, first, bands[band], lags, coarse, marks)
            found = np.uint64(0)
            for i in range(len(marks)):
                marked[found] = i
                found += np.uint64(marks[i] != 0)
            for k in range(found):
                later, mark = np.uint64(first + marked[k]), marks[marked[k]]
                now = times[later]
                if mark < _CROWDED:
                    earlier = later - np.uint64(mark - _PARTNER)
                    end = earlier + one
                else:
                    oldest = oldest if later == previous + one else later
                    previous = later
                    while oldest > 0 and now - times[oldest - one] <= farthest:
                        oldest -= one
                    while now - times[oldest] > farthest:
                        oldest += one
                    earlier = end = oldest
                    while end < later and now - times[end] >= nearest:
                        end += one
                while earlier < end:
                    apart = now - times[earlier]
                    a, b = slots[channels[earlier]], slots[channels[later]]
                    for link in range(np.uint64(own_spans[a, b, 0]), np.uint64(own_spans[a, b, 1])):
                        ways = int((links[link, 0] <= apart) & (apart <= links[link, 1]))
                        term = np.uint64(links[link, 2])
                        if is_manyfold and ways:
                            time = times[earlier] if links[link, 3] else now
                            ways = _ways_to_complete(times, channels, time, others, term)
                        counts[term] += ways
                    earlier += one
            first = last


@compiled
def add_delays(
    times: Integers,
    channels: Channels,
    start: int,
    stop: int,
    slots: Channels,
    rows: Integers,
    bin_ps: int,
    counts: Integers,
) -> None:
    """Add t_b - t_a of every two tags to row `rows[a, b]` of `counts`, whose middle bin is zero."""
    width = counts.shape[1] * bin_ps
    middle = counts.shape[1] // 2 * bin_ps + bin_ps // 2
    for later in range(start, stop):
        earlier = later - 1
        while earlier >= 0 and times[later] - times[earlier] <= middle:
            apart = times[later] - times[earlier]
            a, b = slots[channels[earlier]], slots[channels[later]]
            if rows[a, b] >= 0 and middle + apart < width:
                counts[rows[a, b], (middle + apart) // bin_ps] += 1
            if rows[b, a] >= 0:
                counts[rows[b, a], (middle - apart) // bin_ps] += 1
            earlier -= 1
