"""Thorlabs Elliptec ELL14, ELL16, ELL18 and ELL21 rotation mounts, up to sixteen on one bus."""

import re
from dataclasses import dataclass

from pydantic import Field

from labtomo.drivers.axis import PortAxis, ramped_time_s
from labtomo.drivers.base import Options, Site
from labtomo.drivers.ports import Line, port_key
from labtomo.drivers.roles import Identity, PassingFault, Rotator, in_same_turn

_SPEED_DEG_PER_S = 430.0
_ACCELERATION_DEG_PER_S2 = 5000.0
_MESSAGES_S = 0.025
# A move that follows another sooner than this has been seen to end at zero.
_PAUSE_S = 0.1
_LONGEST_MOVE_S = 8.0
_MODELS = {0x0E: "ELL14", 0x10: "ELL16", 0x12: "ELL18", 0x15: "ELL21"}
_DATA = {
    "IN": "[0-9A-F]{2}[0-9A-Z]{12}[0-9A-F]{16}",
    **dict.fromkeys(["GS", "GV", "BS"], "[0-9A-F]{2}"),
    **dict.fromkeys(["PO", "HO", "BO"], "[0-9A-F]{8}"),
}
_OK, _MECHANICAL_TIME_OUT, _BUSY = 0x00, 0x02, 0x09
_ADVICE = "Check that it turns freely, is away from magnets and has had time to cool."
_ERRORS = {
    0x01: "a communication time-out",
    0x02: "a mechanical time-out",
    0x03: "an unsupported command",
    0x04: "a value out of range",
    0x05: "that it is isolated",
    0x07: "an initialisation error",
    0x08: "overheating",
    0x0A: "a sensor error",
    0x0B: "a motor error",
    0x0C: "a target beyond its travel",
    0x0D: "over-current",
}


@dataclass(frozen=True)
class Reply:
    bus_address: int
    kind: str
    data: str

    @property
    def number(self) -> int:
        return int.from_bytes(bytes.fromhex(self.data), signed=len(self.data) == 8)


def parse_reply(line: str) -> Reply | None:
    """The reply in `line`, or None if it is not exactly one."""
    match = re.fullmatch("([0-9A-F])([A-Z]{2})(.*)", line)
    if match and match[2] in _DATA and re.fullmatch(_DATA[match[2]], match[3]):
        return Reply(int(match[1], 16), match[2], match[3])
    return None


class ELL14Options(Options):
    bus_address: int = Field(default=0, ge=0, le=15)
    speed_percent: int = Field(default=100, ge=50, le=100)
    tolerance_deg: float = Field(default=0.2, gt=0)


