"""The compiled loops. `times` is sorted, and only tags `start` to `stop` may complete a pair."""

import numpy as np
from numpy.typing import NDArray

from labtomo._jit import compiled

Integers = NDArray[np.int64]
Channels = NDArray[np.uint16]


@compiled
def in_order(times: Integers) -> bool:
    falls = False
    for i in range(len(times) - 1):
        falls |= times[i + 1] < times[i]
    return not falls


@compiled
def add_singles(channels: Channels, wanted: Channels, singles: Integers) -> None:
    """For fewer than 2^16 tags. One sweep per channel vectorises; a histogram does not."""
    for k in range(len(wanted)):
        clicks, channel = np.uint16(0), wanted[k]
        for i in range(len(channels)):
            clicks = np.uint16(clicks + np.uint16(channels[i] == channel))
        singles[k] += clicks


@compiled
def _ways_to_complete(times: Integers, channels: Channels, time: int, others: Integers) -> int:
    """In how many ways each (channel, earliest, latest) of `others` can add one click."""
    ways = 1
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

    `links[spans[a, b, 0] : spans[a, b, 1]]` lists, for an earlier tag in slot a and a later one in
    slot b, rows of (least separation, greatest, term, whether the earlier tag is the reference).
    """
    # Unsigned indices spare numba its test for negative ones.
    one, first = np.uint64(1), np.uint64(max(start, 1))
    close = np.empty(max(stop - start, 1), np.uint64)
    for band in range(len(bands)):
        nearest, farthest = bands[band, 0], bands[band, 1]
        # Most tags have no neighbour. Listing the others first, without a branch, is faster.
        found = np.uint64(0)
        for i in range(first, np.uint64(stop)):
            close[found] = i
            found += np.uint64(times[i] - times[i - one] <= farthest)
        oldest, previous = np.uint64(0), first - one
        for later in close[:found]:
            now = times[later]
            oldest = oldest if later - one == previous else later - one
            previous = later
            while now - times[oldest] > farthest:
                oldest += one
            earlier = oldest
            while earlier < later and now - times[earlier] >= nearest:
                apart = now - times[earlier]
                a, b = slots[channels[earlier]], slots[channels[later]]
                for link in range(spans[a, b, 0], spans[a, b, 1]):
                    if links[link, 0] <= apart <= links[link, 1]:
                        term = links[link, 2]
                        if others[term, 0, 0] < 0:
                            counts[term] += 1
                        else:
                            time = times[earlier] if links[link, 3] else now
                            counts[term] += _ways_to_complete(times, channels, time, others[term])
                earlier += one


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
