"""Coincidence peaks, and the channel delays that they add up to."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import xlogy

from labtomo.inference.solvers.least_squares import Quality
from labtomo.physics.arrays import Real

# High enough for the millions of places and widths that a search can try.
_SIGMAS = 7.0
_ABOVE_RIVAL_SIGMAS = 4.0
_REACH_WIDTHS = 4.0
_CUT_OFF = 0.05


@dataclass(frozen=True, eq=False)
class Histogram:
    """Coincidences against how much later `second` clicks than `first`, in even steps."""

    first: int
    second: int
    delays_ps: Real
    counts: Real


@dataclass(frozen=True, eq=False)
class Peak:
    """`width_ps` is the rms width, `bins` are those under the peak, `floor` is counts per bin."""

    histogram: Histogram
    delay_ps: float
    std_ps: float
    width_ps: float
    floor: float
    bins: slice


def significance(counts: Real | float, expected: Real | float) -> Real:
    """By how many standard deviations Poisson `counts` exceed `expected`; 0 if they do not."""
    deviance = 2 * (xlogy(counts, counts / np.maximum(expected, 1e-9)) - counts + expected)
    return np.asarray(np.sqrt(np.abs(deviance)) * (counts > expected))


def find_peak(histogram: Histogram, least_std_ps: float = 0.0) -> Peak | None:
    """The one peak that stands above the floor and above all others, as of a pulsed source."""
    counts, delays = histogram.counts, histogram.delays_ps
    running = np.concatenate([[0], np.cumsum(counts)])
    widths = 2 ** np.arange(max(int(np.log2(len(counts) / 8)), 0) + 1)
    sums = {int(width): running[width:] - running[:-width] for width in widths}
    heights = {n: float(significance(sums[n].max(), n * counts.mean())) for n in sums}
    width = max(heights, key=heights.__getitem__)
    first, tallest = int(sums[width].argmax()), sums[width].max()
    rival = sums[width][np.abs(np.arange(len(sums[width])) - first) > 2 * width + 1].max(initial=0)
    if heights[width] < _SIGMAS or tallest - rival < _ABOVE_RIVAL_SIGMAS * (tallest + rival) ** 0.5:
        return None
    step = delays[1] - delays[0]
    centre, reach = float(delays[first : first + width].mean()), (width + 1) * step
    for _ in range(3):
        bins = slice(*np.searchsorted(delays, [centre - reach, centre + reach + 1]))
        elsewhere = np.delete(counts, bins)
        # The median ignores a pulsed source's other peaks, but is too coarse for few counts.
        floor = np.median(elsewhere) if elsewhere.mean() > 10 else elsewhere.mean()
        excess = counts[bins] - floor
        centre = float(excess @ delays[bins] / excess.sum())
        offsets = delays[bins] - centre
        spread = np.sqrt(max(excess @ offsets**2 / excess.sum(), step**2 / 12))
        reach = np.clip(_REACH_WIDTHS * spread, 1.5 * step, 2 * (width + 1) * step)
    if counts[[0, -1]].max() - floor > _CUT_OFF * excess.max() and (
        bins.start == 0 or bins.stop == len(counts)
    ):
        return None  # Part of it lies beyond the histogram, which would shift its centre.
    std = np.hypot(np.sqrt((counts[bins] + 1) @ offsets**2) / excess.sum(), least_std_ps)
    return Peak(histogram, float(centre), float(std), float(spread), float(floor), bins)


def unlinked(channels: Sequence[int], peaks: Sequence[Peak]) -> list[int]:
    """The channels that no chain of peaks ties to most of the others."""
    links = _differences(channels, peaks)
    _, parts = connected_components(np.abs(links.T @ links))
    largest = np.bincount(parts).argmax()
    return [c for c, part in zip(channels, parts, strict=True) if part != largest]


def channel_delays(channels: Sequence[int], peaks: Sequence[Peak]) -> tuple[Real, Real, Quality]:
    """Each channel's delay after the earliest one, and its standard deviation, in picoseconds."""
    stds = np.array([peak.std_ps for peak in peaks])
    design = _differences(channels, peaks) / stds[:, None]
    measured = np.array([peak.delay_ps for peak in peaks]) / stds
    inverse = np.linalg.pinv(design, rcond=1e-10)
    inverse -= inverse[(inverse @ measured).argmin()]
    delays = inverse @ measured
    chi_squared = float(((design @ delays - measured) ** 2).sum())
    dof = len(peaks) - len(channels) + 1
    inflation = max(chi_squared / dof, 1.0) ** 0.5 if dof else 1.0
    return delays, inflation * np.linalg.norm(inverse, axis=1), Quality(chi_squared, dof, inflation)


def _differences(channels: Sequence[int], peaks: Sequence[Peak]) -> Real:
    design = np.zeros((len(peaks), len(channels)))
    for row, peak in zip(design, peaks, strict=True):
        row[[channels.index(peak.histogram.first), channels.index(peak.histogram.second)]] = -1, 1
    return design
