"""An Elliptec bus with rotation mounts."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import inf

from labtomo.clock import Clock
from labtomo.mock_hardware.emulator import Emulator
from labtomo.mock_hardware.parts import Stage

_HEX = "0123456789ABCDEF"
_DATA_LENGTHS = {"ho": 1, "ca": 1, "ga": 1, "sv": 2, "ma": 8, "mr": 8, "so": 8, "sj": 8}
_FORGETS_AFTER_S = 2.0
_RECOVERY_S = 0.05
_MECHANICAL_TIME_OUT, _BAD_COMMAND, _OUT_OF_RANGE, _BUSY = 2, 3, 4, 9


@dataclass
class _Mount:
    stage: Stage
    serial: str
    #: The stage's angle at which the counter reads zero.
    origin: float
    status: int = 0
    speed_percent: int = 100
    busy_until: float = -inf


class ELL14Bus(Emulator):
    """Mounts by bus address, 0 to 15. Until it is homed, a mount counts from where it was found.

    `model` is 14, 16, 18 or 21.
    """

    baud_rate = 9600

    def __init__(
        self,
        clock: Clock,
        stages: Mapping[int, Stage],
        *,
        pulses_per_turn: int | None = None,
        model: int = 14,
    ) -> None:
        super().__init__(clock)
        self.model = model
        self.pulses_per_turn = pulses_per_turn or (65536 if model in (16, 21) else 143360)
        #: Quirks to switch on: readings wrap at a full turn; a move answers "busy" first; a move
        #: that follows another at once ends at zero.
        self.wraps = self.announces_busy = self.needs_pause = False
        #: More quirks: the pulses by which moves miss; a move that arrives reports a time-out.
        self.miss_pulses, self.times_out = 0, False
        #: Commands that came while a move had the bus.
        self.collisions = 0
        self._mounts = {
            _HEX[number]: _Mount(
                stage, f"114005{17 + number}", 0.0 if stage.was_homed else stage.motor_position()
            )
            for number, stage in stages.items()
        }
        self._typed = ""
        self._last_byte_at = -inf

    def receive(self, data: bytes) -> None:
        if self.now - self._last_byte_at > _FORGETS_AFTER_S:
            self._typed = ""
        self._last_byte_at = self.now
        for character in data.decode("latin-1"):
            if character in "\r\n" or (not self._typed and character not in _HEX):
                self._typed = ""
                continue
            typed = self._typed = self._typed + character
            if len(typed) == 3 + _DATA_LENGTHS.get(typed[1:3], 0):
                self._typed = ""
                self.collisions += any(m.busy_until > self.now for m in self._mounts.values())
                if typed[0] in self._mounts:
                    self._execute(typed[0], typed[1:3], typed[3:])

    def _execute(self, address: str, command: str, data: str) -> None:
        mount = self._mounts[address]
        if mount.busy_until > self.now:
            self._say(address, f"GS{_BUSY:02X}")
        elif not all(digit in _HEX for digit in data):
            self._fail(address, _BAD_COMMAND)
        elif command in ("ho", "ma", "mr"):
            self._move(address, command, data)
        elif command == "gs":
            self._say(address, f"GS{mount.status:02X}")
            mount.status = 0
        elif command == "sv" and int(data, 16) > 100:
            self._fail(address, _OUT_OF_RANGE)
        elif command == "sv":
            mount.speed_percent = max(int(data, 16), 1)
            self._say(address, "GS00")
        elif answer := self._answer(mount, command):
            self._say(address, answer)
        else:
            self._fail(address, _BAD_COMMAND)

    def _answer(self, mount: _Mount, command: str) -> str | None:
        angle = mount.stage.motor_position(self.now) - mount.origin
        pulses = round(angle / 360 * self.pulses_per_turn)
        return {
            "in": f"IN{self.model:02X}{mount.serial}202317010168{self.pulses_per_turn:08X}",
            "gp": f"PO{pulses % (self.pulses_per_turn if self.wraps else 2**32):08X}",
            "gv": f"GV{mount.speed_percent:02X}",
            "go": "HO00000400",
            "st": "GS00",
            "us": "GS00",
        }.get(command)

    def _move(self, address: str, command: str, data: str) -> None:
        mount = self._mounts[address]
        here = mount.stage.motor_position()
        if command == "ho":
            target = mount.origin = 360.0 * round(here / 360)
        elif self.needs_pause and self.now < mount.busy_until + _RECOVERY_S:
            target = mount.origin
        else:
            pulses = (int(data, 16) + 2**31) % 2**32 - 2**31
            base = here if command == "mr" else mount.origin
            target = base + 360 * (pulses + self.miss_pulses) / self.pulses_per_turn
        speed = mount.stage.speed * mount.speed_percent / 100
        mount.busy_until = mount.stage.move(target, speed=speed)
        if self.announces_busy:
            self._say(address, f"GS{_BUSY:02X}")
        if mount.stage.stalled or self.times_out:
            mount.busy_until += 2.0
            self.schedule(mount.busy_until, lambda: self._fail(address, _MECHANICAL_TIME_OUT))
        else:
            self.schedule(mount.busy_until, lambda: self._execute(address, "gp", ""))

    def _fail(self, address: str, code: int) -> None:
        self._mounts[address].status = code
        self._say(address, f"GS{code:02X}")

    def _say(self, address: str, text: str) -> None:
        self.reply(f"{address}{text}\r\n".encode())
