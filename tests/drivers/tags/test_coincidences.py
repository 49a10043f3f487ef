from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from labtomo.drivers.roles import CountingRule, Gate
from labtomo.drivers.tags import DelayHistogram, TagCounter, window_width_ps
from labtomo.errors import InputError

RULE = CountingRule(
    channels=(3, -1, 0, 700),
    delays_ps=(40, -25, 0, 90_000),
    groups=((3, 0), (0, 3), (-1, 700), (3, -1, 0), (700, 0, 3, -1)),
    half_window_ps=30,
)
PAIR = CountingRule((0, 1), (0, 0), ((0, 1),), 1000)
DELAYED_BY_PS = 1_000_000


def crowded(seed, rule=RULE, tags=160):
    """Bursts with many ties and near misses, and a channel that the rule does not name."""
    rng = np.random.default_rng(seed)
    which = rng.integers(0, len(rule.channels) + 1, tags)
    bursts = rng.integers(0, 4, tags) * DELAYED_BY_PS + rng.integers(0, 40, tags) * 5
    times = bursts + np.array([*rule.delays_ps, 0])[which]
    order = np.argsort(times, kind="stable")
    return times[order], np.array([*rule.channels, 55])[which][order]


def brute_force(times, channels, rule):
    clicks = {
        c: times[channels == c] - d for c, d in zip(rule.channels, rule.delays_ps, strict=True)
    }

    def count(group, shift):
        apart = [clicks[c][None, :] - clicks[group[0]][:, None] - shift for c in group[1:]]
        return int(np.prod([(abs(a) <= rule.half_window_ps).sum(1) for a in apart], axis=0).sum())

    prompt, delayed = (tuple(count(g, s) for g in rule.groups) for s in (0, DELAYED_BY_PS))
    return Gate(tuple(len(clicks[c]) for c in rule.channels), prompt, 1.0, delayed)


def in_blocks(stream, times, channels, block):
    for first in range(0, len(times), block):
        stream.feed(times[first : first + block], channels[first : first + block])
    return stream


@pytest.mark.parametrize("offset_ps", [0, 2**60, -(2**60)])
def test_every_block_size_gives_the_brute_force_counts(offset_ps):
    times, channels = crowded(1)
    expected = brute_force(times, channels, RULE)
    assert min(expected.coincidences + expected.delayed) > 0
    for block in range(1, len(times) + 1):
        assert in_blocks(TagCounter(RULE), times + offset_ps, channels, block).gate(1.0) == expected


@given(
    st.integers(0, 1000),
    st.lists(st.integers(-60, 60) | st.integers(-(10**7), 10**7), min_size=4, max_size=4),
    st.integers(0, 300),
    st.integers(5, 200),
)
def test_any_delays_and_window_give_the_brute_force_counts(seed, delays_ps, half_window_ps, block):
    rule = replace(RULE, delays_ps=tuple(delays_ps), half_window_ps=half_window_ps)
    times, channels = crowded(seed, rule)
    counter = in_blocks(TagCounter(rule), times, channels, block)
    assert counter.gate(1.0) == brute_force(times, channels, rule)


@pytest.mark.parametrize("start_ps", [10**6, 2**60 + 1])
@pytest.mark.parametrize("delay_ps", [0, 700, -12_345])
@pytest.mark.parametrize(("apart_ps", "pairs"), [(-1001, 0), (-1000, 1), (1000, 1), (1001, 0)])
def test_the_edge_counts_and_one_picosecond_more_does_not(start_ps, delay_ps, apart_ps, pairs):
    tags = sorted([(start_ps, 0), (start_ps + delay_ps + apart_ps, 1)])
    counter = TagCounter(replace(PAIR, delays_ps=(0, delay_ps)))
    for time, channel in tags:  # The pair straddles two blocks, with an empty one between.
        counter.feed([time], [channel])
        counter.feed([], [])
    assert counter.gate(1.0).coincidences == (pairs,)


def test_a_long_block_equals_a_sorted_search_and_may_be_read_midway():
    rng = np.random.default_rng(2)
    times, channels = np.sort(rng.integers(0, 10**9, 300_000)), rng.integers(0, 2, 300_000)
    counter = TagCounter(PAIR)
    counter.feed(times[:200_001], channels[:200_001])
    counter.gate(1.0)
    counter.feed(times[200_001:], channels[200_001:])
    a, b = times[channels == 0], times[channels == 1]
    pairs = (b.searchsorted(a + 1000, "right") - b.searchsorted(a - 1000)).sum()
    assert counter.gate(1.0).coincidences == (pairs,)


