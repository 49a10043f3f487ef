"""The course of a move, common to every axis on a port: limits, deadline, and a checked arrival."""

from abc import abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from math import sqrt
from statistics import median_low
from typing import Any, TypeVar

from pydantic import Field

from labtomo.drivers.base import Options, PortDriver, Site
from labtomo.drivers.roles import Actuator, Axis, PassingFault, Rotator
from labtomo.errors import InputError

T = TypeVar("T")

MOTOR_ROLES = {"rotator": Rotator, "actuator": Actuator}

_SHORTEST_POLL_S = 0.02
_LONGEST_POLL_S = 1.0
_SPARE_TIME_S = 3.0
# A controller may report rest before it has set off, or before its servo has pulled in.
_PULL_IN_S = 0.5
_MOST_READINGS = 8
# A healthy linear stage was recorded to rest up to 0.002 mm from its target.
_DEFAULT_TOLERANCE = {"deg": 0.1, "mm": 0.005, "v": 0.002}
# In floating point, 39.002 - 39 exceeds 0.002.
_ROUNDING = 1e-9


class RotatorOptions(Options):
    tolerance_deg: float | None = Field(default=None, gt=0)
    speed_deg_per_s: float | None = Field(default=None, ge=0.01)


class MotorOptions(RotatorOptions):
    """For a controller that takes either a rotator or an actuator."""

    tolerance_mm: float | None = Field(default=None, gt=0)
    speed_mm_per_s: float | None = Field(default=None, ge=0.001)


def refuse_other_units(name: str, unit: str, config: Options) -> None:
    """Raise `InputError` if a rotator is given an actuator's option, or the reverse."""
    for key in sorted(config.model_fields_set):
        if {"deg": "_mm", "mm": "_deg"}.get(unit, " ") in key:
            raise InputError(f"{name} moves in {unit}, so remove its option {key!r}.")


def ramped_time_s(distance: float, speed: float, acceleration: float) -> float:
    """The time from rest to rest, with a constant acceleration up to `speed` and down again."""
    distance = abs(distance)
    if distance * acceleration < speed**2:
        return 2 * sqrt(distance / acceleration)
    return distance / speed + speed / acceleration


@dataclass(frozen=True)
class _Motion:
    what: str
    expected_end: float
    deadline: float


