"""Thorlabs Kinesis motors: the K10CR1 mount, and the KDC101 with a PRM1Z8 or a linear actuator."""

from dataclasses import dataclass, replace
from typing import Any, Literal

from pydantic import Field

from labtomo.drivers.apt import CHANNEL, AptAxis, short_frame
from labtomo.drivers.axis import MOTOR_ROLES, MotorOptions, RotatorOptions, ramped_time_s
from labtomo.drivers.base import Site
from labtomo.drivers.roles import Actuator, Axis, Rotator
from labtomo.errors import InputError

_STOP_REPORTS, _KEEP_ALIVE = 0x0012, 0x0492
_REQUEST_POSITION, _POSITION = 0x0411, 0x0412
_SET_VELOCITY, _SET_BACKLASH, _SET_HOMING = 0x0413, 0x043A, 0x0440
_REQUEST_STATUS, _STATUS = 0x0429, 0x042A
_HOME, _MOVE_TO, _STOP = 0x0443, 0x0453, 0x0465
_IN_REVERSE, _REVERSE_SWITCH, _RAMPED = 2, 1, 2
_BUSY, _HOMED, _POSITION_ERROR, _ENABLED = 0x2F0, 0x400, 0x4000, 0x80000000

_SERVO_CYCLE_S = 2048 / 6e6
_MESSAGES_S = 0.005
_STAGE_OF_ID: dict[int, tuple[str, type[Axis]]] = {6: ("PRM1Z8", Rotator), 9: ("Z825", Actuator)}


@dataclass(frozen=True)
class _Stage:
    """Figures in degrees or millimetres. The scales turn them into the controller's integers."""

    counts: float
    speed_scale: float
    acceleration_scale: float
    limits: tuple[float, float] = (-15000.0, 15000.0)
    longest_homing: float = 360.0
    speed: float = 10.0
    top_speed: float = 25.0
    acceleration: float = 10.0
    homing_speed: float = 10.0
    home_offset: float = 4.0
    backlash: float = 1.0


def _servo_stage(counts: float) -> _Stage:
    return _Stage(counts, counts * _SERVO_CYCLE_S * 65536, counts * _SERVO_CYCLE_S**2 * 65536)


def _linear_stage(counts: float, travel_mm: float) -> _Stage:
    return replace(
        _servo_stage(counts),
        limits=(0.0, travel_mm),
        longest_homing=travel_mm,
        speed=2.2,
        top_speed=2.6,
        acceleration=1.5,
        homing_speed=1.0,
        home_offset=0.3,
        backlash=0.025,
    )


