"""Newport ESP300, ESP301 and ESP302 three-axis controllers, over RS-232, USB or GPIB."""

import re
from typing import Literal
from weakref import WeakKeyDictionary

from pydantic import Field

from labtomo.drivers.axis import MotorOptions
from labtomo.drivers.base import Site
from labtomo.drivers.connection import Connection
from labtomo.drivers.newport import NewportAxis
from labtomo.drivers.ports import Line
from labtomo.drivers.roles import Identity, PassingFault
from labtomo.errors import HardwareError

_UNIT_CODES = {"mm": 2, "deg": 7}
_QUEUE_DEPTH = 10
_LOWER_LIMIT = 4
_GENERAL_ERRORS = {
    2: "RS-232 time-out",
    4: "emergency stop",
    6: "unknown command",
    7: "bad parameter",
    8: "interlock open",
    9: "no such axis",
    27: "command not allowed",
}
_AXIS_ERRORS = {
    1: "bad parameter",
    2: "amplifier fault",
    3: "following error",
    4: "upper end switch",
    5: "lower end switch",
    6: "upper software limit",
    7: "lower software limit",
    8: "no stage connected",
    10: "speed too high",
    11: "acceleration too high",
    13: "motor off",
    20: "homing aborted",
    30: "refused while homing",
}
# Every command that labtomo sends, and no reply.
_ECHO = re.compile(r"[VT]E\?|\d[A-Z]{2}(\?|-?[\d.]*)")
# All axes share one error queue, so each keeps here what it took out for the others.
_unclaimed_errors: WeakKeyDictionary[Connection, list[int]] = WeakKeyDictionary()


class ESP300Options(MotorOptions):
    axis: int = Field(default=1, ge=1, le=3)
    baud_rate: Literal[19200, 921600] = 19200
    home_mode: int = Field(default=1, ge=0, le=6)


class ESP300(NewportAxis):
    """One axis. The controller does not say whether it is homed, so `prepare` always homes."""

    options_model = ESP300Options
    config: ESP300Options
    repeats_command = False

    def __init__(self, site: Site, config: ESP300Options) -> None:
        self.line = Line(config.baud_rate, "\r", "\r\n", rtscts=True)
        super().__init__(site, config, config.axis)
        self.sub_address = f"axis {config.axis}"

    def identify(self) -> Identity:
        match = self.query("VE?", r"(ESP30[0-2]) (?:Version |(?=Snapshot))([ -~]+)")
        return Identity(match[1], firmware=match[2])

    def connect(self) -> Identity:
        try:
            identity = super().connect()
        except PassingFault as fault:
            raise PassingFault(
                f"{fault} Its baud_rate is 921600 over USB and 19200 over RS-232, and the bench "
                f"has {self.config.baud_rate}."
            ) from fault
        if self._stage_name() == "Unknown":
            raise HardwareError(
                f"{self.name}: no stage is plugged into axis {self._number} of the "
                f"{identity.model} at {self.address}. Correct the option axis."
            )
        if (code := self._sure_number("SN?")) != _UNIT_CODES[self.unit]:
            raise HardwareError(
                f"{self.name}: axis {self._number} at {self.address} is not set to {self.unit} "
                f"(its unit code is {code:g}). Correct the option axis, or the controller's units."
            )
        self._read_figures()
        return identity

    def settings(self) -> dict[str, str | float]:
        return {"stage": self._stage_name(), **super().settings()}

    def read(self, **options: object) -> str:
        """The next reply. A controller can be set to repeat each command first."""
        while _ECHO.fullmatch(line := str(super().read()).rpartition("\r")[2]):
            pass
        return line

    def _stage_name(self) -> str:
        return self._ask_until_sure(lambda: self._ask_axis("ID?", "([ -~]+)"))

    def _prepare(self) -> None:
        self._halt()
        self._take_errors()  # They date from before this program.
        self._tell("MO")
        self._set_speed()
        self._expect("stopping", 0.0)
        self._come_to_rest()
        self._read_figures()
        self._tell(f"OR{self.config.home_mode}")
        try:
            self._await_homing()
        except PassingFault as fault:
            if self.unit != "mm" or self.config.home_mode == _LOWER_LIMIT:
                raise
            raise PassingFault(
                f"{fault} An actuator without a home switch needs home_mode = {_LOWER_LIMIT}."
            ) from fault

    def _is_moving(self) -> bool:
        # Polling, because the controller's own "wait for stop" would hold up the other axes.
        if self._ask_until_sure(lambda: self._ask_axis("MD?", "([01])"), "0") == "0":
            return True
        if errors := self._take_errors():
            raise self._lost_reference(
                f"the controller reports {', '.join(map(_describe, errors))}. Check the stage's "
                "cable and speed, and that nothing blocks it."
            )
        if self._ask_until_sure(lambda: self._ask_axis("MO?", "([01])"), "1") == "0":
            raise self._lost_reference("its motor is off. Check the controller's power.")
        return False

    def _take_errors(self) -> list[int]:
        """Empty the controller's queue, and return the errors that concern this axis."""
        with self.exchange():
            waiting = _unclaimed_errors.setdefault(self.adapter, [])
            for _ in range(_QUEUE_DEPTH):
                if not (code := int(self.retry(lambda: self.query("TE?", r"\d{1,3}")[0]))):
                    break
                waiting.append(code)
            mine = [code for code in waiting if code // 100 in (0, self._number)]
            waiting[:] = [code for code in waiting if code not in mine][-_QUEUE_DEPTH:]
            return mine


def _describe(code: int) -> str:
    meaning = _AXIS_ERRORS.get(code % 100) if code >= 100 else _GENERAL_ERRORS.get(code)
    return f"error {code} ({meaning})" if meaning else f"error {code}"
