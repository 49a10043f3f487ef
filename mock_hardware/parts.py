"""The parts that emulators move. Each keeps its history, and tells where it truly was."""

from bisect import bisect_left, bisect_right
from dataclasses import dataclass, replace
from math import copysign, exp, inf, log, sqrt
from operator import attrgetter

import numpy as np

from labtomo.clock import Clock

_START = attrgetter("start")
_AT_REST_DEG = 0.01


@dataclass(frozen=True)
class _Leg:
    """A run in one direction, from rest to rest, unless it is cut short at `end`."""

    start: float
    end: float
    origin: float
    target: float
    speed: float
    acceleration: float
    slack: float
    error: float

    @property
    def peak_speed(self) -> float:
        return min(self.speed, sqrt(abs(self.target - self.origin) * self.acceleration))

    @property
    def duration(self) -> float:
        peak = self.peak_speed
        return abs(self.target - self.origin) / peak + peak / self.acceleration if peak else 0.0

    def motor(self, time: float) -> float:
        elapsed, duration = max(min(time, self.end) - self.start, 0.0), self.duration
        if min(time, self.end) >= self.start + duration:
            return self.target
        ramp = self.peak_speed / self.acceleration
        if elapsed < ramp:
            covered = self.acceleration * elapsed**2 / 2
        elif elapsed < duration - ramp:
            covered = self.peak_speed * (elapsed - ramp / 2)
        else:
            left = self.acceleration * (duration - elapsed) ** 2 / 2
            covered = abs(self.target - self.origin) - left
        return self.origin + copysign(covered, self.target - self.origin)


class Stage:
    """A motor and its load, in degrees or millimetres from the home mark.

    The load trails the motor by half of `backlash` in the direction of travel, and each move ends
    with an error of standard deviation `noise` that the encoder does not see. `speed` and
    `acceleration` are the most the mechanics can do; a controller may ask for less.
    """

    def __init__(
        self,
        clock: Clock,
        *,
        speed: float,
        acceleration: float,
        backlash: float = 0.0,
        noise: float = 0.0,
        position: float = 0.0,
        seed: int | np.random.Generator = 0,
    ) -> None:
        self.clock = clock
        self.speed = speed
        self.acceleration = acceleration
        self.backlash = backlash
        self.noise = noise
        #: Whether the latest move jams on its way.
        self.stalled = False
        #: Whether it was homed before this session, so that a mount's counter is right already.
        self.was_homed = False
        self._stalls_left: float = 0
        self._random = np.random.default_rng(seed)
        self._legs = [_Leg(-inf, -inf, position, position, speed, acceleration, 0.0, 0.0)]

    def true_position(self, time: float | None = None) -> float:
        """Where the load is at the clock time `time`, or now."""
        time = self.clock.now() if time is None else time
        leg = self._leg_at(time)
        return self.motor_position(time) + self._slack(leg, time) + leg.error

    def motor_position(self, time: float | None = None) -> float:
        """What a perfect encoder on the motor reads."""
        time = self.clock.now() if time is None else time
        leg = self._leg_at(time)
        return leg.target if leg.origin == leg.target else leg.motor(time)

    def moves_between(self, start: float, end: float) -> bool:
        """Whether the stage moves at any time between two clock times."""
        return self._legs[bisect_left(self._legs, end, key=_START) - 1].end > start

    def stall(self, times: int | None = 1) -> None:
        """Make the next `times` moves jam half-way; all of them if None, none if 0."""
        self._stalls_left = inf if times is None else times

    def move(self, *waypoints: float, speed: float = inf, acceleration: float = inf) -> float:
        """Set off now through `waypoints`, stopping at each. Returns the time of coming to rest."""
        time = self.clock.now()
        self.halt()
        self.stalled = self._stalls_left > 0
        if self.stalled:
            self._stalls_left -= 1
            waypoints = ((self.motor_position(time) + waypoints[0]) / 2,)
        limits = min(speed, self.speed), min(acceleration, self.acceleration)
        for target in waypoints:
            origin = self.motor_position(time)
            if target != origin:
                slack = self._slack(self._legs[-1], time)
                error = self.noise * self._random.standard_normal()
                leg = _Leg(time, inf, origin, target, *limits, slack, error)
                time += leg.duration
                self._legs.append(replace(leg, end=time))
        return time

    def halt(self) -> None:
        """Stop where the stage is now."""
        now = self.clock.now()
        del self._legs[self._index(now) + 1 :]
        if self._legs[-1].end > now:
            self._legs[-1] = replace(self._legs[-1], end=now)

    def _index(self, time: float) -> int:
        return bisect_right(self._legs, time, key=_START) - 1

    def _leg_at(self, time: float) -> _Leg:
        return self._legs[self._index(time)]

    def _slack(self, leg: _Leg, time: float) -> float:
        slack = leg.slack - (self.motor_position(time) - leg.origin)
        return min(max(slack, -self.backlash / 2), self.backlash / 2)


