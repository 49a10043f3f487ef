"""Where the devices go during a calibration. No position relies on a zero or a curve."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from labtomo.bench.optics import AxisSpec, Positions, axes
from labtomo.bench.spec import BeamSpec
from labtomo.data.analogue import standard_error
from labtomo.formats.calibration import METERS
from labtomo.physics.arrays import Real
from labtomo.procedures.acquisition import record_run
from labtomo.procedures.bench import Bench
from labtomo.procedures.events import Listener
from labtomo.procedures.rig import COUNTER
from labtomo.store.records import Contents, PlacedStep, Plan

_POINTS = {"deg": 12, "mm": 24, "v": 24}
_POINTS_BY_HAND = {"deg": 8, "mm": 12, "v": 20}
# Multiples of these spread evenly over 0 to 1, also when doubled, as by a half-wave plate.
_STRIDES = np.array([0.414, 0.618, 0.303, 0.158, 0.854, 0.659, 0.359, 0.796])
_LOWEST_THRESHOLD_V = 0.7
# Most of a cell's swing lies between these voltages.
_RESPONSIVE_V = (1.6, 6.0)


@dataclass
class Scanner:
    """Takes the scans of one stage into its folder, and notes which devices took part."""

    bench: Bench
    folder: Path
    dwell_s: float
    listeners: Sequence[Listener] = ()
    serials: dict[str, str] = field(default_factory=dict)

    def record(
        self, steps: Sequence[PlacedStep], arms: Sequence[str] = (), name: str = "scan"
    ) -> Contents:
        """Run `steps` into the run folder `name`, with the coincidences of `arms`."""
        procedure = f"calibrate {self.folder.name}"
        plan = Plan(procedure=procedure, experiment=None, arms=tuple(arms), steps=tuple(steps))
        contents = record_run(self.bench, plan, self.folder / name, listeners=self.listeners)
        serials = {name: device["serial"] for name, device in contents.header.devices.items()}
        if contents.header.layout.unit:
            serials[METERS] = serials.pop(COUNTER)
        self.serials |= serials
        return contents

    def connected(self, beams: Sequence[BeamSpec]) -> list[AxisSpec]:
        """The axes of `beams`, once their devices have had the chance to tell their limits."""
        found = [axis for beam in beams for axis in axes(beam)]
        with self.bench.reserved():
            self.bench.rig.connect([COUNTER, *(axis.name for axis in found)])
        return found

    def probes(self, number: int) -> list[Positions]:
        """Unrelated settings of all that has a motor, so that some of them pass light."""
        driven = [axis for axis in self.connected(self.bench.spec.beams) if not self._by_hand(axis)]
        return [self._scattered(driven, index + 1) for index in range(number)]

    def lines(
        self, scanned: Sequence[AxisSpec], others: Sequence[AxisSpec], rounds: range
    ) -> list[tuple[AxisSpec, list[Positions]]]:
        """In each round, a line of each scanned axis, with all other axes somewhere new.

        An axis that is set by hand gets only the first round, and fewer points.
        """
        lines = []
        for round_ in rounds:
            for number, axis in enumerate(scanned):
                if round_ == rounds[0] or not self._by_hand(axis):
                    held = self._scattered([*scanned, *others], 1 + round_ + 7 * number)
                    points = self._along(axis, round_)
                    lines.append((axis, [held | {axis.name: point} for point in points]))
        return lines

    def _scattered(self, chosen: Sequence[AxisSpec], index: int) -> Positions:
        positions = {}
        for number, axis in enumerate(chosen):
            low, high = self._span(axis)
            share = index * _STRIDES[number % len(_STRIDES)] % 1
            if axis.unit == "v":
                top = min(high, _RESPONSIVE_V[1])
                position = top * (min(_RESPONSIVE_V[0], top / 2) / top) ** share
            else:
                position = low + share * (high - low)
            positions[axis.name] = self._settable(axis, position)
        return positions

    def _along(self, axis: AxisSpec, round_: int) -> list[float]:
        """The points of one line. Each round falls between the points of the others."""
        low, high = self._span(axis)
        count = (_POINTS_BY_HAND if self._by_hand(axis) else _POINTS)[axis.unit]
        shift = (0.5 + round_ * _STRIDES[0]) % 1
        if axis.unit == "v":
            start = min(_LOWEST_THRESHOLD_V, high / 4)
            inner = start * (high / start) ** ((np.arange(count - 2) + shift) / (count - 2))
            points = np.array([low, *inner, high])
        else:
            points = low + (high - low) * (np.arange(count) + shift) / count
        # A sweep turns a rotator either way, so its zero must lie midway through any backlash.
        backwards = axis.unit == "deg" and round_ % 2
        return [self._settable(axis, point) for point in points[:: -1 if backwards else 1]]

    def _by_hand(self, axis: AxisSpec) -> bool:
        return self.bench.rig.axes[axis.name].by_hand

    def _span(self, axis: AxisSpec) -> tuple[float, float]:
        low, high = self.bench.rig.limits[axis.name]
        if axis.unit != "deg":
            return low, high
        start = max(low, min(0.0, high - 180))
        return start, min(start + 180, high)

    def _settable(self, axis: AxisSpec, position: float) -> float:
        decimals = (
            0 if axis.unit == "deg" and self._by_hand(axis) else 2 if axis.unit == "deg" else 3
        )
        return float(np.clip(round(position, decimals), *self._span(axis)))


def columns(contents: Contents) -> Mapping[str, Real]:
    """Each axis's positions as they were read back, shape (gates,)."""
    positions = np.array([row.positions for row in contents.rows])
    return dict(zip(contents.header.layout.axes, positions.T, strict=True))


def readings(contents: Contents, channels: Sequence[int]) -> tuple[Real, Real]:
    """The readings of `channels` and their standard errors, each of shape (gates, channels)."""
    places = [contents.header.layout.channels.index(channel) for channel in channels]
    means, scatter, samples = (
        np.array([getattr(row, name) for row in contents.rows])[:, places]
        for name in ("readings", "scatter", "independent_samples")
    )
    return means, standard_error(scatter, samples)


def singles(contents: Contents, channels: Sequence[int]) -> tuple[Real, Real]:
    """The counts of `channels`, shape (gates, channels), and the live times, shape (gates,)."""
    places = [contents.header.layout.channels.index(channel) for channel in channels]
    counts = np.array([row.singles for row in contents.rows], dtype=float)[:, places]
    return counts, np.array([row.live_time_s for row in contents.rows])
