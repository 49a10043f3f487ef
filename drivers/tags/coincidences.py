"""Singles, coincidences and accidentals of a stream of time tags."""

from collections import defaultdict
from collections.abc import Iterable
from itertools import product

import numpy as np
from numpy.typing import NDArray

from labtomo.drivers.roles import CountingRule, Gate
from labtomo.drivers.tags.stream import Channels, TagStream, Times
from labtomo.errors import InputError

# Past the dead time and the afterpulses of common detectors.
_DELAYED_BY_PS = 1_000_000
_DELAYED_BY_WINDOWS = 10

# A reference channel, and each partner's channel with the delay at the centre of its window.
_Term = tuple[int, list[tuple[int, int]]]


def window_width_ps(half_window_ps: int, tick_ps: int = 1) -> int:
    """The full width of the window for tags in steps of `tick_ps`, with both edges included.

    Two unrelated channels with rates R1 and R2 coincide at R1 * R2 * width.
    """
    return (2 * (half_window_ps // tick_ps) + 1) * tick_ps


class TagCounter(TagStream):
    """Counts by `rule` in one pass. Call `feed` for each block of tags, then `gate`.

    Every combination of one click per channel counts, so a click can be in several coincidences.
    Delays are rounded to whole steps of `tick_ps`, which gives every group the same window,
    `width_ps`. With `delayed`, each group is also counted with its first channel shifted by 1 us
    or ten windows, whichever is more.
    """

    def __init__(self, rule: CountingRule, tick_ps: int = 1, *, delayed: bool = True) -> None:
        _check(rule, tick_ps)
        self.width_ps = window_width_ps(rule.half_window_ps, tick_ps)
        self._groups, self._delayed = len(rule.groups), delayed
        half = rule.half_window_ps
        terms = _terms(rule, tick_ps, 0)
        if delayed:
            shift = max(_DELAYED_BY_PS, _DELAYED_BY_WINDOWS * self.width_ps)
            terms += _terms(rule, tick_ps, _whole_ticks(shift, tick_ps))
        farthest = max((abs(centre) for _, rest in terms for _, centre in rest), default=0)
        super().__init__(rule.channels, 2 * (farthest + half), np.zeros(len(terms), np.int64))
        self._tables = (*_pair_tables(terms, rule.channels, half), _further_partners(terms, half))

    def gate(self, live_time_s: float) -> Gate:
        """The counts of all the tags so far. More may be fed afterwards."""
        totals = self._totals_so_far().tolist()
        return Gate(
            singles=tuple(self._singles.tolist()),
            coincidences=tuple(totals[: self._groups]),
            live_time_s=live_time_s,
            delayed=tuple(totals[self._groups :]) if self._delayed else None,
        )

    def _add(
        self, times: Times, channels: Channels, start: int, stop: int, totals: NDArray[np.int64]
    ) -> None:
        self._kernels.add_coincidences(
            times, channels, start, stop, self._slots, *self._tables, totals
        )


def _check(rule: CountingRule, tick_ps: int) -> None:
    numbers = (*rule.delays_ps, rule.half_window_ps, tick_ps)
    if not all(isinstance(number, int | np.integer) for number in numbers):
        raise InputError("Give the delays, the window and the tick in whole picoseconds.")
    if rule.half_window_ps < 0 or tick_ps < 1:
        raise InputError("The window must not be negative, and the tick must be 1 ps or more.")
    if len(rule.delays_ps) != len(rule.channels) or len(set(rule.channels)) < len(rule.channels):
        raise InputError(f"List each channel once, with one delay; got {rule.channels}.")
    for group in rule.groups:
        if len(group) < 2 or len(set(group) & set(rule.channels)) < len(group):
            raise InputError(
                f"The group {group} must be two or more different channels of {rule.channels}."
            )


def _whole_ticks(time_ps: int, tick_ps: int) -> int:
    return (time_ps + tick_ps // 2) // tick_ps * tick_ps


def _terms(rule: CountingRule, tick_ps: int, shift_ps: int) -> list[_Term]:
    delays = {
        channel: _whole_ticks(delay - rule.delays_ps[0], tick_ps)
        for channel, delay in zip(rule.channels, rule.delays_ps, strict=True)
    }
    return [
        (first, [(channel, delays[channel] - delays[first] + shift_ps) for channel in rest])
        for first, *rest in rule.groups
    ]


def _pair_tables(
    terms: list[_Term], channels: tuple[int, ...], half: int
) -> tuple[NDArray[np.int64], NDArray[np.int64], NDArray[np.int64]]:
    """The kernel's bands, spans and links: how the first two channels of each term may lie."""
    by_order = defaultdict(list)
    for term, (first, ((second, centre), *_)) in enumerate(terms):
        a, b = channels.index(first), channels.index(second)
        for order, apart, first_is_earlier in (((a, b), centre, 1), ((b, a), -centre, 0)):
            if apart + half >= 0:
                by_order[order].append((max(apart - half, 0), apart + half, term, first_is_earlier))
    bands = _bands(link[:2] for rows in by_order.values() for link in rows)
    # Slots without a link get one that nothing fits, so that the kernel need not branch.
    links = [(1, 0, 0, 0)]
    spans = np.tile(
        np.array([0, 1], np.int64), (len(bands), len(channels) + 1, len(channels) + 1, 1)
    )
    for (band, (low, high, _)), (order, rows) in product(enumerate(bands), by_order.items()):
        if inside := [row for row in rows if low <= row[0] <= high]:
            spans[band][order] = len(links), len(links) + len(inside)
            links += inside
    return bands, spans, np.array(links, np.int64)


def _bands(ranges: Iterable[tuple[int, int]]) -> NDArray[np.int64]:
    """Disjoint ranges that cover `ranges`, each with the bits that leave it 16 to 32 steps wide.

    Near ones merge, since each band costs a sweep.
    """
    near_ps = 50_000
    bands: list[list[int]] = []
    for low, high in sorted(ranges):
        if bands and low <= bands[-1][1] + near_ps:
            bands[-1][1] = max(bands[-1][1], high)
        else:
            bands.append([low, high])
    rows = [(low, high, max(int(high - low).bit_length() - 5, 0)) for low, high in bands]
    return np.array(rows, np.int64).reshape(-1, 3)


def _further_partners(terms: list[_Term], half: int) -> NDArray[np.int64]:
    """(channel, earliest, latest) of each term's third and later channels, padded with -1."""
    most = max((len(rest) for _, rest in terms), default=1)
    table = np.full((len(terms), most, 3), -1, np.int64)
    for term, (_, rest) in enumerate(terms):
        for k, (channel, centre) in enumerate(rest[1:]):
            table[term, k] = channel & 0xFFFF, centre - half, centre + half
    return table
