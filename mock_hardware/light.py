"""Clicks from a source of photon pairs, as totals for a gate or as time tags."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from math import ceil, erf, hypot, sqrt

import numpy as np
from numpy.typing import NDArray

from labtomo.mock_hardware.beams import Beam
from labtomo.mock_hardware.mueller import Real
from labtomo.mock_hardware.source import Source

Integers = NDArray[np.int64]

_STEP_WHILE_MOVING_S = 0.02
_MOST_STEPS = 50
# Photons are drawn this long before they are due, so no delay or jitter can make one too late.
_LEAD_S = 2e-6
_CHANNEL_BITS = 5


@dataclass(frozen=True)
class Dimming:
    """The source loses the share `depth` of its light over `ramp_s` from `start`, until `end`."""

    start: float
    end: float
    depth: float
    ramp_s: float = 0.0

    def factor(self, time: float) -> float:
        if not self.start <= time < self.end:
            return 1.0
        return 1 - self.depth * (min((time - self.start) / self.ramp_s, 1) if self.ramp_s else 1)


class Light:
    """Emissions at random times, each with one photon per beam, and the clicks that they make.

    `stokes` holds the photons' joint Stokes parameters, with one axis per beam. After each click a
    detector is blind for `dead_time_s`.
    """

    def __init__(
        self,
        stokes: Real | Source,
        beams: Sequence[Beam],
        rate_hz: float,
        random: np.random.Generator,
    ) -> None:
        self.beams = beams
        self.rate_hz = rate_hz
        self.dead_time_s = 0.0
        self.flicker, self._brightness = 0.0, 1.0
        self.dimmings: list[Dimming] = []
        self.detectors = [detector for beam in beams for detector in beam.detectors]
        self._source = stokes if isinstance(stokes, Source) else Source(lambda _: stokes)
        self._random = random
        self._parts = [
            part for beam in beams for e in beam.preparation + beam.elements for part in e.parts
        ] + list(self._source.parts)
        # Which detectors click in each joint outcome. The first outcome has no click at all.
        choices = [np.eye(len(beam.detectors) + 1, dtype=bool)[:, 1:] for beam in beams]
        self._clicks = np.array([np.concatenate(choice) for choice in product(*choices)])[1:]
        self._dark_hz = np.array([detector.dark_rate_hz for detector in self.detectors])

    def moves_between(self, start: float, end: float) -> bool:
        return any(part.moves_between(start, end) for part in self._parts)

    def arriving_hz(self, time: float) -> dict[int, float]:
        """The mean rate of photons on each channel, without darks."""
        rates = self._rates(time) @ self._clicks
        return {d.channel: float(rate) for d, rate in zip(self.detectors, rates, strict=True)}

    def totals(
        self,
        start: float,
        end: float,
        pairs: Sequence[tuple[int, int]],
        half_window_ps: float,
        added_delays_ps: dict[int, int] | None = None,
    ) -> tuple[dict[int, int], list[int]]:
        """The singles by channel and the coincidences of `pairs`, from the same emissions."""
        expected = sum((b - a) * self._rates((a + b) / 2) for a, b in self._steps(start, end))
        outcomes = self._random.poisson(expected)
        singles = outcomes @ self._clicks + self._random.poisson(self._dark_hz * (end - start))
        # Of n photons a second, a detector sees n / (1 + n t).
        blind = self.dead_time_s / (end - start)
        live = 1 / (1 + singles * blind)
        if blind:
            singles = self._random.binomial(singles, live)
        index = {detector.channel: k for k, detector in enumerate(self.detectors)}
        added = added_delays_ps or {}
        coincidences = []
        for pair in pairs:
            if not set(pair) <= set(index):
                coincidences.append(0)
                continue
            a, b = (index[channel] for channel in pair)
            one, other = self.detectors[a], self.detectors[b]
            offset = other.delay_ps - one.delay_ps + added.get(pair[1], 0) - added.get(pair[0], 0)
            inside = _share_inside(offset, hypot(one.jitter_ps, other.jitter_ps), half_window_ps)
            together = outcomes[self._clicks[:, a] & self._clicks[:, b]].sum()
            by_chance = float(singles[a]) * singles[b] * 2e-12 * half_window_ps / (end - start)
            # A pair that is seen blinds both at once: p (1 - pairs t p) = live[a] live[b].
            apart = live[a] * live[b]
            inside *= min(2 * apart / (1 + sqrt(max(1 - 4 * together * blind * apart, 0))), 1)
            found = self._random.binomial(together, inside) + self._random.poisson(by_chance)
            coincidences.append(int(min(found, singles[a], singles[b])))
        return dict(zip(index, singles.tolist(), strict=True)), coincidences

    def clicks(self, start: float, end: float, origin: float) -> Iterator[tuple[int, Integers]]:
        """Channels with unsorted click times, in ps after `origin`, of emissions and darks."""
        for a, b in self._steps(start, end):
            first, last = round((a - origin) * 1e12), round((b - origin) * 1e12)
            if last <= first:
                continue
            outcomes = self._random.poisson((b - a) * self._rates((a + b) / 2))
            emitted = self._random.integers(first, last, outcomes.sum())
            for detector, clicks in zip(self.detectors, self._clicks.T, strict=True):
                times = emitted[np.repeat(clicks, outcomes)]
                late = self._random.normal(detector.delay_ps, detector.jitter_ps, len(times))
                darks = self._random.poisson(detector.dark_rate_hz * (b - a))
                yield detector.channel, times + np.rint(late).astype(np.int64)
                yield detector.channel, self._random.integers(first, last, darks)

    def flicker_anew(self) -> None:
        """Give the next gate a brightness of its own."""
        if self.flicker:
            self._brightness = self._random.lognormal(0, self.flicker)

    def _rates(self, time: float) -> Real:
        chances = self._source.chances([beam.outcome_rows(time) for beam in self.beams], time)
        rate = self.rate_hz * self._brightness
        for dimming in self.dimmings:
            rate *= dimming.factor(time)
        return np.asarray(rate * np.maximum(chances.ravel()[1:], 0))

    def _steps(self, start: float, end: float) -> Iterator[tuple[float, float]]:
        """Pieces of the interval, in each of which the rates are steady or nearly linear."""
        edges = {time for beam in self.beams for time in beam.changes(start, end)}
        edges |= {time for d in self.dimmings for time in (d.start, d.start + d.ramp_s, d.end)}
        if self.moves_between(start, end):
            steps = min(ceil((end - start) / _STEP_WHILE_MOVING_S), _MOST_STEPS)
            edges |= {start + (end - start) * k / steps for k in range(1, steps)}
        return pairwise([start, *sorted(time for time in edges if start < time < end), end])


class Recording:
    """The time tags of a `Light` from the clock time `start` on, handed out in order."""

    def __init__(self, light: Light, start: float) -> None:
        self._light, self._start = light, start
        self._drawn_until = start - _LEAD_S
        self._waiting: Integers = np.empty(0, np.int64)
        self._live_from_ps: dict[int, int] = {}

    def until(self, end: float) -> tuple[Integers, Integers]:
        """The tags before the clock time `end`: picoseconds after the start, and channels."""
        drawn = self._light.clicks(self._drawn_until, end + _LEAD_S, self._start)
        self._drawn_until = end + _LEAD_S
        # Sorting one array of packed tags is much faster than sorting by a key.
        packed = np.concatenate([self._waiting, *(t << _CHANNEL_BITS | c for c, t in drawn)])
        packed.sort()
        first, last = packed.searchsorted([0, round((end - self._start) * 1e12) << _CHANNEL_BITS])
        due, self._waiting = packed[first:last], packed[last:]
        times, channels = due >> _CHANNEL_BITS, due & (1 << _CHANNEL_BITS) - 1
        seen = self._seen(times, channels) if self._light.dead_time_s else slice(None)
        return times[seen], channels[seen]

    def _seen(self, times: Integers, channels: Integers) -> NDArray[np.bool_]:
        """Which photons find their detector live."""
        dead_ps, seen = round(self._light.dead_time_s * 1e12), np.ones(len(times), bool)
        for channel in np.unique(channels).tolist():
            places = np.flatnonzero(channels == channel)
            own, live_from = times[places], self._live_from_ps.get(channel, 0)
            # Only a photon that comes soon after another can be lost.
            for n in np.flatnonzero(np.diff(own, prepend=live_from - dead_ps) < dead_ps).tolist():
                if n and seen[places[n - 1]]:
                    live_from = own[n - 1] + dead_ps
                seen[places[n]] = own[n] >= live_from
            if (clicks := own[seen[places]]).size:
                self._live_from_ps[channel] = int(clicks[-1]) + dead_ps
        return seen


def _share_inside(offset: float, spread: float, half_window: float) -> float:
    if spread == 0:
        return float(abs(offset) <= half_window)
    scale = spread * sqrt(2)
    return (erf((half_window - offset) / scale) + erf((half_window + offset) / scale)) / 2
