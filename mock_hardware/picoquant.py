"""Stand-ins for PicoQuant's libraries. Their functions are C function pointers, as a DLL's are."""

import ctypes
import sys
from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from types import ModuleType
from typing import Any

import numpy as np

from labtomo.clock import Clock
from labtomo.mock_hardware.counter import CounterEmulator
from labtomo.mock_hardware.light import Light
from labtomo.mock_hardware.t2_gate import T2Gate

_NO_DEVICE, _BUSY, _NOT_OPEN, _RUNNING, _BAD_ARGUMENT, _WRONG_MODE = -1, -2, -10, -16, -17, -18
_NOT_INITIALISED, _NOT_CALIBRATED, _USB_FAILED = -22, -23, -37
_FIFO_FULL, _COUNTS_DROPPED = 0x02, 0x40
_TRANSFER_S = 0.05
# The last records come this long after the time is up.
_HELD_BACK_S = 0.018

# The arguments of each function: int, char*, int*, double* and unsigned*.
_TYPES: dict[str, Any] = {
    "i": ctypes.c_int,
    "s": ctypes.POINTER(ctypes.c_char),
    "I": ctypes.POINTER(ctypes.c_int),
    "D": ctypes.POINTER(ctypes.c_double),
    "U": ctypes.POINTER(ctypes.c_uint),
}
_COMMON = {
    "GetLibraryVersion": "s", "GetErrorString": "si", "OpenDevice": "is", "CloseDevice": "i",
    "GetHardwareInfo": "isss", "GetBaseResolution": "iDI", "SetSyncDiv": "ii", "StartMeas": "ii",
    "StopMeas": "i", "CTCStatus": "iI", "GetFlags": "iI", "GetElapsedMeasTime": "iD",
}  # fmt: skip
_MANY_INPUTS = {"Initialize": "iii", "GetNumOfInputChannels": "iI", "SetInputChannelEnable": "iii"}
_DISCRIMINATORS = {"Calibrate": "i", "SetInputCFD": "iiii", "ReadFiFo": "iUiI"}
_EDGES = {"SetSyncEdgeTrg": "iii", "SetInputEdgeTrg": "iiii", "SetSyncChannelEnable": "ii"}


@dataclass(frozen=True)
class _Model:
    prefix: str
    name: str
    tick_ps: int
    inputs: int
    most_level_mv: int
    functions: dict[str, str]


MODELS = {
    "multiharp": _Model(
        "MH", "MultiHarp 150", 80, 8, 1200, _COMMON | _MANY_INPUTS | _EDGES | {"ReadFiFo": "iUI"}
    ),
    "hydraharp": _Model(
        "HH",
        "HydraHarp 400",
        1,
        8,
        1000,
        _COMMON | _MANY_INPUTS | _DISCRIMINATORS | {"SetSyncCFD": "iii"},
    ),
    "picoharp": _Model(
        "PH", "PicoHarp 300", 4, 1, 800, _COMMON | _DISCRIMINATORS | {"Initialize": "ii"}
    ),
}


class _Refused(Exception):
    """The call returns the error code in `args`."""


