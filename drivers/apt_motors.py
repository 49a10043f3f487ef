"""Thorlabs Kinesis motors: the K10CR1 and K10CR2 mounts, and the KDC101, TDC001 and KBD101."""

from dataclasses import replace
from math import isclose
from typing import Any, ClassVar, Literal

from pydantic import Field

from labtomo.drivers.apt import CHANNEL, AptAxis, short_frame
from labtomo.drivers.apt_stages import (
    K10CR1_STAGE,
    K10CR2_STAGE,
    STAGE_OF_CODE,
    TRAVEL_MM,
    Stage,
    brushed_stage,
    direct_drive_stage,
)
from labtomo.drivers.axis import MOTOR_ROLES, MotorOptions, RotatorOptions, ramped_time_s
from labtomo.drivers.base import Site
from labtomo.drivers.roles import Identity, Rotator, in_same_turn
from labtomo.errors import HardwareError, InputError

_STOP_REPORTS, _ANNOUNCE_HOST, _KEEP_ALIVE = 0x0012, 0x0018, 0x0492
_REQUEST_POSITION, _POSITION = 0x0411, 0x0412
# Each of these sets parameters. The next id requests them, and the one after that answers.
_VELOCITY, _BACKLASH, _HOMING = 0x0413, 0x043A, 0x0440
_LAYOUTS = {_VELOCITY: "3i", _BACKLASH: "i", _HOMING: "2H2i"}
_REQUEST_STATUS, _STATUS = 0x0429, 0x042A
_HOME, _HOMING_ENDED, _MOVE_TO, _STOP = 0x0443, 0x0444, 0x0453, 0x0465
_IN_REVERSE, _REVERSE_SWITCH, _RAMPED = 2, 1, 2
_AT_LIMIT, _BUSY, _HOMED, _POSITION_ERROR, _ENABLED = 0xF, 0x2F0, 0x400, 0x4000, 0x80000000

_MESSAGES_S = 0.029
_SETS_OFF_WITHIN_S = 2.0


class _AptMotor(AptAxis):
    _confirming_s = 0.024

    def __init__(self, site: Site, config: Any, stage: Stage) -> None:
        super().__init__(site, config)
        self._use(stage)
        self._homing = False

    def identify(self) -> Identity:
        self._command(_ANNOUNCE_HOST)
        return super().identify()

    def settings(self) -> dict[str, str | float]:
        return {
            "stage": self._stage.name,
            f"counts_per_{self.unit}": self._stage.counts,
            f"speed_{self.unit}_per_s": self._stage.speed,
            f"home_offset_{self.unit}": self._stage.home_offset,
            "homed": "yes" if self._sure_status() & _HOMED else "no",
        }

    def travel_time_s(self, start: float, end: float) -> float:
        if start == end:
            return 0.0
        stage = self._stage
        legs = [end - start] if end > start else [start - end + stage.backlash, stage.backlash]
        return _MESSAGES_S + sum(ramped_time_s(x, stage.speed, stage.acceleration) for x in legs)

    def _use(self, stage: Stage) -> None:
        key = f"speed_{self.unit}_per_s"
        self._stage = replace(stage, speed=getattr(self.config, key) or stage.speed)
        if self._stage.speed > stage.top_speed:
            raise InputError(f"{self.name}.{key} must be at most {stage.top_speed:g}.")
        self.limits, self.overshoot = stage.limits, stage.backlash

    def _prepare(self) -> None:
        # The values after power-up can be zero: the stage then "moves" for ever at a standstill.
        self._command(_STOP_REPORTS)
        self._enable()
        stage, homing = self._stage, self._homing_parameters()
        acceleration = stage.acceleration * stage.acceleration_scale
        self._store(_VELOCITY, 0, acceleration, stage.speed * stage.speed_scale)
        self._store(_HOMING, *homing, stage.home_offset * stage.counts)
        self._store(_BACKLASH, stage.backlash * stage.counts)
        status = self._sure_status()
        self._complaint = None
        self._homing = True
        try:
            if status & _BUSY:  # Left moving by a program that was interrupted.
                self.stop()
                self._come_to_rest()
            # Even if it is homed: another program may have put its zero anywhere.
            self._home(homing[2] / stage.speed_scale)
        finally:
            self._homing = False

    def _homing_parameters(self) -> tuple[float, float, float]:
        """The direction, the switch, and the speed in the controller's units."""
        return _IN_REVERSE, _REVERSE_SWITCH, self._stage.homing_speed * self._stage.speed_scale

    def _store(self, ident: int, *values: float) -> None:
        """Set parameters and read them back, since a controller drops a command in silence."""
        wanted = tuple(map(round, values))
        self._set(ident, _LAYOUTS[ident], *wanted)
        found = self._stored(ident, wanted)
        if not all(isclose(a, b, rel_tol=1e-3) for a, b in zip(found, wanted, strict=True)):
            raise self._lost_reference(
                f"it keeps the parameters {found} in place of {wanted} (message {ident:#06x}). "
                "Switch it off and on."
            )

    def _stored(self, ident: int, expected: tuple[int, ...] | None = None) -> tuple[int, ...]:
        layout = f"<2x{_LAYOUTS[ident]}"
        return self._ask_until_sure(lambda: self._request(ident + 1, ident + 2, layout), expected)

    def _home(self, speed: float) -> None:
        stage, give_up = self._stage, self.clock.now() + _SETS_OFF_WITHIN_S
        self._reports.clear()
        self._command(_HOME, CHANNEL)
        longest_s = (stage.longest_homing + 2 * stage.home_offset) / speed
        self._expect("homing", 1.0, longest_s=2 * longest_s)
        # The homed bit proves nothing until the stage has been seen to set off.
        has_set_off = False
        while not has_set_off and self.clock.now() < give_up:
            has_set_off = bool(self._sure_status() & _BUSY) or _HOMING_ENDED in self._reports
        self._come_to_rest()
        if not (has_set_off and self._sure_status() & _HOMED):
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

    def _advice_on_miss(self) -> str:
        if self._ask_until_sure(lambda: self._status_bits() & _AT_LIMIT):
            return (
                "It reports a limit switch. If it is not at the end of its travel, choose its "
                "stage in Kinesis and make those settings persist in the controller."
            )
        return super()._advice_on_miss()

    def _sure_status(self, expected: int | None = None) -> int:
        def read() -> int:
            bits = self._status_bits()
            return bits & (_HOMED | _POSITION_ERROR | _ENABLED) | (_BUSY if bits & _BUSY else 0)

        return self._ask_until_sure(read, expected)

    def _status_bits(self) -> int:
        self._command(_KEEP_ALIVE)
        return int(self._request(_REQUEST_STATUS, _STATUS, "<2xI")[0])

    def _read_position(self) -> float:
        return float(self._request(_REQUEST_POSITION, _POSITION, "<2xi")[0] / self._stage.counts)

    def _halt(self) -> None:
        with self.adapter.held(self.name):
            self.write_bytes(short_frame(_STOP, CHANNEL, _RAMPED))


