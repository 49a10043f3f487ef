"""Serial ports and VISA resources behind one small interface, with reads that wait only briefly."""

import errno
import os
import re
import socket
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import pyvisa
import serial
from pymeasure.adapters import SerialAdapter, VISAAdapter
from pyvisa.constants import AccessModes, ControlFlow, StatusCode
from serial.tools.list_ports import comports

from labtomo.clock import Clock
from labtomo.errors import HardwareError, InputError

READ_SLICE_S = 0.05
PORT_ERRORS = (OSError, pyvisa.errors.Error)

_WRITE_TIMEOUT_S = 2.0
_MESSAGE_TIMEOUT_S = 10.0
_POLL_S = 0.004
_RECEIVE_BUFFER_BYTES = 1 << 22
_SOCKET_BLOCK_BYTES = 1 << 16
# pyserial's other schemes search for ports or write files, which a bench file must not cause.
_URL_SCHEMES = ("socket", "rfc2217", "sim")


@dataclass(frozen=True)
class Line:
    """How a device's serial line is set, always with 8 data bits, no parity and 1 stop bit."""

    baud_rate: int
    write_termination: str = ""
    read_termination: str = ""
    rtscts: bool = False
    xonxoff: bool = False


class Port(ABC):
    """An open port. Its methods raise one of `PORT_ERRORS` once it is lost."""

    adapter: SerialAdapter | VISAAdapter

    @abstractmethod
    def read_some(self) -> bytes:
        """What has arrived, after waiting at most `READ_SLICE_S` for a first byte."""

    def write(self, data: bytes) -> None:
        self.adapter.write_bytes(data)

    def close(self) -> None:
        self.adapter.close()


class _SerialPort(Port):
    def __init__(self, address: str, line: Line) -> None:
        self._serial = serial.serial_for_url(
            address,
            baudrate=line.baud_rate,
            rtscts=line.rtscts,
            xonxoff=line.xonxoff,
            timeout=READ_SLICE_S,
            write_timeout=None if address.startswith("rfc2217") else _WRITE_TIMEOUT_S,
            exclusive=True,
        )
        _enlarge_buffer(self._serial)
        self._is_socket = address.lower().startswith("socket://")
        self.adapter = SerialAdapter(self._serial)

    def read_some(self) -> bytes:
        first = bytes(self.adapter.read_bytes(max(1, self._serial.in_waiting)))
        if not (first and self._is_socket):
            return first
        # A socket tells only whether any byte is waiting, and not how many.
        self._serial.timeout = 0
        try:
            return first + bytes(self._serial.read(_SOCKET_BLOCK_BYTES))
        finally:
            self._serial.timeout = READ_SLICE_S


def _enlarge_buffer(port: serial.SerialBase) -> None:
    if hasattr(port, "set_buffer_size"):  # Windows keeps only 4 kB otherwise.
        port.set_buffer_size(_RECEIVE_BUFFER_BYTES)


class _SharedManagerAdapter(VISAAdapter):  # type: ignore[misc]
    def close(self) -> None:
        """Leave the resource manager open: closing it would close every other VISA port."""
        if hasattr(self, "connection"):
            self.connection.close()


class _VisaPort(Port):
    def __init__(self, address: str, line: Line, clock: Clock) -> None:
        self._clock = clock
        self._is_serial = address.upper().startswith("ASRL")
        flow = ControlFlow.xon_xoff if line.xonxoff else ControlFlow.none
        self.adapter = _SharedManagerAdapter(
            address,
            visa_library="@py" if "/" in address else "",  # Only PyVISA-py takes paths and URLs.
            access_mode=AccessModes.exclusive_lock,
            timeout=1000 * _WRITE_TIMEOUT_S,
            asrl={
                "baud_rate": line.baud_rate,
                "flow_control": ControlFlow.rts_cts if line.rtscts else flow,
            },
        )
        self._resource = self.adapter.connection
        self._is_usbtmc = bool(re.fullmatch(r"USB.*::INSTR", address, re.IGNORECASE))
        self._is_asked = False
        # PyVISA-py ignores the lock, and lets TCP hold a query back for 40 ms after a command.
        session = getattr(self._resource.visalib, "sessions", {}).get(self._resource.session)
        interface = getattr(session, "interface", None)
        self._read_block = self.adapter.read_bytes
        if isinstance(interface, serial.SerialBase):
            # PyVISA-py would fetch each byte with a call of its own.
            self._read_block = interface.read
            try:
                _enlarge_buffer(interface)
                interface.exclusive = True
            except OSError:
                self.close()
                raise
        elif isinstance(interface, socket.socket):
            interface.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def write(self, data: bytes) -> None:
        self._is_asked = b"?" in data
        super().write(data)

    def read_some(self) -> bytes:
        if self._is_usbtmc:
            return self._read_message()
        return self._read_buffered() if self._is_serial else self._read_one_byte()

    def _read_message(self) -> bytes:
        # A USBTMC read that times out aborts the reply, and one that nothing asked for is an error.
        if not self._is_asked:
            self._clock.sleep(READ_SLICE_S)
            return b""
        self._is_asked = False
        return self._read_within(_MESSAGE_TIMEOUT_S, self._resource.read_raw)

    def _read_buffered(self) -> bytes:
        for _ in range(round(READ_SLICE_S / _POLL_S)):
            if waiting := self._resource.bytes_in_buffer:
                return bytes(self._read_block(waiting))
            self._clock.sleep(_POLL_S)
        return b""

    def _read_one_byte(self) -> bytes:
        # A longer read that timed out would lose its first bytes, turning 45.0 into 5.0.
        return self._read_within(READ_SLICE_S, lambda: self.adapter.read_bytes(1))

    def _read_within(self, timeout_s: float, read: Callable[[], bytes]) -> bytes:
        self._resource.timeout = 1000 * timeout_s
        try:
            return bytes(read())
        except pyvisa.errors.VisaIOError as error:
            if error.error_code != StatusCode.error_timeout:
                raise
            return b""
        finally:
            self._resource.timeout = 1000 * _WRITE_TIMEOUT_S


