"""Newport controllers: the ESP301, and a chain of SMC100 or CONEX-CC."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import cycle
from math import inf

from labtomo.clock import Clock
from labtomo.mock_hardware.emulator import LineEmulator
from labtomo.mock_hardware.parts import Stage

_COMMAND = re.compile(r"(\d*)([A-Z]{2})(.*)", re.ASCII)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(E[-+]?\d+)?", re.ASCII)
# As in a log of an ESP301 with a linear stage: most moves end 1.5 um off, and a few 2 um.
_REST_ERRORS_MM = (0.0015, -0.0015, 0.002, 0.0005, -0.0015, 0.0015, 0.0)


@dataclass
class _Drive:
    """A stage on a controller. Until it is homed, it counts from where it was found."""

    stage: Stage
    linear: bool
    origin: float = field(init=False)
    figures: dict[str, float] = field(init=False)
    busy_until: float = -inf
    #: The controller's own state: whether the motor is on, or an SMC100 state code.
    state: int = 0
    moves: int = 0

    def __post_init__(self) -> None:
        self.origin = self.stage.motor_position()
        low, high = (0.0, 25.0) if self.linear else (-360.0, 360.0)
        speed, acceleration = self.stage.speed, self.stage.acceleration
        self.figures = {"SL": low, "SR": high, "VA": speed, "AC": acceleration, "BA": 0.0}

    @property
    def name(self) -> str:
        return "TRA25CC" if self.linear else "PR50CC"

    def reading(self) -> float:
        return self.stage.motor_position() - self.origin

    def go_to(self, reading: float, speed_share: float = 1.0) -> None:
        self.moves += 1
        self.busy_until = self.stage.move(
            self.origin + reading,
            speed=self.figures["VA"] * speed_share,
            acceleration=self.figures["AC"],
        )

    def home(self) -> None:
        self.origin = 0.0
        self.go_to(0.0, speed_share=0.5)

    def halt(self) -> None:
        self.moves += 1
        self.stage.halt()
        self.busy_until = -inf

    def accepts(self, name: str, value: float) -> bool:
        most = {"VA": self.stage.speed, "AC": self.stage.acceleration}
        return name not in most or 0 < value <= most[name]


class _Controller(LineEmulator):
    def __init__(self, clock: Clock, stages: Mapping[int, Stage], linear: tuple[int, ...]) -> None:
        super().__init__(clock)
        self._drives = {number: _Drive(stage, number in linear) for number, stage in stages.items()}
        #: Quirks to switch on: the end of a line; how much too high every other reading is.
        self.line_end, self.hunts_by = "\r\n", 0.0
        self._hunting = cycle((0, 1))

    def _reading(self, drive: _Drive) -> float:
        return drive.reading() + self.hunts_by * next(self._hunting)

    def _say(self, text: str) -> None:
        self.reply(f"{text}{self.line_end}".encode())

    def _on_arrival(self, number: int, action: Callable[[], None]) -> None:
        drive = self._drives[number]
        move = drive.moves
        self.schedule(drive.busy_until, lambda: action() if drive.moves == move else None)


class ESP301Emulator(_Controller):
    """Stages by axis, 1 to 3. The axes in `linear` work in millimetres, the others in degrees."""

    baud_rate = 19200
    version = "ESP301 Version 1.1.1 16/01/14"

    def __init__(
        self, clock: Clock, stages: Mapping[int, Stage], *, linear: tuple[int, ...] = ()
    ) -> None:
        super().__init__(clock, stages, linear)
        #: The queue of error codes.
        self.errors: list[int] = []
        #: More quirks: each command is repeated; only an end switch can be homed on.
        self.echoes = self.lacks_home_switch = False
        self._rest_errors_mm = cycle(_REST_ERRORS_MM)

    def execute(self, line: str) -> None:
        if self.echoes:
            self._say(line)
        for command in filter(None, line.upper().replace(" ", "").split(";")):
            if not (match := _COMMAND.fullmatch(command)):
                self._complain(6)
            elif not match[1]:
                self._general(match[2])
            elif int(match[1]) in self._drives:
                self._for_axis(int(match[1]), match[2], match[3])
            elif match[2] == "ID":
                self._say("Unknown")
            else:
                self._complain(9)

    def _general(self, name: str) -> None:
        if name == "VE":
            self._say(self.version)
        elif name in ("TE", "TB"):
            code = self.errors.pop(0) if self.errors else 0
            text = "ERROR" if code else "NO ERROR DETECTED"
            self._say(str(code) if name == "TE" else f"{code}, {round(self.now * 2500)}, {text}")
        else:
            self._complain(6)

    def _for_axis(self, axis: int, name: str, argument: str) -> None:
        drive = self._drives[axis]
        answers = {
            "ID": f"{drive.name}, SN126{axis}",
            "SN": "2" if drive.linear else "7",
            "MO": str(drive.state),
            "MD": "0" if drive.busy_until > self.now else "1",
        }
        if name == "TP":
            self._say(f"{self._reading(drive):z.5f}")
        elif name in answers and (argument == "?" or name == "MD"):
            self._say(answers[name])
        elif name in drive.figures and argument == "?":
            self._say(f"{drive.figures[name]:g}")
        elif name in ("MO", "MF", "ST"):
            drive.state = {"MO": 1, "MF": 0}.get(name, drive.state)
            if name != "MO":
                drive.halt()
        elif name not in ("OR", "PA", "PR", *drive.figures):
            self._complain(6)
        elif name != "OR" and not _NUMBER.fullmatch(argument):
            self._complain(7 if argument else 38)
        elif name not in drive.figures:
            self._move(axis, name, argument)
        elif drive.accepts(name, float(argument)):
            drive.figures[name] = float(argument)
        else:
            self._complain(100 * axis + (10 if name == "VA" else 11))

    def _move(self, axis: int, name: str, argument: str) -> None:
        drive = self._drives[axis]
        target = 0.0 if name == "OR" else float(argument) + (name == "PR") * drive.reading()
        if not drive.state:
            self._complain(100 * axis + 13)
        elif not drive.figures["SL"] <= target <= drive.figures["SR"]:
            self._complain(100 * axis + (6 if target > drive.figures["SR"] else 7))
        elif name == "OR" and self.lacks_home_switch and argument in ("1", "2"):
            self._complain(100 * axis + 20)
        else:
            error = next(self._rest_errors_mm) if drive.linear else 0.0
            drive.home() if name == "OR" else drive.go_to(target + error)
            self._on_arrival(axis, lambda: self._arrive(axis))

    def _arrive(self, axis: int) -> None:
        if self._drives[axis].stage.stalled:
            self._drives[axis].state = 0
            self._complain(100 * axis + 3)

    def _complain(self, code: int) -> None:
        self.errors = [*self.errors, code][:10]


_RESET, _HOMING_FAILED, _HOMING, _MOVING = 0x0A, 0x0B, 0x1E, 0x28
_HOMED, _MOVED, _ENABLED, _SWITCHED_OFF, _TRIPPED = 0x32, 0x33, 0x34, 0x3C, 0x3D
_JOGGING, _JOGGED = 0x46, 0x35
_REFUSAL_IN_STATE = {
    **dict.fromkeys([_RESET, _HOMING_FAILED], "H"),
    **dict.fromkeys([_SWITCHED_OFF, _TRIPPED], "J"),
    **dict.fromkeys([_HOMED, _MOVED, _ENABLED, _JOGGED], "K"),
    _HOMING: "L",
    _MOVING: "M",
}
_ALLOWED_IN = {"OR": "H", "PA": "K", "PR": "K", "MM": "JK", "ST": "JKLM", "RS": "HJK"}


class SMC100Chain(_Controller):
    """Stages by bus address. Those in `linear` work in millimetres, the others in degrees."""

    baud_rate = 57600
    latency_s = 0.008
    version = "SMC - Controller-driver version 1.00r"

    def __init__(
        self, clock: Clock, stages: Mapping[int, Stage], *, linear: tuple[int, ...] = ()
    ) -> None:
        super().__init__(clock, stages, linear)
        self._last_error = dict.fromkeys(stages, "@")
        self._error_bits = dict.fromkeys(stages, 0)
        self.power_cycle()

    def power_cycle(self) -> None:
        """Every controller forgets its home position."""
        for drive in self._drives.values():
            drive.halt()
            drive.origin, drive.state = drive.stage.motor_position(), _RESET

    def use_keypad(self, address: int) -> None:
        """Leave a homed controller in its jogging state."""
        self._drives[address].state = _JOGGING

    def execute(self, line: str) -> None:
        match = _COMMAND.fullmatch(line.upper().replace(" ", ""))
        if not match or (address := int(match[1] or 0)) not in self._drives:
            return
        name, argument = match[2], match[3]
        if self._drives[address].state == _JOGGING and name not in ("TS", "TP", "VE"):
            self._drives[address].state = _JOGGED if name == "JD" else _JOGGING
        elif (answer := self._answer(address, name, argument)) is not None:
            self._say(f"{address}{name}{answer}")
        elif refusal := self._obey(address, name, argument):
            self._last_error[address] = refusal

    def _answer(self, address: int, name: str, argument: str) -> str | None:
        drive = self._drives[address]
        if name == "TS":
            bits, self._error_bits[address] = self._error_bits[address], 0
            return f"{bits:04X}{drive.state:02X}"
        if name == "TE":
            letter, self._last_error[address] = self._last_error[address], "@"
            return letter
        if name in drive.figures and argument == "?" and _REFUSAL_IN_STATE[drive.state] != "H":
            return f"{drive.figures[name]:g}"
        if name in ("TP", "TH"):
            return f"{self._reading(drive):z.6f}"
        return {"VE": f" {self.version}", "ID": drive.name}.get(name)

    def _obey(self, address: int, name: str, argument: str) -> str | None:
        """Returns the error letter if the command is refused."""
        drive = self._drives[address]
        if name not in (*_ALLOWED_IN, *drive.figures):
            return "A"
        if _REFUSAL_IN_STATE[drive.state] not in _ALLOWED_IN.get(name, "JK"):
            return _REFUSAL_IN_STATE[drive.state]
        if name == "OR":
            drive.home()
            self._set_off(address, _HOMING)
        elif name == "RS":
            drive.origin, drive.state = drive.stage.motor_position(), _RESET
        elif name == "ST":
            drive.halt()
            drive.state = {_HOMING: _HOMING_FAILED, _MOVING: _MOVED}.get(drive.state, drive.state)
        elif not _NUMBER.fullmatch(argument) or not drive.accepts(name, float(argument)):
            return "C"
        elif name == "MM":
            drive.state = _ENABLED if float(argument) else _SWITCHED_OFF
        elif name in drive.figures:
            drive.figures[name] = float(argument)
        else:
            target = float(argument) + (name == "PR") * drive.reading()
            if not drive.figures["SL"] <= target <= drive.figures["SR"]:
                return "G"
            drive.go_to(target)
            self._set_off(address, _MOVING)
        return None

    def _set_off(self, address: int, state: int) -> None:
        drive = self._drives[address]
        drive.state = state

        def arrive() -> None:
            if drive.stage.stalled:
                self._error_bits[address] |= 0x20  # Following error.
                drive.state = _HOMING_FAILED if state == _HOMING else _TRIPPED
            else:
                drive.state = _HOMED if state == _HOMING else _MOVED

        self._on_arrival(address, arrive)


class ConexCCEmulator(SMC100Chain):
    baud_rate = 921600
    version = "CONEX-CC V2.0.0"
