"""The base of every emulated device: bytes in, timed bytes out, and the faults of a serial line."""

import heapq
import itertools
import random
import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from typing import Self

import serial

from labtomo.clock import Clock
from labtomo.errors import InputError, suggestion

LINE_FAULTS = ("silence", "late", "garbled", "bit-flip", "truncated", "disconnect")

_BITS_PER_BYTE = 10
_TRANSCRIPT_BYTES = 1 << 16
_numbers = itertools.count(1)
_plugged_in: dict[str, "Emulator"] = {}


def find_emulator(address: str) -> "Emulator | None":
    return _plugged_in.get(address)


@dataclass
class _Fault:
    kind: str
    left: float
    skip: int
    delay_s: float


class Emulator(ABC):
    """A device at the pyserial address `address`, or `visa_address`, until it is closed.

    A subclass implements `receive`, answers with `reply` and acts later with `schedule`. Nothing
    runs in the background: what is due happens when the host next looks at the line.
    """

    #: The device stays silent at any other rate. None accepts all, and replies take no time.
    baud_rate: int | None = None
    #: From the end of a command to the start of its reply.
    latency_s: float = 0.002

    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        #: The time of the command or scheduled action being handled.
        self.now = clock.now()
        #: The last 64 kB that the host sent.
        self.received = bytearray()
        self.in_use = False
        self.address = f"sim://{type(self).__name__.lower().strip('_')}-{next(_numbers)}"
        self.visa_address = f"ASRL{self.address}::INSTR"
        self._lock = threading.RLock()
        self._agenda: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()
        self._under_way: deque[tuple[float, bytes]] = deque()
        self._arrived = bytearray()
        self._faults: list[_Fault] = []
        self._noise = random.Random(0)
        _plugged_in[self.address] = self
        if __package__ not in serial.protocol_handler_packages:
            serial.protocol_handler_packages.append(__package__)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Give up the address."""
        _plugged_in.pop(self.address, None)

    def _move_to(self, address: str) -> None:
        _plugged_in[address] = _plugged_in.pop(self.address)
        self.address = address

    @abstractmethod
    def receive(self, data: bytes) -> None:
        """Handle bytes from the host, which may hold part of a command or several."""

    def reply(self, data: bytes) -> None:
        """Send `data` to the host, after everything sent before it."""
        start = self.now + self.latency_s
        if fault := self._strike(disconnect=False):
            start += fault.delay_s if fault.kind == "late" else 0.0
            data = self._damage(data, fault.kind)
        if data:
            start = max(start, self._under_way[-1][0]) if self._under_way else start
            duration = len(data) * _BITS_PER_BYTE / self.baud_rate if self.baud_rate else 0.0
            self._under_way.append((start + duration, data))

    def schedule(self, time: float, action: Callable[[], None]) -> None:
        """Call `action`, with `now` set to `time`, once the clock has reached it."""
        heapq.heappush(self._agenda, (time, next(self._order), action))

    def inject(
        self, fault: str, times: int | None = 1, *, after: int = 0, delay_s: float = 1.5
    ) -> None:
        """Let `after` replies pass, then spoil `times` of them, or all if `times` is None.

        `silence` drops a reply, `late` holds it for `delay_s`, `garbled` turns one byte into
        0xFF, `bit-flip` changes one bit so that a digit may stay a digit, and `truncated` drops
        its second half. `disconnect` breaks the open port, then refuses `times - 1` reopenings.
        """
        if fault not in LINE_FAULTS:
            raise InputError(f"There is no line fault {fault!r}. {suggestion(fault, LINE_FAULTS)}")
        with self._lock:
            self._catch_up()
            self._faults.append(_Fault(fault, inf if times is None else times, after, delay_s))

    def clear_faults(self) -> None:
        with self._lock:
            self._catch_up()
            self._faults.clear()

    def is_unplugged(self) -> bool:
        """Whether the port fails now. Uses up one strike of a `disconnect`."""
        with self._lock:
            return self.address not in _plugged_in or self._strike(disconnect=True) is not None

    def host_writes(self, data: bytes) -> None:
        with self._lock:
            self._catch_up()
            self.received += data
            del self.received[:-_TRANSCRIPT_BYTES]
            self.receive(data)

    def host_reads(self, count: int) -> bytes:
        """Take up to `count` of the bytes that have reached the host."""
        with self._lock:
            self._catch_up()
            data = bytes(self._arrived[:count])
            del self._arrived[:count]
            return data

    def bytes_waiting(self) -> int:
        with self._lock:
            self._catch_up()
            return len(self._arrived)

    def next_event(self) -> float:
        """The earliest time at which more bytes could reach the host."""
        with self._lock:
            return min(queue[0][0] if queue else inf for queue in (self._agenda, self._under_way))

    def _catch_up(self) -> None:
        now = self.clock.now()
        while self._agenda and self._agenda[0][0] <= now:
            self.now, _, action = heapq.heappop(self._agenda)
            action()
        self.now = now
        while self._under_way and self._under_way[0][0] <= now:
            self._arrived += self._under_way.popleft()[1]

    def _strike(self, *, disconnect: bool) -> _Fault | None:
        due = [f for f in self._faults if not f.skip and (f.kind == "disconnect") == disconnect]
        if not disconnect:
            for fault in self._faults:
                fault.skip = max(fault.skip - 1, 0)
        due = [fault for fault in due if fault.left > 0]
        if not due:
            return None
        due[0].left -= 1
        return due[0]

    def _damage(self, data: bytes, kind: str) -> bytes:
        if kind == "silence" or not data:
            return b""
        if kind == "truncated":
            return data[: len(data) // 2]
        damaged = bytearray(data)
        index = self._noise.randrange(len(data))
        if kind == "garbled":
            damaged[index] = 0xFF if data[index] != 0xFF else 0xFE
        elif kind == "bit-flip":
            damaged[index] ^= 1 << self._noise.randrange(3)
        return bytes(damaged)


class LineEmulator(Emulator):
    """A device whose commands are lines of text, ended by CR, LF or both."""

    def __init__(self, clock: Clock) -> None:
        super().__init__(clock)
        self._partial = b""

    @abstractmethod
    def execute(self, line: str) -> None:
        """Handle one line that is not empty, without its ending."""

    def receive(self, data: bytes) -> None:
        *lines, self._partial = (self._partial + data).replace(b"\n", b"\r").split(b"\r")
        for line in filter(None, lines):
            self.execute(line.decode("latin-1"))