class K10CR1(_AptMotor, Rotator):
    options_model = RotatorOptions
    model = "K10CR1"
    _own_stage: ClassVar[Stage] = K10CR1_STAGE

    def __init__(self, site: Site, config: RotatorOptions) -> None:
        super().__init__(site, config, self._own_stage)


class K10CR2(K10CR1):
    model = "K10CR2"
    _own_stage = K10CR2_STAGE


_BrushedStage = Literal[
    "PRM1Z8", "Z806", "Z812B", "Z825B", "Z906", "Z912B", "Z925B", "MTS25-Z8", "MTS50-Z8"
]


class KDC101Options(MotorOptions):
    stage: _BrushedStage | None = None
    counts_per_mm: float = Field(default=34554.96, ge=1000, le=1e6)


class KDC101(_AptMotor):
    """Its stage is `stage`, or else the one that it names, or else a PRM1Z8 or a Z825B."""

    options_model = KDC101Options
    roles = MOTOR_ROLES
    model = "KDC101"

    def __init__(self, site: Site, config: KDC101Options) -> None:
        turns = isinstance(self, Rotator)
        name = config.stage or ("PRM1Z8" if turns else "Z825B")
        if turns != (name == "PRM1Z8"):
            raise InputError(f"{site.name}: a {name} is no {site.role}. Correct the option stage.")
        super().__init__(site, config, brushed_stage(name, config.counts_per_mm))

    def _check_stage(self, stage_id: int) -> None:
        if (name := STAGE_OF_CODE.get(stage_id)) is None:
            return
        found = f"a {self.model} with a {name}"
        if name != "PRM1Z8" and name not in TRAVEL_MM:
            raise HardwareError(
                f"{self.name}: the device at {self.address} is {found}, whose scale labtomo does "
                'not know. Drive it with driver = "python".'
            )
        if isinstance(self, Rotator) != (name == "PRM1Z8"):
            raise self.wrong_model(found, f"one that moves in {self.unit}")
        if self.config.stage is None:
            self._use(brushed_stage(name, self.config.counts_per_mm))
        elif TRAVEL_MM.get(name) != TRAVEL_MM.get(self.config.stage):
            raise HardwareError(
                f"{self.name}: the device at {self.address} is {found}, not a {self.config.stage}. "
                "Correct the address or the option stage, or the stage that Kinesis stored in it."
            )


class TDC001(KDC101):
    model = "TDC001"
    any_source = True


class KBD101Options(RotatorOptions):
    #: It has no default, because the controller does not tell it and the scales differ.
    stage: Literal["DDR25", "DDR05", "DDR100"]


class KBD101(_AptMotor, Rotator):
    options_model = KBD101Options
    model = "KBD101"

    def __init__(self, site: Site, config: KBD101Options) -> None:
        super().__init__(site, config, direct_drive_stage(config.stage))

    def _homing_parameters(self) -> tuple[float, float, float]:
        """The controller's own, since none are published for these stages."""
        direction, switch, speed, _ = self._stored(_HOMING)
        return direction, switch, speed if speed > 0 else super()._homing_parameters()[2]

    def _read_position(self) -> float:
        return in_same_turn(super()._read_position(), self._target)
