"""What the light meets on its way to the detectors, at any time in the past."""

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass, field
from math import cos, exp, inf, radians, sqrt
from typing import Generic, TypeVar

import numpy as np

from labtomo.mock_hardware import mueller
from labtomo.mock_hardware.mueller import Real
from labtomo.mock_hardware.parts import Cell, Stage

T = TypeVar("T")


class History(Generic[T]):
    """A value that changes in steps. Emulators look back, so the past is kept."""

    def __init__(self, first: T) -> None:
        self.times = [-inf]
        self._values = [first]

    def set(self, time: float, value: T) -> None:
        self._values.append(value)
        self.times.append(time)

    def at(self, time: float) -> T:
        return self._values[bisect_right(self.times, time) - 1]

    def changes(self, start: float, end: float) -> list[float]:
        return self.times[bisect_right(self.times, start) : bisect_right(self.times, end)]


@dataclass
class Element:
    """A retarder whose angle and retardance follow its `parts`, as functions of time."""

    angle_deg: Callable[[float], float]
    retardance_deg: Callable[[float], float] = lambda _: 0.0
    parts: list[Stage | Cell] = field(default_factory=list)
    in_beam: History[bool] = field(default_factory=lambda: History(True))

    def matrix(self, time: float) -> Real:
        if not self.in_beam.at(time):
            return np.eye(4)
        return mueller.retarder(self.angle_deg(time), self.retardance_deg(time))


class TurningPolarizer(Element):
    """The detector's row holds what it passes and leaks, in axes that turn with it."""

    def matrix(self, time: float) -> Real:
        return mueller.turned_frame(self.angle_deg(time))


@dataclass(frozen=True)
class Detector:
    """It clicks with chance `row @ stokes`, `delay_ps` late, give or take `jitter_ps` rms."""

    channel: int
    row: Real
    dark_rate_hz: float = 0.0
    delay_ps: int = 0
    jitter_ps: float = 250.0


@dataclass
class Beam:
    """One photon's path: preparation, channel, a polarizer if inserted, elements, detectors."""

    detectors: list[Detector]
    elements: list[Element] = field(default_factory=list)
    preparation: list[Element] = field(default_factory=list)
    channel: Real = field(default_factory=lambda: np.eye(4))
    channel_in_beam: History[bool] = field(default_factory=lambda: History(True))
    polarizer_deg: History[float | None] = field(default_factory=lambda: History(None))
    blocked: History[bool] = field(default_factory=lambda: History(False))
    #: The r.m.s. change of the collection as the last element turns, and the phase of that change.
    steering: tuple[float, float] | None = None

    def outcome_rows(self, time: float) -> Real:
        """Rows that give the chance of no click, then of each detector's, from a Stokes vector."""
        rows = np.array([detector.row for detector in self.detectors])
        for element in reversed(self.elements):
            rows = rows @ element.matrix(time)
        if (angle := self.polarizer_deg.at(time)) is not None:
            rows = rows @ mueller.polarizer(angle)
        if self.channel_in_beam.at(time):
            rows = rows @ self.channel
        rows = rows * (0.0 if self.blocked.at(time) else self._collection(time))
        for element in reversed(self.preparation):
            rows = rows @ element.matrix(time)
        return np.concatenate(([(1, 0, 0, 0) - rows.sum(axis=0)], rows))

    def _collection(self, time: float) -> float:
        if not self.steering:
            return 1.0
        swing, phase = self.steering
        return exp(swing * sqrt(2) * cos(3 * radians(self.elements[-1].angle_deg(time)) + phase))

    def changes(self, start: float, end: float) -> list[float]:
        """The times at which something was put into the beam or taken out."""
        in_beam = [element.in_beam for element in self.preparation + self.elements]
        switches = (self.blocked, self.channel_in_beam, *in_beam)
        times = self.polarizer_deg.changes(start, end)
        return times + [time for switch in switches for time in switch.changes(start, end)]
