"""Tells a source that has dropped out from a projection that is truly dark.

The singles behind one analyser setting are the same whatever the other arms do, so each gate is
compared with the last one at that setting. A doubtful gate only costs a second look.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

from labtomo.bench.spec import BenchSpec, ChannelSpec
from labtomo.store.records import Header, Step

# A smaller change in the singles is left to the fit's own test for drift.
_NOTABLE_CHANGE = 0.15
_DROPPED_OUT = 0.5
_DARK_PROJECTION = 0.05
_DARKS_WANDER = 0.1
_SIGMAS = 6.0


@dataclass(frozen=True)
class Light:
    """Singles per second, less darks, and their variance."""

    rate: float
    variance: float

    def change_from(self, earlier: "Light") -> float:
        """The relative change, or 0 if it is small or could be noise."""
        difference = self.rate - earlier.rate
        notable = abs(difference) > _NOTABLE_CHANGE * abs(earlier.rate)
        if notable and difference**2 > _SIGMAS**2 * (self.variance + earlier.variance):
            return difference / max(self.rate, earlier.rate, abs(difference))
        return 0.0


@dataclass
class Monitor:
    """The singles of one arm or the herald. `columns` are the goals that they depend on."""

    name: str
    channels: list[int]
    dark_rate_hz: float
    columns: list[int]
    sees_all_light: bool
    latest: dict[tuple[str, ...], Light] = field(default_factory=dict)
    brightest: Step | None = None

    def key(self, step: Step) -> tuple[str, ...]:
        return tuple(step.goals[column] for column in self.columns)

    def light(self, singles: Sequence[int], live_time_s: float) -> Light:
        counts = sum(singles[channel] for channel in self.channels)
        return Light(counts / live_time_s - self.dark_rate_hz, (counts + 1) / live_time_s**2)

    def is_lit(self, light: Light) -> bool:
        return light.rate > max(_SIGMAS * light.variance**0.5, _DARKS_WANDER * self.dark_rate_hz)

    def change(self, step: Step, light: Light) -> float:
        """The relative change since this setting was last seen, if it was lit at either time."""
        earlier = self.latest.get(self.key(step))
        if earlier is None or not (self.is_lit(earlier) or self.is_lit(light)):
            return 0.0
        # Behind a crossed analyser, a hair's breadth of angle changes the light by half.
        faint = max(earlier.rate, light.rate) < _DARK_PROJECTION * self._peak_rate()
        return 0.0 if faint else light.change_from(earlier)

    def looks_dark(self, step: Step, light: Light) -> bool:
        """Whether the light may be gone altogether."""
        if self.key(step) in self.latest:
            return self.change(step, light) < -_DROPPED_OUT
        if self.brightest is None:
            return not self.is_lit(light)
        share = _DROPPED_OUT if self.sees_all_light else _DARK_PROJECTION
        return light.change_from(self.latest[self.key(self.brightest)]) < share - 1

    def witnesses(self, steps: Sequence[Step]) -> list[Step]:
        """Steps of which one must be lit if the source is on."""
        if self.brightest:
            return [self.brightest]
        return list({self.key(step): step for step in steps}.values())

    def shows_source(self, witness: Step, light: Light) -> bool:
        return self.is_lit(light) and self.change(witness, light) >= -_DROPPED_OUT

    def accept(self, step: Step, light: Light) -> None:
        if self.is_lit(light) and light.rate > self._peak_rate():
            self.brightest = step
        self.latest[self.key(step)] = light

    def _peak_rate(self) -> float:
        return self.latest[self.key(self.brightest)].rate if self.brightest else 0.0


def monitors(header: Header, bench: BenchSpec) -> list[Monitor]:
    """One for each measured arm and the herald. A calibration scan is dark on purpose: none."""
    plan = header.plan
    if plan.experiment is None:
        return []

    def monitor(name: str, detectors: Sequence[ChannelSpec], columns: list[int]) -> Monitor:
        channels = [header.layout.channels.index(detector.channel) for detector in detectors]
        dark_rate_hz = sum(detector.dark_rate_hz for detector in detectors)
        sees_all_light = not columns or (len(detectors) == 2 and not plan.prepared)
        return Monitor(name, channels, dark_rate_hz, columns, sees_all_light)

    inputs = [0] if plan.prepared else []
    arms = [
        monitor(f"arm {arm.name}", arm.ports, [*inputs, len(inputs) + number])
        for number, arm in enumerate(bench.arms_named(plan.arms))
    ]
    return [monitor("the herald", [bench.herald], []), *arms] if bench.herald else arms