@dataclass(frozen=True)
class _Step:
    start: float
    end: float
    from_deg: float
    to_deg: float
    time_constant_s: float


class Cell:
    """A nematic liquid-crystal cell, after the curve of Schnoor et al. (doi:10.1364/AO.408383).

    With `thickness` 1 it retards by 900 nm at 0 V and by 37 nm at 20 V. It follows a rising voltage
    with the time constant `rise_s`, and relaxes after a falling one with `fall_s`.
    """

    def __init__(
        self,
        clock: Clock,
        *,
        wavelength_nm: float = 810.0,
        thickness: float = 1.0,
        threshold_v: float = 2.0,
        rise_s: float = 0.004,
        fall_s: float = 0.02,
    ) -> None:
        self.clock = clock
        self.wavelength_nm = wavelength_nm
        self.thickness = thickness
        self.threshold_v = threshold_v
        self.rise_s = rise_s
        self.fall_s = fall_s
        self.voltage_v = 0.0
        #: The most that the cell has ever been given.
        self.highest_voltage_v = 0.0
        relaxed = self.steady_retardance_deg(0.0)
        self._steps = [_Step(-inf, -inf, relaxed, relaxed, fall_s)]

    def steady_retardance_deg(self, voltage_v: float) -> float:
        """The retardance once the cell has settled at `voltage_v`."""
        nanometres = 27.2 + 872.7 / (1 + (abs(voltage_v) / self.threshold_v) ** 14.96) ** 0.1133
        return float(360 * self.thickness * nanometres / self.wavelength_nm)

    def true_retardance_deg(self, time: float | None = None) -> float:
        """The retardance at the clock time `time`, or now."""
        time = self.clock.now() if time is None else time
        step = self._step_at(time)
        left = exp((step.start - time) / step.time_constant_s)
        return step.to_deg + (step.from_deg - step.to_deg) * left

    def moves_between(self, start: float, end: float) -> bool:
        """Whether the retardance is over 0.01 degrees from rest at any time between two times."""
        last = bisect_left(self._steps, end, key=_START) - 1
        return self._steps[last].end > start or self._steps[last].start > start

    def apply(self, voltage_v: float) -> None:
        """Drive the cell with `voltage_v` from now on."""
        if voltage_v == self.voltage_v:
            return
        now = self.clock.now()
        origin, target = self.true_retardance_deg(now), self.steady_retardance_deg(voltage_v)
        time_constant_s = self.rise_s if target < origin else self.fall_s
        settled = now + time_constant_s * log(max(abs(target - origin) / _AT_REST_DEG, 1.0))
        self._steps.append(_Step(now, settled, origin, target, time_constant_s))
        self.voltage_v = voltage_v
        self.highest_voltage_v = max(self.highest_voltage_v, voltage_v)

    def _step_at(self, time: float) -> _Step:
        return self._steps[bisect_right(self._steps, time, key=_START) - 1]
