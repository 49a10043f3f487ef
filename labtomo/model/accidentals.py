"""Chance coincidences, from the singles and from the coincidences of fewer detectors."""

from collections.abc import Mapping, Sequence
from functools import cache
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike

from labtomo.data.dataset import DataSet
from labtomo.errors import InputError
from labtomo.model.corrections import noted, with_background
from labtomo.physics.arrays import Real

Group = tuple[int, ...]


def subgroups(groups: Sequence[Group]) -> tuple[Group, ...]:
    """Each part of a group that has two channels or more, once, in the group's own order."""
    parts = (p for group in groups for n in range(2, len(group)) for p in combinations(group, n))
    return tuple(dict.fromkeys(parts))


def manyfold_accidentals(
    groups: Sequence[Group], counts: Mapping[Group, Real], live_time_s: Real, window_s: float
) -> Real:
    """The accidentals of groups of any size, shape (S, groups).

    `counts` holds the raw counts, shape (S,), of each single channel and of all `subgroups`. The
    counts of a group in one window are a moment, and the true ones its cumulant: the rest is every
    way of making up the group from independent events, such as a true pair and a stray click.
    """
    windows = live_time_s / window_s

    @cache
    def by_chance(group: Group) -> Real:
        first, *others = group
        total = np.zeros_like(windows)
        for size in range(len(others)):
            for partners in combinations(others, size):
                event, rest = (first, *partners), tuple(c for c in others if c not in partners)
                total = total + (counts[event] - by_chance(event)) * counts[rest] / windows
        return total

    return np.column_stack([by_chance(group) for group in groups]).clip(0)


def accidentals(data: DataSet, window_s: ArrayLike) -> Real:
    """Chance coincidences of independent singles in a window of full width `window_s`, (S, K)."""
    singles = [*([] if data.heralds is None else [data.heralds[:, None]]), *(data.singles or ())]
    if data.singles is None or len(singles) < 2:
        raise InputError(
            f"{data.origin.source} lacks the singles from which accidentals follow: those of "
            "every arm, and of the herald if there is only one arm. Add them, or give no window."
        )
    return chance_coincidences(singles, data.live_time_s, window_s)


def chance_coincidences(singles: Sequence[Real], live_time_s: Real, window_s: ArrayLike) -> Real:
    """The same from each side's singles, shape (S, ports), and the live times, shape (S,)."""
    seconds = live_time_s[:, None]
    rates = np.ones_like(seconds)
    for side in singles:
        rates = (rates[:, :, None] * (side / seconds)[:, None, :]).reshape(len(seconds), -1)
    return np.asarray(rates * np.asarray(window_s) ** (len(singles) - 1) * seconds)


def with_accidentals(data: DataSet, window_s: ArrayLike) -> DataSet:
    expected = accidentals(data, window_s)
    if expected.sum() > 1.1 * data.counts.sum() + 5 * np.sqrt(expected.sum()):
        raise InputError(
            f"{data.origin.source}: the singles and the window give {expected.sum():.3g} "
            f"accidentals, but only {data.counts.sum():g} coincidences were counted. Check the "
            "units of the window and of the time."
        )
    if len(data.dims) + (data.heralds is not None) > 2:
        warning = (
            "The accidentals are those of independent clicks. With three detectors or more, a true "
            "pair that meets a stray click is usually more common, and it is not allowed for."
        )
        data = noted(data, warnings=[warning])
    return with_background(data, expected, "accidentals")