def is_visa(address: str) -> bool:
    return "::" in address and not re.match(r"\w+://\[", address)


def reads_in_blocks(address: str) -> bool:
    """Whether this kind of port can take a stream of megabytes a second."""
    if is_visa(address):
        return bool(re.match(r"ASRL(?!socket:|rfc2217:)", address, re.IGNORECASE))
    return not address.lower().startswith("rfc2217:")


def is_serial_number(address: str) -> bool:
    """Whether `address` is the eight digits by which Kinesis knows a cube."""
    return bool(re.fullmatch("[0-9]{8}", address))


def check_address(address: str, name: str) -> None:
    """Raise `InputError` unless `address` looks like a serial port or a VISA resource."""
    examples = "such as 'COM3', '/dev/ttyUSB0', 'socket://host:4001' or 'GPIB0::1::INSTR'"
    if not address.strip():
        raise InputError(f"{name} needs an address, {examples}.")
    scheme = re.match(r"(?:ASRL)?(\w+)://", address, re.IGNORECASE)
    if not address.isprintable() or (scheme and scheme[1].lower() not in _URL_SCHEMES):
        raise InputError(f"{name}: {address!r} is not a port. Give an address {examples}.")


def port_key(address: str) -> str:
    """One spelling for all the names of a port, such as `com3` and `ASRL3::INSTR`."""
    if visa_serial := re.fullmatch(r"ASRL(.+)::INSTR", address, re.IGNORECASE):
        address = f"COM{visa_serial[1]}" if visa_serial[1].isdigit() else visa_serial[1]
    if address.startswith("/"):
        return os.path.realpath(address)
    return address.removeprefix("\\\\.\\").upper()


def open_port(address: str, line: Line, clock: Clock, name: str) -> Port:
    """Open `address` for this process alone, or raise a `HardwareError` that gives the remedy."""
    port = _port_of_cube(address, name) if is_serial_number(address) else address
    try:
        return _VisaPort(port, line, clock) if is_visa(port) else _SerialPort(port, line)
    except Exception as error:  # PyVISA-py raises plain `Exception` for an unreachable host.
        raise HardwareError(f"{name}: cannot open {address}. {_remedy(error)}") from error


def _port_of_cube(serial_number: str, name: str) -> str:
    """From the system's list of USB descriptors, which opens no port."""
    # FTDI's Windows driver adds the letter of the chip's channel.
    numbers = {port.device: (port.serial_number or "").removesuffix("A") for port in comports()}
    if found := [device for device, number in numbers.items() if number == serial_number]:
        return str(found[0])
    others = ", ".join(sorted(filter(is_serial_number, numbers.values()))) or "none"
    raise HardwareError(
        f"{name}: no port has the serial number {serial_number} (there are: {others}). Check the "
        "cable and the power. On Windows, switch on the virtual COM port (Load VCP) in the "
        "properties of the cube's USB device, and plug it in again."
    )


def _remedy(error: Exception) -> str:
    text = " ".join(str(error).split())
    number = getattr(error, "errno", None)
    # Windows reports a port in use as "Access is denied", which pyserial passes on as text.
    if number in (errno.EBUSY, errno.EAGAIN) or re.search(
        "PermissionError|RSRC_BUSY|RSRC_LOCKED", text
    ):
        return "It is in use. Close the vendor's program or the other labtomo that holds it."
    if number == errno.EACCES:
        return "Permission is denied. Join the group that owns the port (often dialout)."
    if number == errno.ENOENT or re.search("FileNotFoundError|RSRC_NFOUND", text):
        return f"There is no such port. Check the cable and the power. {_ports_present()}"
    return f"Check the address, the cable and the power. The system said: {text}"


def _ports_present() -> str:
    """From the system's list, which opens no port."""
    names = [
        port.device if port.description == "n/a" else f"{port.device} ({port.description})"
        for port in sorted(comports())
    ]
    if not names:
        return "This computer shows no serial port at all."
    return f"This computer's serial ports are {', '.join(names)}."
