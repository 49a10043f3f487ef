"""The pyserial handler for `sim://` addresses. pyserial finds it by this file's name."""

import errno
from math import inf
from typing import Any

from serial import PortNotOpenError, SerialBase, SerialException

from labtomo.mock_hardware.emulator import Emulator, find_emulator

_LONGEST_SLEEP_S = 0.05


class Serial(SerialBase):  # type: ignore[misc]
    """A port to an emulator. A blocked read sleeps on the emulator's clock until a reply is due."""

    is_open: bool
    _emulator: Emulator
    _broken = False

    def open(self) -> None:
        emulator = find_emulator("sim://" + self.port.partition("://")[2])
        if emulator is None or emulator.is_unplugged():
            raise SerialException(errno.ENOENT, f"could not open port {self.port}")
        if emulator.in_use:
            raise SerialException(errno.EBUSY, f"port {self.port} is in use")
        emulator.in_use = True
        self._emulator = emulator
        self._broken = False
        self.is_open = True

    def close(self) -> None:
        if self.is_open:
            self.is_open = False
            self._emulator.in_use = False

    @property
    def in_waiting(self) -> int:
        return self._device().bytes_waiting()

    def read(self, size: int = 1) -> bytes:
        device = self._device()
        deadline = device.clock.now() + (inf if self.timeout is None else self.timeout)
        data = device.host_reads(size)
        while len(data) < size and (now := device.clock.now()) < deadline:
            device.clock.sleep(min(deadline, device.next_event(), now + _LONGEST_SLEEP_S) - now)
            data += device.host_reads(size - len(data))
        return data

    def write(self, data: bytes) -> int:
        device = self._device()
        if device.baud_rate in (None, self.baudrate):
            device.host_writes(bytes(data))
        return len(data)

    def reset_input_buffer(self) -> None:
        self._device().host_reads(self.in_waiting)

    def _device(self) -> Emulator:
        if not self.is_open:
            raise PortNotOpenError
        self._broken = self._broken or self._emulator.is_unplugged()
        if self._broken:
            raise SerialException("the device was disconnected")
        return self._emulator

    def _nothing_to_do(self, *arguments: Any) -> None:
        """Written bytes arrive at once, and there are no control lines."""

    flush = reset_output_buffer = _reconfigure_port = _nothing_to_do
    _update_rts_state = _update_dtr_state = _update_break_state = _nothing_to_do