@pytest.mark.parametrize("interval_ps", [2**26, 300_000, 20_000, 3000])
@pytest.mark.parametrize("half_window_ps", [0, 700])
def test_fourfolds_and_their_subgroups_at_any_rate_equal_a_sorted_search(
    interval_ps, half_window_ps
):
    rng, delays_ps = np.random.default_rng(interval_ps), np.array([0, 1300, 80_000, -9100])
    groups = tuple(g for size in (2, 3, 4) for g in combinations((2, 0, 3, 1), size))
    rule = CountingRule((0, 1, 2, 3), tuple(delays_ps.tolist()), groups, half_window_ps)
    # Bursts of up to eight clicks, some on the window's edge, and some with an echo 1 us later.
    emitted = np.repeat(rng.integers(0, 20_000 * interval_ps, 5000), rng.integers(1, 9, 5000))
    channels = rng.integers(0, 4, len(emitted))
    late = rng.choice([0, 0, 0, 700, 701, -700, DELAYED_BY_PS, DELAYED_BY_PS], len(emitted))
    clicks = [np.sort((emitted + late)[channels == channel]) for channel in range(4)]

    def count(group, shift):
        centres = clicks[group[0]] + shift
        ways = [
            clicks[c].searchsorted(centres + half_window_ps, "right")
            - clicks[c].searchsorted(centres - half_window_ps)
            for c in group[1:]
        ]
        return int(np.prod(ways, axis=0).sum())

    order = np.argsort(times := emitted + late + delays_ps[channels])
    gate = in_blocks(TagCounter(rule), times[order], channels[order], 9000).gate(1.0)
    assert gate.coincidences == tuple(count(group, 0) for group in groups)
    assert gate.delayed == tuple(count(group, DELAYED_BY_PS) for group in groups)
    assert min(gate.coincidences + gate.delayed) > 0


@pytest.mark.parametrize("delay_ps", [0, 999, 1000, 4700, -3100])
@pytest.mark.parametrize("half_window_ps", [1000, 2000, 5000])
def test_the_width_is_that_of_the_ticks_inside_the_window(delay_ps, half_window_ps):
    counter = TagCounter(CountingRule((0, 1), (0, delay_ps), ((0, 1),), half_window_ps), 2000)
    every_tick = np.arange(-2000, 2000) * 2000
    counter.feed(np.insert(every_tick, 2000, 0), np.insert(np.ones(4000, int), 2000, 0))
    gate = counter.gate(1.0)
    assert 2000 * gate.coincidences[0] == 2000 * gate.delayed[0] == counter.width_ps
    assert counter.width_ps == window_width_ps(half_window_ps, 2000)


@pytest.mark.parametrize(
    ("blocks", "cause"),
    [
        ([([5, 4], [0, 1])], "not in time order"),
        ([([5], [0]), ([4], [1])], "not in time order"),
        ([(np.arange(70_000) % 35_000, np.zeros(70_000, int))], "not in time order"),
        ([([1.0, 2.0], [0, 1])], "integers"),
        ([([1, 2], [0])], "one channel for each"),
        ([([1], [65_536])], "16 bits"),
        ([([2**62], [0])], "beyond"),
        ([(np.array([2**64 - 1], np.uint64), [0])], "beyond"),
    ],
)
def test_bad_tags_are_refused(blocks, cause):
    counter = TagCounter(PAIR)
    for block in blocks[:-1]:
        counter.feed(*block)
    with pytest.raises(InputError, match=cause):
        counter.feed(*blocks[-1])


@pytest.mark.parametrize(
    "change",
    [
        {"groups": ((0, 2),)},
        {"groups": ((0, 0),)},
        {"groups": ((0,),)},
        {"channels": (0, 1, 1), "delays_ps": (0, 0, 0)},
        {"delays_ps": (0,)},
        {"delays_ps": (0, 0.5)},
        {"delays_ps": (0, 10**30)},
        {"half_window_ps": -1},
    ],
)
def test_bad_rules_are_refused(change):
    with pytest.raises(InputError):
        TagCounter(replace(PAIR, **change))


@pytest.mark.parametrize("tags", [65_535, 65_536, 131_071])
def test_singles_do_not_wrap(tags):
    counter = TagCounter(PAIR)
    counter.feed(np.arange(tags) * 10**7, np.ones(tags, int))
    assert counter.gate(1.0).singles == (0, tags)


def test_singles_alone_need_no_groups():
    counter = TagCounter(CountingRule((2,), (0,), (), 1000), delayed=False)
    counter.feed([1, 1, 5], [2, 2, 3])
    assert counter.gate(2.0) == Gate((2,), (), 2.0, None)


@pytest.mark.parametrize("bin_ps", [1, 10, 15])
@pytest.mark.parametrize("block", [1, 7, 160])
def test_histograms_equal_brute_force(bin_ps, block):
    times, channels = crowded(4)
    pairs = [(3, 0), (0, 3), (-1, 0)]
    histogram = in_blocks(DelayHistogram(pairs, 100, bin_ps), times + 2**60, channels, block)
    centres = histogram.delays_ps
    assert -centres[0] == centres[-1] >= 100
    edges = np.append(centres, centres[-1] + bin_ps) - bin_ps // 2 - 0.5
    for (first, second), counts in zip(pairs, histogram.counts(), strict=True):
        apart = times[channels == second][:, None] - times[channels == first]
        assert counts.tolist() == np.histogram(apart, edges)[0].tolist()