class PortAxis(PortDriver, Axis):
    """An axis that is told where to go, and is then polled until it is there."""

    #: The last part of a travel time, which goes into asking whether the move has ended.
    _confirming_s = 0.0

    def __init__(self, site: Site, config: Any) -> None:
        super().__init__(site, config)
        refuse_other_units(self.name, self.unit, config)
        #: How far from its target a move may end.
        self.tolerance: float = (
            getattr(config, f"tolerance_{self.unit}", None) or _DEFAULT_TOLERANCE[self.unit]
        )
        self._prepared_on_opening = -1
        self._motion: _Motion | None = None
        self._target: float | None = None
        self._arrived = False
        self._on_arrival: list[float] = []

    @abstractmethod
    def _prepare(self) -> None: ...

    @abstractmethod
    def _set_off(self, target: float) -> None:
        """Send an absolute move, which is safe to send twice."""

    @abstractmethod
    def _is_moving(self) -> bool:
        """Ask the device, and raise any fault that it reports."""

    @abstractmethod
    def _read_position(self) -> float: ...

    @abstractmethod
    def _halt(self) -> None:
        """Send the stop without resynchronising: a device that does not answer may still hear."""

    def prepare(self) -> None:
        self._prepared_on_opening = -1
        self._motion, self._target, self._arrived = None, None, False
        self._prepare()
        self._prepared_on_opening = self.adapter.openings

    def start_move(self, target: float) -> None:
        self.check_target(target, self.name)
        if self._prepared_on_opening != self.adapter.openings:
            self.prepare()
            self.check_target(target, self.name)  # Some limits can be read only after homing.
        self._come_to_rest()
        start = (
            self._target if self._arrived and self._target is not None else self._unknown_start()
        )
        self._target, self._arrived = target, False
        try:
            self._set_off(target)
        finally:  # The move may have begun even if its answer was lost.
            moving_s = max(self.travel_time_s(start, target) - self._confirming_s, 0.0)
            self._expect(f"the move to {target:g} {self.unit}", moving_s)

    def wait(self) -> None:
        self._come_to_rest()
        if self._target is None or self._arrived:
            return
        give_up = self.clock.now() + _PULL_IN_S
        while self._is_off_target(found := self.retry(self._read_position)):
            if self.clock.now() > give_up:
                raise PassingFault(
                    f"{self.name} stopped at {found:g} {self.unit} instead of {self._target:g}. "
                    f"{self._advice_on_miss()}"
                )
            self.clock.sleep(_PULL_IN_S / 5)
        self._arrived, self._on_arrival = True, [found]

    def position(self) -> float:
        """Waits for a move under way, then reads until the readings agree: there is no checksum."""
        self._come_to_rest()
        found = self._agreed_position()
        if self._is_off_target(found):
            self._is_moving()  # Raises if a power cut has reset the counter.
        return found

    def stop(self) -> None:
        self._target, self._arrived = None, False
        self._halt()
        self._expect("stopping", 0.0)

    def _is_off_target(self, position: float) -> bool:
        target = position if self._target is None else self._target
        return abs(position - target) > self.tolerance + _ROUNDING

    def _advice_on_miss(self) -> str:
        if self.unit == "v":
            return "Check that no other program or knob sets it."
        return (
            "Check that nothing blocks it and that no other program or knob moves it. If it always "
            f"rests so far off, raise its tolerance_{self.unit} from {self.tolerance:g}."
        )

    def _agreed_position(self) -> float:
        dither = self.tolerance / 4 + _ROUNDING  # A servo may hunt by a count or two.
        # The reading that ended the move needs only one more to agree with it.
        readings, self._on_arrival = self._on_arrival * self._arrived, []
        for _ in range(_MOST_READINGS):
            readings.append(latest := self.retry(self._read_position))
            as_told = self._target is not None and abs(latest - self._target) <= dither
            if as_told and readings[-2:] == [latest, latest]:
                return latest
            if len(last := readings[-4:]) == 4 and max(last) - min(last) <= dither:
                return median_low(last)
            if len(readings) >= 4:  # A servo may still be pulling in.
                self.clock.sleep(_PULL_IN_S / 5)
        raise PassingFault(
            f"{self.name}: its readings do not agree ({min(readings):g} to {max(readings):g} "
            f"{self.unit}). Check the cable, and that nothing else moves it."
        )

    def _unknown_start(self) -> float:
        return self.retry(self._read_position)

    def _lost_reference(self, what: str) -> PassingFault:
        """The fault to raise when the device has to be prepared again before its next move."""
        self._prepared_on_opening = -1
        return PassingFault(f"{self.name}: {what}")

    def _ask_until_sure(self, read: Callable[[], T], expected: T | None = None) -> T:
        return self.confirmed(lambda: self.retry(read), expected)

    def _expect(self, what: str, duration_s: float, longest_s: float | None = None) -> None:
        now = self.clock.now()
        longest_s = duration_s if longest_s is None else longest_s
        self._motion = _Motion(what, now + duration_s, now + 1.5 * longest_s + _SPARE_TIME_S)

    def _come_to_rest(self) -> None:
        if (motion := self._motion) is None:
            return
        try:
            self._poll_until_rest(motion)
        except Exception:  # A cancelled wait, by contrast, can be taken up again.
            self._expect("stopping", 0.0)
            with suppress(PassingFault):
                self._halt()
            raise
        self._motion = None

    def _poll_until_rest(self, motion: _Motion) -> None:
        while True:
            left_s = motion.expected_end - self.clock.now()
            self.clock.sleep(min(max(left_s, -left_s / 10), _LONGEST_POLL_S))
            if not self._is_moving():
                return
            if self.clock.now() > motion.deadline:
                raise self._lost_reference(
                    f"{motion.what} did not end in time. Check that nothing blocks the stage, "
                    "and that its motor cable and power supply are connected."
                )
            self.clock.sleep(_SHORTEST_POLL_S)
