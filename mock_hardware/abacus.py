"""A Tausand Abacus, which counts gate after gate and keeps the last one in its registers."""

from functools import partial
from itertools import combinations
from math import floor

from labtomo.clock import Clock
from labtomo.mock_hardware.counter import CounterEmulator
from labtomo.mock_hardware.light import Light

_READ, _WRITE = 0x0E, 0x0F
_LAST_ID = 999_999


class AbacusEmulator(CounterEmulator):
    """`model` is one such as AB1504: family, resolution, and the number of inputs."""

    baud_rate = 115200
    #: The vendor measured 35 ms for six reads.
    latency_s = 0.005
    #: The share of the replies to reads that have a wrong checksum. The real one is not known.
    damaged_share = 0.001
    #: How long the padding of an AB2000's name follows it. The vendor's clients wait 50 to 500 ms.
    padding_lag_s = 0.1

    def __init__(self, clock: Clock, light: Light, model: str = "AB1504") -> None:
        super().__init__(clock, light)
        self.model = model
        self._inputs = range(1, int(model[-1]) + 1)
        self._is_16_bit = model[2] == "1" and len(self._inputs) == 2
        self._size = 2 if self._is_16_bit else 4
        self._settings = {19: 1, 20: 10} if self._is_16_bit else {80: 0x900A, 81: 0x100A}
        self._typed = b""
        #: The data ID counts up from this after a change of settings.
        self.first_id = 0
        self._restart()

    def receive(self, data: bytes) -> None:
        self._typed += data
        length = 4 + self._size
        while self._typed:
            if self._typed.startswith(b"*IDN?"):
                self.reply(f"Tausand Abacus {self.model}".encode())
                if self.model[2] == "2":
                    padding = partial(self.reply, b"\n" + bytes(10))
                    self.schedule(self.now + self.padding_lag_s, padding)
                used = 5
            elif b"*IDN?".startswith(self._typed) or (
                self._typed[0] == 2 and len(self._typed) < length
            ):
                return
            elif self._typed[0] == 2 and self._typed[length - 1] == 4:
                value = int.from_bytes(self._typed[3 : length - 1])
                self._execute(self._typed[1], self._typed[2], value)
                used = length
            else:
                used = 1
            self._typed = self._typed[used:]

    def _restart(self) -> None:
        self._started = self.now
        self._counts: dict[int, int] = {}
        self._counts_of_gate = 0

    def _execute(self, operation: int, first: int, value: int) -> None:
        if operation == _WRITE:
            self._settings[first] = value
            self._restart()
        elif operation == _READ and value <= 255 // (1 + self._size):
            payload = b"".join(
                bytes([address]) + self._register(address).to_bytes(self._size)
                for address in range(first, min(first + max(value, 1), 256))
            )
            checksum = (0xFF - sum(payload) % 256) ^ (self._noise.random() < self.damaged_share)
            self.reply(bytes([0x7E, len(payload), *payload, checksum]))

    def _time_ns(self, wide: int, narrow: int) -> float:
        if self._is_16_bit:
            return float(sum(self._settings.get(narrow + k, 0) * 1000**k for k in range(4)))
        code = self._settings.get(wide, 0)
        return float((code & 0xFFF) * 10 ** (code >> 12) / 10)

    def _register(self, address: int) -> int:
        gate_s = max(self._time_ns(80, 16) / 1e9, 0.001)
        ended = floor((self.now - self._started) / gate_s)
        data_id, time_left = (30, 31) if self._is_16_bit else (83, 84)
        if address == data_id:
            last = 0xFFFF if self._is_16_bit else _LAST_ID
            return ended and (self.first_id + ended - 1) % last + 1
        if address == time_left:
            left_ms = round(1000 * (self._started + (ended + 1) * gate_s - self.now))
            return 0x8000 | left_ms // 1000 if self._is_16_bit and left_ms > 0x7FFF else left_ms
        if address not in (range(24, 30) if self._is_16_bit else range(64)):
            return self._settings.get(address, 0)
        if ended != self._counts_of_gate:
            self._count(ended, gate_s)
        return self._counts.get(address, 0)

    def _count(self, gate: int, gate_s: float) -> None:
        """Only the gates that the host reads are drawn. A run of them is one gate of the table."""
        if gate != self._counts_of_gate + 1 or not self._counts:
            self._begin_gate()
        self._counts_of_gate = gate
        start, end = self._started + (gate - 1) * gate_s, self._started + gate * gate_s
        self._note_counted(start, end)
        pairs = list(combinations(self._inputs, 2))
        delays = {k: round(1000 * self._time_ns(63 + k, 4 * k - 4)) for k in self._inputs}
        singles, found = self.light.totals(start, end, pairs, 1000 * self._time_ns(81, 20), delays)
        if self._is_16_bit:
            totals = {24: singles.get(1, 0), 26: singles.get(2, 0), 28: found[0]}
            self._counts = {a + k: n >> 16 * k & 0xFFFF for a, n in totals.items() for k in (0, 1)}
        else:
            self._counts = {9 * (k - 1): singles.get(k, 0) for k in self._inputs}
            self._counts |= {8 * a + b - 9: n for (a, b), n in zip(pairs, found, strict=True)}
