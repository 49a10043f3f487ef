"""Coincidence counting against numpy's searchsorted and pycorrelate, and its memory on long runs.

Needs `pip install pycorrelate`. The stream has 20 million tags: four channels at 1 MHz for 5 s,
a tenth of the tags in pairs with 150 ps of jitter, and a different delay on each channel.
"""

import time
import tracemalloc

import numpy as np
from pycorrelate import pcorrelate

from labtomo.drivers.roles import CountingRule
from labtomo.drivers.tags import TagCounter

RULE = CountingRule(
    channels=(0, 1, 2, 3),
    delays_ps=(0, 1_300, 4_700, 9_100),
    groups=((0, 2), (0, 3), (1, 2), (1, 3)),
    half_window_ps=1000,
)
TAGS = 20_000_000
DURATION_PS = 5 * 10**12
BLOCK = 65_536
AS_DRIVEN = "labtomo, with the delayed window, as the drivers run it"


def make_stream():
    rng = np.random.default_rng(1)
    pairs = TAGS // 20
    emitted = rng.integers(0, DURATION_PS, pairs)
    partners = emitted + rng.normal(0, 150, pairs).round().astype(np.int64)
    times = np.concatenate([emitted, partners, rng.integers(0, DURATION_PS, TAGS - 2 * pairs)])
    channels = np.concatenate(
        [rng.integers(0, 2, pairs), rng.integers(2, 4, pairs), rng.integers(0, 4, TAGS - 2 * pairs)]
    )
    packed = np.sort((times + np.array(RULE.delays_ps)[channels]) * 4 + channels)
    return packed >> 2, (packed & 3).astype(np.int16)


def in_blocks(times, channels, delayed=False, repeats=1):
    counter = TagCounter(RULE, delayed=delayed)
    for repeat in range(repeats):
        for first in range(0, len(times), BLOCK):
            block = times[first : first + BLOCK]
            if repeats > 1:
                block = block + repeat * 2 * DURATION_PS
            counter.feed(block, channels[first : first + BLOCK])
    return counter.gate(5.0 * repeats).coincidences


def split(times, channels):
    return [times[channels == k] - RULE.delays_ps[k] for k in RULE.channels]


def by_searchsorted(clicks):
    half = RULE.half_window_ps
    return tuple(
        int(
            clicks[b].searchsorted(clicks[a] + half, "right").sum()
            - clicks[b].searchsorted(clicks[a] - half, "left").sum()
        )
        for a, b in RULE.groups
    )


def by_pycorrelate(clicks):
    edges = np.array([-RULE.half_window_ps, RULE.half_window_ps + 1])
    width = edges[1] - edges[0]
    return tuple(round(pcorrelate(clicks[a], clicks[b], edges)[0] * width) for a, b in RULE.groups)


def best_cpu_s(job, runs):
    """The first run compiles, and is not timed."""
    counts, spent = job(), []
    for _ in range(runs):
        start = time.process_time()
        job()
        spent.append(time.process_time() - start)
    return min(spent), counts


def main():
    times, channels = make_stream()
    clicks = split(times, channels)
    jobs = {
        AS_DRIVEN: (lambda: in_blocks(times, channels, True), 9),
        "labtomo, without the delayed window": (lambda: in_blocks(times, channels), 9),
        "searchsorted, channels already split": (lambda: by_searchsorted(clicks), 4),
        "searchsorted, with the split": (lambda: by_searchsorted(split(times, channels)), 2),
        "pycorrelate, channels already split": (lambda: by_pycorrelate(clicks), 2),
        "pycorrelate, with the split": (lambda: by_pycorrelate(split(times, channels)), 2),
    }
    results = {name: best_cpu_s(*job) for name, job in jobs.items()}
    ours, expected = results[AS_DRIVEN]
    print("| Method | CPU s | Million tags/s | Time relative to labtomo | Same counts |")
    print("|---|---|---|---|---|")
    for name, (seconds, counts) in results.items():
        print(
            f"| {name} | {seconds:.3f} | {TAGS / seconds / 1e6:.0f} | {seconds / ours:.1f} "
            f"| {'yes' if counts == expected else counts} |"
        )

    print("\n| Million tags | Peak memory beyond the input, kB |\n|---|---|")
    for repeats in (1, 10):
        tracemalloc.start()
        # Both lengths shift their blocks in time, which takes the same scratch space.
        half = len(times) // 2
        in_blocks(times[:half], channels[:half], True, 2 * repeats)
        print(f"| {repeats * TAGS // 10**6} | {tracemalloc.get_traced_memory()[1] / 1e3:.0f} |")
        tracemalloc.stop()


if __name__ == "__main__":
    main()
