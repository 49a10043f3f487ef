"""A bench's meters in the counter's place: a gate is a series of samples from each, in turn."""

from collections.abc import Mapping
from math import isfinite

import numpy as np

from labtomo.clock import Clock
from labtomo.drivers.roles import Counter, CountingRule, Gate, Identity, Meter, TagSink
from labtomo.errors import InputError
from labtomo.physics.arrays import Real

# The scatter of fewer samples says too little.
_FEWEST_SAMPLES = 5
# For a meter that answers at once, as under a virtual clock.
_SHORTEST_ROUND_S = 0.001


class Meters(Counter):
    """The meter of each channel. One meter may serve several."""

    def __init__(
        self, by_channel: Mapping[int, Meter], unit: str, wavelength_nm: float | None, clock: Clock
    ) -> None:
        self.unit = unit
        self._by_channel, self._wavelength_nm, self._clock = by_channel, wavelength_nm, clock
        self._meters = list({id(meter): meter for meter in by_channel.values()}.values())
        self._channels: tuple[int, ...] = ()

    def connect(self) -> Identity:
        found = [vars(meter.connect()).values() for meter in self._meters]
        return Identity(*(" and ".join(filter(None, own)) for own in zip(*found, strict=True)))

    def settings(self) -> dict[str, str | float]:
        return {
            f"{name} of channel {channel}": value
            for channel, meter in self._by_channel.items()
            for name, value in meter.settings().items()
        }

    def configure(self, rule: CountingRule) -> float:
        if rule.groups:
            raise InputError(
                "A meter finds no coincidences, so it measures one arm at a time. Choose a "
                "procedure of one qubit, and its arm with --arms."
            )
        for meter in self._meters:
            own = [channel for channel in rule.channels if self._by_channel[channel] is meter]
            meter.configure(own, self._wavelength_nm)
        self._channels = rule.channels
        return 0.0

    def count(self, duration_s: float, tags: TagSink | None = None) -> Gate:
        if not (isfinite(duration_s) and duration_s > 0):
            raise InputError(f"The meter cannot be read for {duration_s} s. Give a positive time.")
        # A meter that runs freely may have begun its first answer while the plates moved.
        self._round()
        start, rounds = self._clock.now(), list[list[float]]()
        while len(rounds) < _FEWEST_SAMPLES or self._clock.now() < start + duration_s:
            rounds.append(self._round())
        samples = np.array(rounds)
        return Gate(
            singles=(),
            coincidences=(),
            live_time_s=self._clock.now() - start,
            readings=tuple(samples.mean(axis=0).tolist()),
            scatter=tuple(samples.std(axis=0, ddof=1).tolist()),
            samples=len(samples),
            independent_samples=tuple(_independent(samples).tolist()),
        )

    def _round(self) -> list[float]:
        due = self._clock.now() + _SHORTEST_ROUND_S
        values = [self._by_channel[channel].sample(channel) for channel in self._channels]
        self._clock.sleep(max(due - self._clock.now(), 0.0))
        return values


def _independent(samples: Real) -> Real:
    """What each column's samples are worth, n (1 - r) / (1 + r), if neighbours correlate by r."""
    deviations = samples - samples.mean(axis=0)
    together, power = (deviations[1:] * deviations[:-1]).sum(axis=0), (deviations**2).sum(axis=0)
    r = np.divide(together, power, out=np.zeros_like(power), where=power > 0).clip(0)
    return np.asarray(np.maximum(len(samples) * (1 - r) / (1 + r), 1.0))