class ELL14(PortAxis, Rotator):
    """One mount. The bus carries one transaction at a time, and a move is one transaction."""

    options_model = ELL14Options
    config: ELL14Options
    line = Line(9600, read_termination="\r\n")
    limits = (-720.0, 720.0)

    def __init__(self, site: Site, config: ELL14Options) -> None:
        super().__init__(site, config)
        self.sub_address = f"bus_address {config.bus_address}"
        self.shared_bus = port_key(site.address)
        self._information: str | None = None
        self._pulses_per_turn = 0
        self._move_error = _OK
        self._timed_out = False
        self._free_at = 0.0
        #: The position with which the mount announced the end of its move, until it is used.
        self._announced: int | None = None

    def identify(self) -> Identity:
        self.write("\r")  # Discards half a command that an interrupted program left behind.
        data = self.confirmed(lambda: self._request("in", "IN").data, self._information)
        model, pulses = int(data[:2], 16), int(data[22:], 16)
        if model not in _MODELS or not pulses:
            raise self.wrong_model(f"ELL{model}", f"one of {', '.join(_MODELS.values())}")
        self._information, self._pulses_per_turn = data, pulses
        return Identity(_MODELS[model], serial=data[2:10], firmware=data[14:16])

    def settings(self) -> dict[str, str | float]:
        offset = self._ask_until_sure(lambda: self._request("go", "HO").number)
        return {
            "pulses_per_turn": self._pulses_per_turn,
            "home_offset_deg": self._degrees(offset),
            "speed_percent": self._ask_until_sure(lambda: self._request("gv", "GV").number),
        }

    def travel_time_s(self, start: float, end: float) -> float:
        if start == end:
            return 0.0
        speed = _SPEED_DEG_PER_S * self.config.speed_percent / 100
        return ramped_time_s(end - start, speed, _ACCELERATION_DEG_PER_S2) + _MESSAGES_S

    def _prepare(self) -> None:
        self.retry(lambda: self._request("gs", "GS"))  # Reading clears an old error.
        self.retry(lambda: self._request(f"sv{self.config.speed_percent:02X}", "GS"))
        self._begin("ho0")
        self._expect("homing", 0.0, longest_s=_LONGEST_MOVE_S)
        self._come_to_rest()
        self._target = 0.0
        self.wait()

    def _set_off(self, target: float) -> None:
        pulses = round(target * self._pulses_per_turn / 360)
        self._begin(f"ma{pulses & 0xFFFFFFFF:08X}")

    def _begin(self, command: str) -> None:
        self.clock.sleep(self._free_at - self.clock.now())
        with self.exchange():
            self._move_error, self._announced, self._timed_out = _OK, None, False
            self.write(f"{self.config.bus_address:X}{command}")
            self.adapter.unfinished = self._collect_end_of_move

    def _collect_end_of_move(self) -> None:
        """Runs before the next transaction on the bus, whichever mount that is for."""
        self.adapter.allow(_LONGEST_MOVE_S)
        try:
            while (reply := self._next_reply()).kind == "GS" and reply.number in (_OK, _BUSY):
                pass
            self._move_error = reply.number if reply.kind == "GS" else _OK
            self._announced = reply.number if reply.kind == "PO" else None
        except PassingFault:
            if not self.adapter.is_open:
                raise
            self.adapter.stale = True  # The status and the position will tell how it ended.
        except BaseException:
            self.adapter.unfinished = self._collect_end_of_move
            raise
        self._free_at = self.clock.now() + _PAUSE_S

    def _is_moving(self) -> bool:
        with self.adapter.held(self.name):
            self._let_others_finish()
        if self._announced is not None:  # At 9600 baud, every query saved shortens a sweep.
            return False
        status = self.retry(lambda: self._request("gs", "GS")).number
        error, self._move_error = self._move_error or status, _OK
        # A mount may time out on its last pulses. Except in homing, the position then decides.
        if error == _MECHANICAL_TIME_OUT and self._target is not None:
            self._timed_out = True
        elif error not in (_OK, _BUSY):
            meaning = _ERRORS.get(error, f"error {error}")
            raise PassingFault(f"{self.name} reports {meaning}. {_ADVICE}")
        return status == _BUSY

    def _advice_on_miss(self) -> str:
        if self._timed_out:
            return f"It reports {_ERRORS[_MECHANICAL_TIME_OUT]}. {_ADVICE}"
        return super()._advice_on_miss()

    def _read_position(self) -> float:
        pulses, self._announced = self._announced, None
        angle = self._degrees(self._request("gp", "PO").number if pulses is None else pulses)
        return in_same_turn(angle, self._target)

    def _halt(self) -> None:
        """These mounts cannot abandon a move."""

    def _degrees(self, pulses: int) -> float:
        return pulses * 360 / self._pulses_per_turn

    def _request(self, command: str, kind: str) -> Reply:
        with self.exchange():
            if not self._pulses_per_turn and kind != "IN":
                self.identify()
            self.write(f"{self.config.bus_address:X}{command}")
            reply = self._next_reply()
            if reply.kind != kind:
                raise self.unreadable(reply.kind + reply.data)
            return reply

    def _next_reply(self) -> Reply:
        while True:
            line = self.read()
            reply = parse_reply(line)
            if reply and reply.kind in ("BS", "BO"):  # Someone pressed a handset button.
                continue
            if reply is None or reply.bus_address != self.config.bus_address:
                raise self.unreadable(line)
            return reply
