"""Thorlabs APT controllers: the framing, and the motor controllers."""

from abc import abstractmethod
from math import floor, inf

from labtomo.clock import Clock
from labtomo.mock_hardware.emulator import Emulator
from labtomo.mock_hardware.parts import Stage

_REPORTS_WITHOUT_KEEP_ALIVE = 50
_SERVO_CYCLES_PER_S = 6e6 / 2048
_BRUSHLESS_CYCLES_PER_S = 1e7 / 1024
_ENDS_OF_MOTION = (0x0444, 0x0464, 0x0466)
_STAGE_CODES = {
    "Z725": 4, "CR1-Z7": 5, "PRM1Z8": 6, "MTS25-Z8": 7, "MTS50-Z8": 8, "Z825B": 9, "Z812B": 10,
    "Z806": 11,
}  # fmt: skip


def word(value: int) -> bytes:
    return value.to_bytes(2, "little")


def _long(value: float) -> bytes:
    return (round(value) % 2**32).to_bytes(4, "little")


def _number(data: bytes, offset: int) -> int:
    return int.from_bytes(data[offset : offset + 4], "little", signed=True)


def _servo_scales(counts: float, cycles_per_s: float) -> tuple[float, float, float]:
    per_speed = counts * 65536 / cycles_per_s
    return counts, per_speed, per_speed / cycles_per_s


class AptEmulator(Emulator):
    """Splits the stream into frames, and answers what every APT controller answers."""

    baud_rate = 115200
    #: The address bytes that it writes, and the source that it gives at the end of a motion.
    destination, source, source_of_reports = 0x01, 0x50, 0x50

    def __init__(self, clock: Clock, model: str, serial: int, stage_id: int = 0) -> None:
        super().__init__(clock)
        self.enabled = False
        self._information = (
            (_long(serial) + model.encode().ljust(8, b"\0") + word(16) + bytes([3, 0, 1])).ljust(
                76, b"\0"
            )
        ) + b"".join(map(word, (stage_id, 1, 0, 1)))
        self._stream = b""
        #: A quirk to switch on: for how long it hears nothing after it was told to enable itself.
        self.deaf_s = 0.0
        self._deaf_until = -inf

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
            if self.now < self._deaf_until:
                continue
            if ident == 0x0210:
                self.enabled, self._deaf_until = body[1:2] == b"\1", self.now + self.deaf_s
            if ident == 0x0005:
                self.send_long(0x0006, self._information)
            elif ident == 0x0211:
                self.send_short(0x0212, 1, 1 if self.enabled else 2)
            else:
                self.handle(ident, body)

    def send_short(self, ident: int, first: int, second: int) -> None:
        self.reply(word(ident) + bytes([first, second, self.destination, self._source(ident)]))

    def send_long(self, ident: int, payload: bytes) -> None:
        addresses = bytes([0x80 + self.destination, self._source(ident)])
        self.reply(word(ident) + word(len(payload)) + addresses + payload)

    def _source(self, ident: int) -> int:
        return self.source_of_reports if ident in _ENDS_OF_MOTION else self.source


class _AptMotor(AptEmulator):
    """Powers up unhomed and with zero speeds, at which it claims to move and stands still."""

    #: Counts per unit, per unit/s and per unit/s².
    _scales: tuple[float, float, float]
    _rotary = True
    #: Where the home switch is. The zero lies the stored offset above it.
    _switch = -4.0
    _arrival_report = 0x0464

    def __init__(self, clock: Clock, stage: Stage, model: str, serial: int, stage_id: int) -> None:
        super().__init__(clock, model, serial, stage_id)
        self.stage = stage
        #: Quirks to switch on: the counts by which moves miss; no report when a move or homing
        #: ends; the home command is ignored.
        self.miss_counts = 0
        self.ends_silently = self.ignores_homing = False
        #: Another: it claims to be on its reverse limit switch, and moves only forwards.
        self.claims_limit = False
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
        elif ident == 0x0410:
            self._origin = self.stage.motor_position() - _number(data, 2) / self._scales[0]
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
        flags[0x2] = self.claims_limit
        return 0x100 + self._activity + sum(bit for bit, is_set in flags.items() if is_set)

    def _status_block(self) -> bytes:
        return word(1) + _long(self._counts()) + bytes(4) + _long(self._bits())

    def _home(self) -> None:
        here = self.stage.motor_position()
        offset = _number(self._stored[0x0440], 10) / self._scales[0]
        switch = self._switch + (360.0 * floor((here - self._switch) / 360) if self._rotary else 0)
        self._homed = False
        self._run([switch, switch + offset], _number(self._stored[0x0440], 6), 0x200)

    def _move(self, counts: int) -> None:
        target = self._origin + (counts + self.miss_counts) / self._scales[0]
        backlash = _number(self._stored[0x043A], 2) / self._scales[0]
        backwards = counts + self.miss_counts < self._counts()
        if backwards and self.claims_limit:
            return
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
            self.send_long(self._arrival_report, self._status_block())


class K10CR1Emulator(_AptMotor):
    _scales = (49152000 / 360, 7329109.0, 1502.0)
    _model = "K10CR1"

    def __init__(self, clock: Clock, stage: Stage, unit: int = 0) -> None:
        super().__init__(clock, stage, self._model, 55000123 + unit, 0)


class K10CR2Emulator(K10CR1Emulator):
    """Its frames are addressed to zero, and its reports are twice as long."""

    _model = "K10CR2"
    destination = 0

    def send_long(self, ident: int, payload: bytes) -> None:
        super().send_long(ident, payload.ljust(28, b"\0") if ident in _ENDS_OF_MOTION else payload)


class KDC101Emulator(_AptMotor):
    """`model` is its stage, such as PRM1Z8 or Z825B."""

    source_of_reports = 0
    _model, _first_serial = "KDC101", 27000456

    def __init__(self, clock: Clock, stage: Stage, model: str, unit: int = 0) -> None:
        self._rotary = model == "PRM1Z8"
        self._switch, counts = (-4.0, 1919.6418578623391) if self._rotary else (-0.3, 34554.96)
        self._scales = _servo_scales(counts, _SERVO_CYCLES_PER_S)
        super().__init__(clock, stage, self._model, self._first_serial + unit, _STAGE_CODES[model])


class TDC001Emulator(KDC101Emulator):
    """It answers as the first bay of a rack, whatever address it was called by."""

    source = 0x21
    _model, _first_serial = "TDC001", 83000321


class KBD101Emulator(_AptMotor):
    """With a DDR25. It takes the worse side of what is unknown.

    It powers up disabled and with homing parameters of its own, its counter wraps, its servo rests
    a count short, and it reports an arrival as a stop.
    """

    _scales = _servo_scales(4000.0, _BRUSHLESS_CYCLES_PER_S)
    _switch = 0.0
    _arrival_report = 0x0466

    def __init__(self, clock: Clock, stage: Stage, unit: int = 0) -> None:
        super().__init__(clock, stage, "KBD101", 28000654 + unit, 0)
        self.miss_counts = -1

    def power_cycle(self) -> None:
        super().power_cycle()
        self.enabled = False
        speed, offset = 180 * self._scales[1], 2.5 * self._scales[0]
        self._stored[0x0440] = word(1) + word(1) + word(4) + _long(speed) + _long(offset)

    def _counts(self) -> int:
        return super()._counts() % 1_440_000
