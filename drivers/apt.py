"""Thorlabs' APT framing, shared by the Kinesis motor and liquid-crystal controllers."""

import struct
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

from labtomo.drivers.axis import PortAxis
from labtomo.drivers.base import Site
from labtomo.drivers.ports import Line, is_serial_number
from labtomo.drivers.roles import Identity, PassingFault

CHANNEL = 1

_HOST, _DEVICE, _HAS_PAYLOAD = 0x01, 0x50, 0x80
_LONGEST_PAYLOAD = 255
_REQUEST_INFO, _INFO = 0x0005, 0x0006
_SET_ENABLED = 0x0210
_FAULT, _DESCRIBED_FAULT = 0x0080, 0x0081
# Controllers have been seen to lose a command that follows another at once.
_PAUSE_S, _PAUSE_AFTER_ENABLING_S = 0.003, 0.2


@dataclass(frozen=True)
class Frame:
    """A message. The payload of a short frame is its two parameter bytes."""

    ident: int
    payload: bytes


def short_frame(ident: int, first: int, second: int) -> bytes:
    return struct.pack("<H4B", ident, first, second, _DEVICE, _HOST)


def read_frame(read: Callable[[int], bytes], any_source: bool = False) -> Frame | None:
    """The next frame from `read(count)`, or None if its header cannot be a controller's."""
    header = read(6)
    ident, length, destination, source = struct.unpack("<HHBB", header)
    # Real controllers leave either address at zero.
    if not (any_source or source in (0, _DEVICE)) or destination & ~_HAS_PAYLOAD not in (0, _HOST):
        return None
    if not destination & _HAS_PAYLOAD:
        return Frame(ident, header[2:4])
    return Frame(ident, read(length)) if length <= _LONGEST_PAYLOAD else None


class AptAxis(PortAxis):
    """A single-channel controller. Commands get no reply, and reports may come at any time."""

    line = Line(115200, rtscts=True)
    model: ClassVar[str]
    #: Whether its frames may claim to come from anywhere.
    any_source: ClassVar[bool] = False

    def __init__(self, site: Site, config: Any) -> None:
        super().__init__(site, config)
        self._information: tuple[Identity, int] | None = None
        self._complaint: str | None = None
        #: The ids of the frames that came unasked.
        self._reports: set[int] = set()

    def identify(self) -> Identity:
        identity, stage_id = found = self.confirmed(self._read_information, self._information)
        if not identity.model.startswith(self.model):
            raise self.wrong_model(identity.model, f"a {self.model}")
        if is_serial_number(self.address) and identity.serial != self.address:
            raise self.wrong_model(f"number {identity.serial}", f"number {self.address}")
        self._check_stage(stage_id)
        self._information = found
        return identity

    def _check_stage(self, stage_id: int) -> None:
        """Refuse a stage that is known to be the wrong one."""

    def _read_information(self) -> tuple[Identity, int]:
        serial, model, minor, middle, major, stage_id = self._request(
            _REQUEST_INFO, _INFO, "<I8s2x3B59xH6x", 0
        )
        name = model.partition(b"\0")[0].decode("latin-1").strip()
        return Identity(name, str(serial), f"{major}.{middle}.{minor}"), stage_id

    def _enable(self) -> None:
        self._command(_SET_ENABLED, CHANNEL, 1)
        self.clock.sleep(_PAUSE_AFTER_ENABLING_S)

    def _command(self, ident: int, first: int = 0, second: int = 0) -> None:
        with self.exchange():
            self.write_bytes(short_frame(ident, first, second))
            self.clock.sleep(_PAUSE_S)

    def _set(self, ident: int, layout: str, *values: int) -> None:
        """Send the channel number and then `values`, packed by the `struct` codes in `layout`."""
        payload = struct.pack(f"<H{layout}", CHANNEL, *values)
        header = struct.pack("<HHBB", ident, len(payload), _DEVICE | _HAS_PAYLOAD, _HOST)
        with self.exchange():
            self.write_bytes(header + payload)
            self.clock.sleep(_PAUSE_S)

    def _request(
        self, ident: int, answer: int, layout: str, first: int = CHANNEL, second: int = 0
    ) -> tuple[Any, ...]:
        """Send a short frame, pass over other reports, and unpack the frame `answer`."""
        with self.exchange():
            self.write_bytes(short_frame(ident, first, second))
            read = self.adapter.read_exactly
            while (frame := read_frame(read, self.any_source)) and frame.ident != answer:
                self._reports.add(frame.ident)
                if frame.ident in (_FAULT, _DESCRIBED_FAULT):
                    self._complaint = frame.payload[4:].partition(b"\0")[0].decode("latin-1")
            if frame is None or len(frame.payload) != struct.calcsize(layout):
                raise self.unreadable(frame.payload if frame else "(a broken frame header)")
            return struct.unpack(layout, frame.payload)

    def _raise_complaint(self) -> None:
        """Raise the fault that the controller reported unasked, if there was one."""
        complaint, self._complaint = self._complaint, None
        if complaint is not None:
            raise PassingFault(
                f"{self.name} reports a fault ({complaint or 'no details'!a}). "
                "Check its cables and its power supply."
            )
