"""One device behind PicoQuant's C library, whose functions return 0 or a negative code."""

import ctypes
import sys
from collections.abc import Sequence
from typing import Any

from labtomo.drivers.counting import simulated_library
from labtomo.drivers.roles import PassingFault
from labtomo.errors import HardwareError, InputError

_DEVICE_INDICES = range(8)
_NO_DEVICE, _BUSY, _LOCKED = -1, -2, -11
# Several signatures changed at this version.
_OLDEST_VERSION = 3
# The longest text that the functions used here write has 40 characters.
_TEXT_BYTES = 256


def text_buffer() -> "ctypes.Array[ctypes.c_char]":
    return ctypes.create_string_buffer(_TEXT_BYTES)


def text_of(buffer: "ctypes.Array[ctypes.c_char]") -> str:
    return buffer.value.decode("ascii", "replace").strip()


class Library:
    """`files` names the library on Windows and on Linux. `name` starts every message."""

    def __init__(self, name: str, address: str, prefix: str, files: Sequence[str]) -> None:
        self._name, self._address, self._prefix = name, address, prefix
        self._index: int | None = None
        self._is_simulated = address.startswith("sim://")
        self._functions = simulated_library(name, address) or self._load(files)
        buffer = text_buffer()
        self._function("GetLibraryVersion")(buffer)
        self.version = text_of(buffer)
        major = self.version.partition(".")[0]
        if not (major.isdigit() and int(major) >= _OLDEST_VERSION):
            raise InputError(
                f"{name}: PicoQuant's {prefix}Lib has the version {self.version!r}. Install "
                f"version {_OLDEST_VERSION}.0 or later."
            )

    def open(self) -> str:
        """Open the device whose serial number is the address, and return that number.

        The library tells a serial number only on opening, so others are opened and closed again.
        """
        others = []
        for index in _DEVICE_INDICES:
            buffer = text_buffer()
            code = self._function("OpenDevice")(index, buffer)
            if code == 0 and (self._is_simulated or text_of(buffer) == self._address):
                self._index = index
                return text_of(buffer)
            if code == 0:
                self._function("CloseDevice")(index)
                others.append(f"the serial number {text_of(buffer)}")
            elif code == _BUSY:
                others.append("a device that another program holds")
            elif code == _LOCKED:
                others.append("a device without PicoQuant's licence for the library")
            elif code != _NO_DEVICE:
                others.append(f"a device that fails with {self._explain(code)}")
        raise HardwareError(
            f"{self._name}: cannot open {self._address}. The library finds "
            f"{' and '.join(others) or 'no device'}. Check the cable, the power and the serial "
            "number, and close PicoQuant's own program."
        )

    def close(self) -> None:
        index, self._index = self._index, None
        if index is not None:
            self._function("CloseDevice")(index)

    @property
    def is_open(self) -> bool:
        return self._index is not None

    def has(self, function: str) -> bool:
        return hasattr(self._functions, f"{self._prefix}_{function}")

    def call(self, function: str, *arguments: object) -> None:
        """Call with the device's index first. A failure closes it, for a fresh start."""
        if self._index is None:
            raise PassingFault(f"{self._name}: {self._address} is not open. Connect first.")
        if (code := self._function(function)(self._index, *arguments)) < 0:
            self.close()
            raise PassingFault(
                f"{self._name}: {self._prefix}_{function} failed with {self._explain(code)}. "
                f"Check the cable and the power of {self._address}."
            )

    def integer(self, function: str, *arguments: object) -> int:
        """What the function writes to its last argument, an `int*`."""
        value = ctypes.c_int()
        self.call(function, *arguments, ctypes.byref(value))
        return value.value

    def _function(self, function: str) -> Any:
        return getattr(self._functions, f"{self._prefix}_{function}")

    def _explain(self, code: int) -> str:
        buffer = text_buffer()
        self._function("GetErrorString")(buffer, code)
        return f"error {code} ({text_of(buffer)})"

    def _load(self, files: Sequence[str]) -> Any:
        file = files[sys.platform != "win32"]
        try:
            return ctypes.CDLL(file)
        except OSError as error:
            raise InputError(
                f"{self._name} needs PicoQuant's library {file}, which cannot be loaded ({error}). "
                f"Install the 64-bit {self._prefix}Lib that comes with the device."
            ) from error
