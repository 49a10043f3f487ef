"""What enters the expected counts beside the state."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from labtomo.data.dataset import DataSet
from labtomo.errors import InputError
from labtomo.physics.arrays import Real


def noted(
    data: DataSet, *, corrections: Sequence[str] = (), warnings: Sequence[str] = ()
) -> DataSet:
    """The same data with more corrections and warnings on record."""
    origin = replace(
        data.origin,
        corrections=tuple(dict.fromkeys((*data.origin.corrections, *corrections))),
        warnings=tuple(dict.fromkeys((*data.origin.warnings, *warnings))),
    )
    return replace(data, origin=origin)


def with_background(data: DataSet, expected: Real, name: str) -> DataSet:
    """Add expected counts that do not come from the state, and list them if there are any."""
    if not np.any(expected):
        return data
    return noted(replace(data, background=data.background + expected), corrections=[name])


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
