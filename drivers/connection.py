"""A PyMeasure adapter with a deadline on every read and a lock around every exchange."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from pymeasure.adapters import Adapter

from labtomo.clock import Clock
from labtomo.drivers.ports import PORT_ERRORS, READ_SLICE_S, Line, Port, open_port
from labtomo.drivers.roles import PassingFault

_LONGEST_DRAIN_S = 2.0
_LONGEST_LINE_BYTES = 4096

TrafficListener = Callable[[str, str, bytes], None]
"""Takes an address, one of opened, sent, received and lost, and the bytes."""


class Connection(Adapter):  # type: ignore[misc]
    """The port at one address, shared by every device on it. Making one opens nothing."""

    def __init__(self, address: str, line: Line, clock: Clock) -> None:
        self._port: Port | None = None
        super().__init__()
        self.address = address
        self.line = line
        self.clock = clock
        #: Whether a reply to an abandoned command may still be on its way.
        self.stale = True
        #: How often the port has been opened. A device may have lost power in between.
        self.openings = 0
        #: Collects a reply that a device still owes, before anyone else may use the line.
        self.unfinished: Callable[[], None] | None = None
        self.listener: TrafficListener | None = None
        self._received = bytearray()
        self._lock = threading.RLock()
        self._user = address
        self._timeout_s = 0.0
        self._deadline = 0.0
        self._may_look_again = False

    @property
    def is_open(self) -> bool:
        return self._port is not None

    @contextmanager
    def held(self, user: str) -> Iterator[None]:
        """Keep other threads off the line. Any failure inside leaves it `stale`."""
        while not self._lock.acquire(timeout=READ_SLICE_S):
            self.clock.checkpoint()
        previous, self._user = self._user, user
        try:
            yield
        except BaseException:
            self.stale = True
            raise
        finally:
            self._user = previous
            self._lock.release()

    def open(self) -> None:
        if self._port is None:
            self._port = open_port(self.address, self.line, self.clock, self._user)
            self._tell("opened")
            self.openings += 1
            self.stale = True

    def close(self) -> None:
        port, self._port = self._port, None
        self.unfinished = None
        if port is not None:
            with suppress(*PORT_ERRORS):
                port.close()

    def allow(self, timeout_s: float) -> None:
        """Give the reads that follow `timeout_s` from now, between them."""
        self._timeout_s = timeout_s
        self._deadline = self.clock.now() + timeout_s
        self._may_look_again = True

    def read_exactly(self, count: int) -> bytes:
        """The next `count` bytes; `PassingFault` if they have not come by the deadline."""
        while len(self._received) < count:
            self._receive_in_time()
        return self._take(count)

    def read_until(self, terminator: bytes) -> bytes:
        """The bytes before the next `terminator`, which is dropped; by the deadline likewise."""
        while (end := self._received.find(terminator)) < 0:
            if len(self._received) > _LONGEST_LINE_BYTES:
                raise self._no_reply()
            self._receive_in_time()
        return self._take(end + len(terminator))[:end]

    def read_available(self) -> bytes:
        """Whatever has arrived, after one short wait if nothing has. Silence is no fault."""
        if not self._received:
            self._receive()
        return self._take(len(self._received))

    def flush_read_buffer(self) -> None:
        """Drop input until the line has been quiet for one read slice, or for 2 s at most."""
        end = self.clock.now() + _LONGEST_DRAIN_S
        self._received.clear()
        while self._receive() and self.clock.now() < end:
            self._received.clear()
        self._received.clear()

    def _take(self, count: int) -> bytes:
        data = bytes(self._received[:count])
        del self._received[:count]
        return data

    def _receive_in_time(self) -> None:
        if self.clock.now() < self._deadline:
            self._receive()
            return
        # A reply that is already waiting counts, however long this process was held up.
        if not (self._may_look_again and self._receive()):
            raise self._no_reply()
        self._may_look_again = False

    def _receive(self) -> bool:
        self.clock.checkpoint()
        before = self.clock.now()
        try:
            data = self._open_port().read_some()
        except PORT_ERRORS as error:
            raise self._lost(error) from error
        if not data and self.clock.now() == before:  # A real port under a virtual clock.
            self.clock.sleep(READ_SLICE_S)
        if data:
            self._tell("received", data)
        self._received += data
        return bool(data)

    def _open_port(self) -> Port:
        if self._port is None:
            raise PassingFault(f"{self._user}: {self.address} is not open. Connect first.")
        return self._port

    def _lost(self, error: Exception) -> PassingFault:
        self._tell("lost")
        self.close()
        return PassingFault(
            f"{self._user}: the connection to {self.address} failed ({error}). "
            "Check the cable and the power."
        )

    def _no_reply(self) -> PassingFault:
        if self._received.strip(b"\n"):  # A lone LF is the end of the reply before.
            return PassingFault(
                f"{self._user}: the reply {bytes(self._received[:40])!r} from {self.address} is "
                "incomplete. Check the cable, and that the driver matches the device."
            )
        return PassingFault(
            f"{self._user}: no reply from {self.address} within {self._timeout_s:.3g} s. Check "
            "that the device is on, and that the address and the driver are right for it."
        )

    def _write(self, command: str, **kwargs: Any) -> None:
        self._write_bytes((command + self.line.write_termination).encode("ascii"))

    def _write_bytes(self, content: bytes, **kwargs: Any) -> None:
        try:
            self._open_port().write(content)
        except PORT_ERRORS as error:
            raise self._lost(error) from error
        self._tell("sent", content)

    def _tell(self, event: str, data: bytes = b"") -> None:
        if self.listener:
            self.listener(self.address, event, data)

    def _read(self, **kwargs: Any) -> str:
        return self.read_until(self.line.read_termination.encode()).decode("latin-1")

    def _read_bytes(self, count: int, break_on_termchar: bool, **kwargs: Any) -> bytes:
        return self.read_available() if count < 0 else self.read_exactly(count)
