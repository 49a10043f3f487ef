"""Thorlabs APT controllers: the framing, the K10CR1 and the KDC101."""

from abc import abstractmethod
from math import floor, inf
from typing import Literal

from labtomo.clock import Clock
from labtomo.mock_hardware.emulator import Emulator
from labtomo.mock_hardware.parts import Stage

_REPORTS_WITHOUT_KEEP_ALIVE = 50
_SERVO_CYCLES_PER_S = 6e6 / 2048


def word(value: int) -> bytes:
    return value.to_bytes(2, "little")


def _long(value: float) -> bytes:
    return (round(value) % 2**32).to_bytes(4, "little")


def _number(data: bytes, offset: int) -> int:
    return int.from_bytes(data[offset : offset + 4], "little", signed=True)


class AptEmulator(Emulator):
    """Splits the stream into frames, and answers what every APT controller answers."""

    baud_rate = 115200

    def __init__(self, clock: Clock, model: str, serial: int, stage_id: int = 0) -> None:
        super().__init__(clock)
        self.enabled = False
        self._information = (
            (_long(serial) + model.encode().ljust(8, b"\0") + word(16) + bytes([3, 0, 1])).ljust(
                76, b"\0"
            )
        ) + b"".join(map(word, (stage_id, 1, 0, 1)))
        self._stream = b""

    @abstractmethod
    def handle(self, ident: int, data: bytes) -> None:
        """`data` is the payload, or the two parameter bytes of a short frame."""

    def receive(self, data: bytes) -> None:
        self._stream += data
        while len(stream := self._stream) >= 6:
            is_long = stream[4] >= 0x80
            size = 6 + (stream[2] + 256 * stream[3] if is_long else 0)
            if len(stream) < size:
                return
            self._stream = stream[size:]
            ident, body = stream[0] + 256 * stream[1], stream[6:size] if is_long else stream[2:4]
            if ident == 0x0005:
                self.send_long(0x0006, self._information)
            elif ident == 0x0211:
                self.send_short(0x0212, 1, 1 if self.enabled else 2)
            else:
                self.enabled = body[1:2] == b"\1" if ident == 0x0210 else self.enabled
                self.handle(ident, body)

    def send_short(self, ident: int, first: int, second: int) -> None:
        self.reply(word(ident) + bytes([first, second, 0x01, 0x50]))

    def send_long(self, ident: int, payload: bytes) -> None:
        self.reply(word(ident) + word(len(payload)) + b"\x81\x50" + payload)


class _AptMotor(AptEmulator):
    """Powers up unhomed and with zero speeds, at which it claims to move and stands still."""

    #: Counts per unit, per unit/s and per unit/s².
    _scales: tuple[float, float, float]
    _rotary = True

    def __init__(self, clock: Clock, stage: Stage, model: str, serial: int, stage_id: int) -> None:
        super().__init__(clock, model, serial, stage_id)
        self.stage = stage
        #: Quirks to switch on: the counts by which moves miss; no report when a move or homing
        #: ends; the home command is ignored.
        self.miss_counts = 0
        self.ends_silently = self.ignores_homing = False
        self.power_cycle()

    def power_cycle(self) -> None:
        """Forget the home position and every parameter."""
        self.stage.halt()
        self.enabled = True
        self._origin = self.stage.motor_position()
        self._homed = self._stalled = False
        self._activity = 0
        self._move_number = self._reports = 0
        self._stored = {
            ident: word(1) + bytes(size)
            for ident, size in {0x0413: 12, 0x043A: 4, 0x0440: 12}.items()
        }

    def handle(self, ident: int, data: bytes) -> None:
        if ident in self._stored:
            self._stored[ident] = data
        elif ident - 1 in self._stored:
            self.send_long(ident + 1, self._stored[ident - 1])
        elif ident == 0x0492:
            self._reports = 0
        elif ident == 0x0411:
            self.send_long(0x0412, word(1) + _long(self._counts()))
        elif ident == 0x0429:
            self.send_long(0x042A, word(1) + _long(self._bits()))
        elif ident in (0x0480, 0x0490):
            self.send_long(ident + 1, self._status_block())
        elif ident == 0x0465:
            self.stage.halt()
            self._move_number += 1
            self._activity = 0
            self.send_long(0x0466, self._status_block())
        elif ident == 0x0443 and self.enabled and not self.ignores_homing:
            self._home()
        elif ident in (0x0448, 0x0453) and self.enabled:
            self._move(_number(data, 2) + (self._counts() if ident == 0x0448 else 0))

    def _counts(self) -> int:
        return round((self.stage.motor_position(self.now) - self._origin) * self._scales[0])

    def _bits(self) -> int:
        flags = {0x400: self._homed, 0x4000: self._stalled, 0x80000000: self.enabled}
        return 0x100 + self._activity + sum(bit for bit, is_set in flags.items() if is_set)

    def _status_block(self) -> bytes:
        return word(1) + _long(self._counts()) + bytes(4) + _long(self._bits())

    def _home(self) -> None:
        here = self.stage.motor_position()
        offset = _number(self._stored[0x0440], 10) / self._scales[0]
        mark = 360.0 * floor((here + offset) / 360) if self._rotary else 0.0
        self._homed = False
        self._run([mark - offset, mark], _number(self._stored[0x0440], 6), 0x200)

    def _move(self, counts: int) -> None:
        target = self._origin + (counts + self.miss_counts) / self._scales[0]
        backlash = _number(self._stored[0x043A], 2) / self._scales[0]
        backwards = counts + self.miss_counts < self._counts()
        route = [target - backlash, target] if backwards else [target]
        self._run(route, _number(self._stored[0x0413], 10), 0x20 if backwards else 0x10)

    def _run(self, route: list[float], speed: int, activity: int) -> None:
        self._move_number += 1
        self._activity, self._stalled = activity, False
        acceleration = _number(self._stored[0x0413], 6) / self._scales[2]
        if speed > 0:
            number = self._move_number
            end = self.stage.move(
                *route,
                speed=speed / self._scales[1],
                acceleration=acceleration if acceleration > 0 else inf,
            )
            self.schedule(end, lambda: self._arrive(number, route[-1]))

    def _arrive(self, move_number: int, target: float) -> None:
        if move_number != self._move_number:
            return
        was_homing, self._activity = self._activity == 0x200, 0
        self._stalled = self.stage.stalled
        if self._stalled:
            return
        if was_homing:
            self._homed, self._origin = True, target
        self._reports += 1
        if self.ends_silently or self._reports > _REPORTS_WITHOUT_KEEP_ALIVE:
            return
        if was_homing:
            self.send_short(0x0444, 1, 0)
        else:
            self.send_long(0x0464, self._status_block())


class K10CR1Emulator(_AptMotor):
    _scales = (49152000 / 360, 7329109.0, 1502.0)

    def __init__(self, clock: Clock, stage: Stage, unit: int = 0) -> None:
        super().__init__(clock, stage, "K10CR1", 55000123 + unit, 0)


class KDC101Emulator(_AptMotor):
    def __init__(
        self, clock: Clock, stage: Stage, model: Literal["PRM1Z8", "Z825B"], unit: int = 0
    ) -> None:
        self._rotary = model == "PRM1Z8"
        counts = 1919.6418578623391 if self._rotary else 34554.96
        per_speed = counts * 65536 / _SERVO_CYCLES_PER_S
        self._scales = (counts, per_speed, per_speed / _SERVO_CYCLES_PER_S)
        super().__init__(clock, stage, "KDC101", 27000456 + unit, 6 if self._rotary else 9)