class PicoQuantEmulator(CounterEmulator):
    """One device at `index`, whose `library` is in `sys.modules` under `address` until closed.

    Channel 0 is the sync input. An input is blind until its level has been set for a negative
    pulse. Each transfer of records counts as a reply: `late` holds it, `truncated` loses records
    and sets a flag, and the other faults are USB errors.
    """

    def __init__(self, clock: Clock, light: Light, model: str = "multiharp") -> None:
        super().__init__(clock, light)
        self.model = MODELS[model]
        self.index, self.serial, self.version = 0, "1040001", "3.1"
        #: The serial numbers of other devices, by index, and those of them that are open.
        self.neighbours: dict[int, str] = {}
        self.open_neighbours: set[int] = set()
        self.library = ModuleType(self.address)
        self._escaped: BaseException | None = None
        for name, arguments in self.model.functions.items():
            function = ctypes.CFUNCTYPE(ctypes.c_int, *(_TYPES[letter] for letter in arguments))
            pointer = function(self._guarded(name))
            pointer.errcheck = self._raise_escaped
            setattr(self.library, f"{self.model.prefix}_{name}", pointer)
        sys.modules[self.address] = self.library
        self._is_lost = False
        self._reset(mode=None)

    def close(self) -> None:
        super().close()
        sys.modules.pop(self.address, None)

    def receive(self, data: bytes) -> None:
        """The device has no serial line."""

    def _reset(self, mode: int | None) -> None:
        self._mode, self._flags = mode, 0
        self._is_calibrated = "Calibrate" not in self.model.functions
        #: The signed trigger level of each input that has been given one.
        self.levels_mv: dict[int, int] = {}
        self.rising: dict[int, bool] = {}
        self.disabled: set[int] = set()
        self._gate: T2Gate | None = None

    def _guarded(self, name: str) -> Callable[..., int]:
        def call(*arguments: Any) -> int:
            try:
                if name not in ("GetLibraryVersion", "GetErrorString", "OpenDevice", "CloseDevice"):
                    self._require_ready(name, arguments[0])
                    arguments = arguments[1:]
                getattr(self, name)(*arguments)
            except _Refused as refusal:
                return int(refusal.args[0])
            except BaseException as error:  # ctypes would print it, and report success.
                self._escaped = error
            return 0

        return call

    def _raise_escaped(self, code: Any, *_: object) -> Any:
        error, self._escaped = self._escaped, None
        if error:
            raise error
        return code

    def _require_ready(self, name: str, index: int) -> None:
        _require(index == self.index and self.in_use, _NOT_OPEN)
        self.bytes_waiting()  # Lets scheduled faults begin.
        self._is_lost = self._is_lost or self.is_unplugged()
        _require(not self._is_lost, _USB_FAILED)
        _require(self._mode is not None or name == "Initialize", _NOT_INITIALISED)

    def GetLibraryVersion(self, text: Any) -> None:
        _write(text, self.version)

    def GetErrorString(self, text: Any, code: int) -> None:
        _write(text, {_USB_FAILED: "USB_BULKRD_FAIL"}.get(code, "ERROR"))

    def OpenDevice(self, index: int, serial: Any) -> None:
        if index in self.neighbours:
            self.open_neighbours.add(index)
            _write(serial, self.neighbours[index])
            return
        _require(index == self.index and not self.is_unplugged(), _NO_DEVICE)
        _require(not self.in_use, _BUSY)
        fault = self._strike(disconnect=False)
        _require(not fault or fault.kind != "silence", _USB_FAILED)
        self.in_use, self._is_lost = True, False
        self._reset(mode=None)
        _write(serial, self.serial)

    def CloseDevice(self, index: int) -> None:
        self.open_neighbours.discard(index)
        if index == self.index:
            self.in_use = False

    def Initialize(self, mode: int, reference: int = 0) -> None:
        _require(mode in (0, 2, 3) and reference == 0, _BAD_ARGUMENT)
        self._reset(mode)

    def Calibrate(self) -> None:
        self._is_calibrated = True

    def GetHardwareInfo(self, model: Any, part: Any, version: Any) -> None:
        for text, value in ((model, self.model.name), (part, "930000"), (version, "2.0")):
            _write(text, value)

    def GetBaseResolution(self, tick_ps: Any, binnings: Any) -> None:
        tick_ps[0], binnings[0] = self.model.tick_ps, 8

    def GetNumOfInputChannels(self, inputs: Any) -> None:
        inputs[0] = self.model.inputs

    def SetSyncDiv(self, divider: int) -> None:
        _require(divider == 1, _BAD_ARGUMENT)

    def SetSyncChannelEnable(self, is_on: int) -> None:
        self.disabled = self.disabled - {0} if is_on else self.disabled | {0}

    def SetInputChannelEnable(self, channel: int, is_on: int) -> None:
        named = {self._input(channel)}
        self.disabled = self.disabled - named if is_on else self.disabled | named

    def SetSyncEdgeTrg(self, level_mv: int, rising: int) -> None:
        self._set_edge(0, level_mv, rising)

    def SetInputEdgeTrg(self, channel: int, level_mv: int, rising: int) -> None:
        self._set_edge(self._input(channel), level_mv, rising)

    def SetSyncCFD(self, level_mv: int, zero_cross_mv: int) -> None:
        self._set_discriminator(0, level_mv, zero_cross_mv)

    def SetInputCFD(self, channel: int, level_mv: int, zero_cross_mv: int) -> None:
        self._set_discriminator(self._input(channel), level_mv, zero_cross_mv)

    def StartMeas(self, gate_ms: int) -> None:
        _require(1 <= gate_ms <= 360_000_000, _BAD_ARGUMENT)
        _require(self._mode == 2, _WRONG_MODE)
        _require(self._is_calibrated, _NOT_CALIBRATED)
        _require(self._gate is None or self._gate.is_stopped, _RUNNING)
        now = self.clock.now()
        self._gate = T2Gate(self.light, now, now + gate_ms / 1000, self._begin_gate())

    def StopMeas(self) -> None:
        if self._gate:
            self._gate.end, self._gate.is_stopped = min(self._gate.end, self.clock.now()), True

    def CTCStatus(self, is_over: Any) -> None:
        is_over[0] = not self._gate or self.clock.now() >= self._gate.end

    def GetFlags(self, flags: Any) -> None:
        flags[0] = self._flags

    def GetElapsedMeasTime(self, elapsed_ms: Any) -> None:
        gate = self._gate
        elapsed_ms[0] = 1000 * (min(self.clock.now(), gate.end) - gate.start) if gate else 0

    def ReadFiFo(self, buffer: Any, *rest: Any) -> None:
        *sizes, found = rest
        (most,) = sizes or [1 << 20]
        _require(not sizes or (0 < most <= 1 << 17 and most % 512 == 0), _BAD_ARGUMENT)
        found[0] = 0
        if gate := self._gate:
            self._transfer(gate)
            records, gate.fifo = gate.fifo[:most], gate.fifo[most:]
            ctypes.memmove(buffer, records.ctypes.data, records.nbytes)
            found[0] = len(records)

    def _input(self, channel: int) -> int:
        """Only the PicoHarp counts its sync among the inputs."""
        number = channel + (self.model.prefix != "PH")
        _require(channel >= 0 and number <= self.model.inputs, _BAD_ARGUMENT)
        return number

    def _set_edge(self, number: int, level_mv: int, rising: int) -> None:
        _require(abs(level_mv) <= self.model.most_level_mv and rising in (0, 1), _BAD_ARGUMENT)
        self.levels_mv[number], self.rising[number] = level_mv, bool(rising)

    def _set_discriminator(self, number: int, level_mv: int, zero_cross_mv: int) -> None:
        _require(level_mv >= 0 and 0 <= zero_cross_mv <= 40, _BAD_ARGUMENT)
        self._set_edge(number, -level_mv, 0)

    def _transfer(self, gate: T2Gate) -> None:
        """Move the records that are due from the device to the host."""
        now = self.clock.now()
        until = gate.end if now >= gate.end + _HELD_BACK_S else min(now, gate.end - _HELD_BACK_S)
        is_due = until >= min(gate.sent_until + _TRANSFER_S, gate.end) and until > gate.sent_until
        if not is_due or now < gate.held_until:
            return
        was_held, gate.held_until = gate.held_until > -inf, -inf
        fault = None if was_held else self._strike(disconnect=False)
        if fault and fault.kind == "late":
            gate.held_until = now + fault.delay_s
            return
        _require(not fault or fault.kind == "truncated", _USB_FAILED)
        times, channels = gate.recording.until(until)
        self._note_counted(gate.sent_until, until)
        gate.sent_until = until
        seeing = [k for k, level in self.levels_mv.items() if level < 0 and k not in self.disabled]
        seen = np.isin(channels, seeing)
        ticks = times[seen] // self.model.tick_ps
        records = gate.encode(ticks, channels[seen], is_picoharp=self.model.prefix == "PH")
        if fault or gate.overflows:
            records = records[: len(records) // 2]
            self._flags |= _COUNTS_DROPPED if fault and self.model.prefix == "MH" else _FIFO_FULL
        gate.fifo = np.append(gate.fifo, records)


def _require(condition: bool, code: int) -> None:
    if not condition:
        raise _Refused(code)


def _write(pointer: Any, text: str) -> None:
    ctypes.memmove(pointer, text.encode() + b"\0", len(text) + 1)