class _AptMotor(AptAxis):
    def __init__(self, site: Site, config: Any, stage: _Stage) -> None:
        super().__init__(site, config)
        key = f"speed_{self.unit}_per_s"
        self._stage = replace(stage, speed=getattr(config, key) or stage.speed)
        if self._stage.speed > stage.top_speed:
            raise InputError(f"{self.name}.{key} must be at most {stage.top_speed:g}.")
        self.limits = stage.limits
        self.overshoot = stage.backlash
        self._homing = False

    def settings(self) -> dict[str, str | float]:
        return {
            f"counts_per_{self.unit}": self._stage.counts,
            f"speed_{self.unit}_per_s": self._stage.speed,
            "homed": "yes" if self._sure_status() & _HOMED else "no",
        }

    def travel_time_s(self, start: float, end: float) -> float:
        if start == end:
            return 0.0
        stage = self._stage
        legs = [end - start] if end > start else [start - end + stage.backlash, stage.backlash]
        return _MESSAGES_S + sum(ramped_time_s(x, stage.speed, stage.acceleration) for x in legs)

    def _prepare(self) -> None:
        # The values after power-up can be zero: the stage then "moves" for ever at a standstill.
        stage = self._stage
        self._command(_STOP_REPORTS)
        self._enable()
        acceleration = round(stage.acceleration * stage.acceleration_scale)
        self._set(_SET_VELOCITY, "3i", 0, acceleration, round(stage.speed * stage.speed_scale))
        homing = stage.homing_speed * stage.speed_scale, stage.home_offset * stage.counts
        self._set(_SET_HOMING, "2H2i", _IN_REVERSE, _REVERSE_SWITCH, *map(round, homing))
        self._set(_SET_BACKLASH, "i", round(stage.backlash * stage.counts))
        status = self._sure_status()
        self._complaint = None
        self._homing = True
        try:
            if status & _BUSY:  # Left moving by a program that was interrupted.
                self.stop()
                self._come_to_rest()
            if not status & _HOMED or status & _POSITION_ERROR:
                self._home()
        finally:
            self._homing = False

    def _home(self) -> None:
        stage = self._stage
        self._command(_HOME, CHANNEL)
        longest_s = (stage.longest_homing + 2 * stage.home_offset) / stage.homing_speed
        self._expect("homing", 1.0, longest_s=2 * longest_s)
        self._come_to_rest()
        if not self._sure_status() & _HOMED:
            raise self._lost_reference("it did not home. Check its motor cable and power supply.")

    def _set_off(self, target: float) -> None:
        self._set(_MOVE_TO, "i", round(target * self._stage.counts))

    def _is_moving(self) -> bool:
        # The status bits decide, because the "homed" and "moved" reports can fail to come.
        status = self._sure_status(expected=_ENABLED | _HOMED | _BUSY)
        self._raise_complaint()
        if status & _POSITION_ERROR:
            raise self._lost_reference("the motor stalled. Check that nothing blocks the stage.")
        if not self._homing and ~status & (_HOMED | _ENABLED):
            raise self._lost_reference("it is no longer enabled and homed. Check its power supply.")
        return bool(status & _BUSY)

    def _sure_status(self, expected: int | None = None) -> int:
        def read() -> int:
            self._command(_KEEP_ALIVE)
            bits: int = self._request(_REQUEST_STATUS, _STATUS, "<2xI")[0]
            return bits & (_HOMED | _POSITION_ERROR | _ENABLED) | (_BUSY if bits & _BUSY else 0)

        return self._ask_until_sure(read, expected)

    def _read_position(self) -> float:
        return float(self._request(_REQUEST_POSITION, _POSITION, "<2xi")[0] / self._stage.counts)

    def _halt(self) -> None:
        with self.adapter.held(self.name):
            self.write_bytes(short_frame(_STOP, CHANNEL, _RAMPED))


class K10CR1(_AptMotor, Rotator):
    options_model = RotatorOptions
    model = "K10CR1"

    def __init__(self, site: Site, config: RotatorOptions) -> None:
        factory_homing_speed = 73300775 / 7329109
        stage = _Stage(409600 / 3, 7329109, 1502, homing_speed=factory_homing_speed)
        super().__init__(site, config, stage)


_TRAVEL_MM = {"Z806": 6.0, "Z812B": 12.0, "Z825B": 25.0, "Z906": 6.0, "Z912B": 12.0, "Z925B": 25.0}


class KDC101Options(MotorOptions):
    stage: Literal["PRM1Z8", "Z806", "Z812B", "Z825B", "Z906", "Z912B", "Z925B"] | None = None
    counts_per_mm: float = Field(default=34554.96, ge=1000, le=1e6)


class KDC101(_AptMotor):
    """Drives a PRM1Z8 as a rotator and a Z825B as an actuator, unless `stage` says otherwise."""

    options_model = KDC101Options
    roles = MOTOR_ROLES
    model = "KDC101"

    def __init__(self, site: Site, config: KDC101Options) -> None:
        turns = isinstance(self, Rotator)
        name = config.stage or ("PRM1Z8" if turns else "Z825B")
        if turns != (name == "PRM1Z8"):
            raise InputError(f"{site.name}: a {name} is no {site.role}. Correct the option stage.")
        if turns:
            stage = _servo_stage(1919.6418578623391)
        else:
            stage = _linear_stage(config.counts_per_mm, _TRAVEL_MM[name])
        super().__init__(site, config, stage)

    def _check_stage(self, stage_id: int) -> None:
        name, role = _STAGE_OF_ID.get(stage_id, ("", Axis))
        if not isinstance(self, role):
            raise self.wrong_model(f"a KDC101 with a {name}", f"one that moves in {self.unit}")
