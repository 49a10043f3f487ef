"""What enters a file's expected counts beside the state, and checks on any file's counts."""

from collections.abc import Sequence
from dataclasses import replace
from math import prod

import numpy as np
from numpy.typing import ArrayLike

from labtomo.data.dataset import DataSet
from labtomo.errors import InputError
from labtomo.physics.arrays import Real
from labtomo.physics.states import LARGEST_DIMENSION

#: Settings times outcomes times the squared dimension; the operators then take 800 MB.
MOST_OPERATOR_ENTRIES = 50_000_000


def check_size(settings: int, ports: Sequence[int], dims: Sequence[int], source: str) -> None:
    """Refuse a measurement that is too large to analyse, before its operators are built."""
    dimension = prod(dims)
    if dimension > LARGEST_DIMENSION:
        raise InputError(
            f"{source} describes {len(dims)} arms, with a dimension beyond the limit of "
            f"{LARGEST_DIMENSION}, which is 6 qubits. Check its labels."
        )
    if settings * prod(ports) * dimension**2 > MOST_OPERATOR_ENTRIES:
        raise InputError(
            f"{source} has {settings * prod(ports):,} counts, and the limit in dimension "
            f"{dimension} is {MOST_OPERATOR_ENTRIES // dimension**2:,}. Add up repeated settings."
        )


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
    seconds = data.live_time_s[:, None]
    rates = np.ones_like(seconds)
    for arm in singles:
        rates = (rates[:, :, None] * (arm / seconds)[:, None, :]).reshape(data.settings, -1)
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


def with_whole_counts_checked(data: DataSet) -> DataSet:
    """Warn if the counts cannot be raw, because the error bars then mean little."""
    fractional = np.abs(data.counts - data.counts.round()) > 1e-9 * (1 + data.counts)
    if not fractional.any():
        return replace(data, counts=data.counts.round())
    row, outcome = np.argwhere(fractional)[0]
    warning = (
        f"Some counts are not whole numbers, such as {data.counts[row, outcome]:.10g} for "
        f"{data.labels[row]}. The error bars assume raw counts, and are wrong for averages, "
        "rates (give --rates), probabilities, and counts that were scaled or corrected."
    )
    return noted(data, warnings=[warning])
