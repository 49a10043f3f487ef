"""Tells a source that has dropped out from a projection that is truly dark.

The singles behind one analyser setting are the same whatever the other arms do, so each gate is
compared with the last one at that setting. A doubtful gate only costs a second look.
"""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain, product

from labtomo.bench.detection import ChannelSpec
from labtomo.bench.optics import axes
from labtomo.bench.spec import BeamSpec, BenchSpec
from labtomo.drivers.roles import Gate
from labtomo.errors import InputError
from labtomo.procedures.rig import Rig
from labtomo.procedures.steps import Placer, Step
from labtomo.store.records import Header, PlacedStep, Row

# A smaller change in the singles is left to the fit's own test for drift.
_NOTABLE_CHANGE = 0.15
_DROPPED_OUT = 0.5
_DARK_PROJECTION = 0.05
_DARKS_WANDER = 0.1
_SIGMAS = 6.0


@dataclass(frozen=True)
class Light:
    """Singles per second or a meter's reading, less darks, and its variance."""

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
    """The singles of one arm or the herald.

    They depend on some of the run's `beams`, which `columns` gives by number with their axes, and
    may depend on the `other_axes`, which belong to none of the beams.
    """

    name: str
    channels: list[int]
    dark: float
    beams: list[BeamSpec]
    columns: dict[int, list[str]]
    other_axes: list[str]
    sees_all_light: bool
    latest: dict[Hashable, Light] = field(default_factory=dict)
    brightest: PlacedStep | None = None
    _brightest_key: Hashable = None

    def key(self, step: PlacedStep) -> Hashable:
        at = step.positions.__getitem__
        aims = [step.goals[n] or tuple(map(at, names)) for n, names in self.columns.items()]
        return *aims, *map(at, self.other_axes)

    def light(self, gate: Gate | Row) -> Light:
        if gate.readings and gate.scatter:
            total = sum(gate.readings[channel] for channel in self.channels)
            # Not the independent samples: light that dropped out in the gate is no noise.
            variance = sum(gate.scatter[channel] ** 2 for channel in self.channels) / gate.samples
            return Light(total - self.dark, variance)
        counts = sum(gate.singles[channel] for channel in self.channels)
        return Light(counts / gate.live_time_s - self.dark, (counts + 1) / gate.live_time_s**2)

    def is_lit(self, light: Light) -> bool:
        return light.rate > max(_SIGMAS * light.variance**0.5, _DARKS_WANDER * abs(self.dark))

    def change(self, step: PlacedStep, light: Light) -> float:
        """The relative change since this setting was last seen, if it was lit at either time."""
        earlier = self.latest.get(self.key(step))
        if earlier is None or not (self.is_lit(earlier) or self.is_lit(light)):
            return 0.0
        # Behind a crossed analyser, a hair's breadth of angle changes the light by half.
        faint = max(earlier.rate, light.rate) < _DARK_PROJECTION * self._peak_rate()
        return 0.0 if faint else light.change_from(earlier)

    def looks_dark(self, step: PlacedStep, light: Light) -> bool:
        """Whether the light may be gone altogether."""
        if self.key(step) in self.latest:
            return self.change(step, light) < -_DROPPED_OUT
        if self.brightest is None:
            return not self.is_lit(light)
        share = _DROPPED_OUT if self.sees_all_light else _DARK_PROJECTION
        return light.change_from(self.latest[self._brightest_key]) < share - 1

    def witnesses(self, rig: Rig, dark: PlacedStep) -> list[PlacedStep]:
        """Steps of which one must be lit if the source is on: the brightest, or else H and V."""
        if self.brightest:
            return [self.brightest]
        found = []
        for letters in product("HV", repeat=len(self.columns)):
            goals = dict(zip(self.columns, letters, strict=True))
            step = Step([goals.get(column) for column in range(len(self.beams))])
            with suppress(InputError):
                found.append(Placer(rig, self.beams, dark.dwell_s).place(step, dark))
        return found or [dark]

    def shows_source(self, witness: PlacedStep, light: Light) -> bool:
        return self.is_lit(light) and self.change(witness, light) >= -_DROPPED_OUT

    def accept(self, step: PlacedStep, light: Light) -> None:
        key = self.key(step)
        # Where no setting comes twice, only the newest gate can follow a source that fades.
        is_newest = self.sees_all_light and key not in self.latest
        if self.is_lit(light) and (is_newest or light.rate > self._peak_rate()):
            self.brightest, self._brightest_key = step, key
        self.latest[key] = light

    def _peak_rate(self) -> float:
        return self.latest[self._brightest_key].rate if self.brightest else 0.0


def monitors(header: Header, bench: BenchSpec) -> list[Monitor]:
    """One for each measured arm and the herald. A calibration scan is dark on purpose: none."""
    plan = header.plan
    if plan.experiment is None or not plan.needs_light:
        return []
    measured = bench.arms_named(plan.arms)
    beams: list[BeamSpec] = [*bench.beams[: plan.prepared], *measured]
    beam_axes = [[a.name for a in axes(beam) if a.name in header.layout.axes] for beam in beams]
    other_axes = [axis for axis in header.layout.axes if axis not in chain(*beam_axes)]

    def monitor(name: str, detectors: Sequence[ChannelSpec], columns: list[int]) -> Monitor:
        channels = [header.layout.channels.index(detector.channel) for detector in detectors]
        dark = sum(detector.dark for detector in detectors)
        sees_all_light = not columns or (len(detectors) == 2 and not plan.prepared)
        own_axes = {column: beam_axes[column] for column in columns}
        return Monitor(name, channels, dark, beams, own_axes, other_axes, sees_all_light)

    inputs = [0] if plan.prepared else []
    arms = [
        monitor(f"arm {arm.name}", arm.ports, [*inputs, len(inputs) + number])
        for number, arm in enumerate(measured)
    ]
    return [monitor("the herald", [bench.herald], []), *arms] if bench.herald else arms
