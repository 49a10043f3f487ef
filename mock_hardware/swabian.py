"""A stand-in for Swabian Instruments' `TimeTagger` module, with the vendor's names."""

import sys
from dataclasses import dataclass
from math import inf
from types import ModuleType

import numpy as np
from numpy.typing import NDArray

from labtomo.clock import Clock
from labtomo.mock_hardware.counter import CounterEmulator
from labtomo.mock_hardware.light import Light, Recording

_INPUTS = range(1, 9)
_CHANNEL_UNUSED = -134217728
_ERROR, _OVERFLOW_BEGIN, _OVERFLOW_END, _MISSED_EVENTS = 1, 2, 3, 4
_TRIGGER_RANGE_V = (-2.5, 2.5)
_TRIGGER_STEP_V = 5 / 4096
_BLOCK_LATENCY_MS = 20


class SwabianEmulator(CounterEmulator):
    """A Time Tagger 20. Its module is in `sys.modules` under `address` until it is closed.

    Each delivery of tags counts as a reply. `garbled` adds an error event, `truncated` is an
    overflow, and a disconnected device makes every call raise. With an `access` of `control` or
    `listen` it is a server, and its address ends in a port. No socket is opened.
    """

    def __init__(self, clock: Clock, light: Light, access: str = "") -> None:
        super().__init__(clock, light)
        self.access = access
        if access:
            self._move_to(f"{self.address}:41101")
        #: What a server keeps from one client to the next.
        self.trigger_v = dict.fromkeys(_INPUTS, 0.5)
        self.exposed, self.dividers = list(_INPUTS), dict[int, int]()
        self.filtered: list[int] = []
        self.test_signals: list[int] = []
        self.module = ModuleType(self.address)
        vars(self.module).update(
            createTimeTagger=self.createTimeTagger,
            createTimeTaggerNetwork=self.createTimeTaggerNetwork,
            getTimeTaggerServerInfo=self.getTimeTaggerServerInfo,
            freeTimeTagger=self.freeTimeTagger,
            TimeTagStream=TimeTagStream,
            CHANNEL_UNUSED=_CHANNEL_UNUSED,
        )
        sys.modules[self.address] = self.module

    def close(self) -> None:
        super().close()
        sys.modules.pop(self.address, None)

    def receive(self, data: bytes) -> None:
        """The device has no serial line."""

    def createTimeTagger(self, serial: str = "") -> "TimeTagger":
        if self.access or serial not in ("", self.address):
            raise RuntimeError("No free Time Tagger with that serial number was found.")
        self._claim()
        return TimeTagger(self)

    def createTimeTaggerNetwork(self, address: str) -> "TimeTaggerNetwork":
        self.getTimeTaggerServerInfo(address)
        self._claim()
        return TimeTaggerNetwork(self)

    def getTimeTaggerServerInfo(self, address: str) -> dict[str, list[int]]:
        if not self.access or address != self.address:
            raise RuntimeError("The connection was refused.")
        return {"exposed channels": self.exposed}

    def _claim(self) -> None:
        if self.in_use or self.is_unplugged():
            raise RuntimeError("No free Time Tagger was found.")
        if (fault := self._strike(disconnect=False)) and fault.kind == "silence":
            raise RuntimeError("The Time Tagger does not respond.")
        self.in_use = True

    def freeTimeTagger(self, tagger: "TimeTagger") -> None:
        if not isinstance(tagger, TimeTagger):
            raise TypeError("That is not a Time Tagger.")
        if not tagger._is_freed:
            tagger._is_freed, self.in_use = True, False


class TimeTagger:
    def __init__(self, emulator: SwabianEmulator) -> None:
        self._emulator = emulator
        self._is_freed = self._is_lost = False
        self._overflows = 0
        #: How old the tags are that reach the host.
        self._lag_s = 0.0

    def getModel(self) -> str:
        self._device()
        return "Time Tagger 20"

    def getSerial(self) -> str:
        self._device()
        return "1900000SIM"

    def getFirmwareVersion(self) -> str:
        self._device()
        return "emulator"

    def getChannelList(self) -> tuple[int, ...]:
        return (*_INPUTS, *(-channel for channel in _INPUTS))

    def getInvertedChannel(self, channel: int) -> int:
        return -channel if abs(channel) in _INPUTS else _CHANNEL_UNUSED

    def getTriggerLevelRange(self, channel: int) -> tuple[float, float]:
        return _TRIGGER_RANGE_V

    def setTriggerLevel(self, channel: int, voltage: float) -> None:
        self._device()
        if abs(channel) not in _INPUTS:
            raise ValueError(f"There is no channel {channel}.")
        steps = round(float(np.clip(voltage, *_TRIGGER_RANGE_V)) / _TRIGGER_STEP_V)
        self._emulator.trigger_v[abs(channel)] = steps * _TRIGGER_STEP_V

    def getTriggerLevel(self, channel: int) -> float:
        return self._device().trigger_v[abs(channel)]

    def getOverflowsAndClear(self) -> int:
        self._device()
        overflows, self._overflows = self._overflows, 0
        return overflows

    def sync(self, timeout: int = -1) -> bool:
        self._device().clock.sleep(0.002)
        return True

    def _device(self) -> SwabianEmulator:
        self._emulator.bytes_waiting()  # Lets scheduled faults begin.
        self._is_lost = self._is_lost or self._emulator.is_unplugged()
        if self._is_freed or self._is_lost:
            raise RuntimeError("The Time Tagger is not connected.")
        return self._emulator


class TimeTaggerNetwork(TimeTagger):
    """A client. One that only listens can neither change settings nor flush the device."""

    def __init__(self, emulator: SwabianEmulator) -> None:
        super().__init__(emulator)
        self._lag_s = _BLOCK_LATENCY_MS / 1000 if emulator.access == "listen" else 0.0

    def isConnected(self) -> bool:
        return not (self._is_freed or self._is_lost)

    def setTriggerLevel(self, channel: int, voltage: float) -> None:
        if self._device().access == "listen":
            raise RuntimeError("The server's access mode does not allow this.")
        super().setTriggerLevel(channel, voltage)

    def getOverflowsAndClear(self) -> int:
        """The server's own count, which lacks the losses on the network."""
        return 0

    def getOverflowsAndClearClient(self) -> int:
        return super().getOverflowsAndClear()

    def getStreamBlockSizeLatency(self) -> int:
        return _BLOCK_LATENCY_MS

    def getConditionalFilterFiltered(self) -> list[int]:
        return self._device().filtered

    def getEventDivider(self, channel: int) -> int:
        return self._device().dividers.get(channel, 1)

    def getTestSignal(self, channel: int) -> bool:
        return channel in self._device().test_signals


@dataclass(frozen=True)
class TimeTagStreamBuffer:
    size: int
    hasOverflows: bool
    _times: NDArray[np.int64]
    _channels: NDArray[np.int32]
    _types: NDArray[np.uint8]

    def getTimestamps(self) -> NDArray[np.int64]:
        return self._times

    def getChannels(self) -> NDArray[np.int32]:
        return self._channels

    def getEventTypes(self) -> NDArray[np.uint8]:
        return self._types


class TimeTagStream:
    """Runs from construction. A full buffer drops further tags without a sign, as the real one."""

    _start: float
    _end: float
    _read_until: float
    _held_until: float
    _recording: Recording
    _overflows: bool

    def __init__(self, tagger: TimeTagger, n_max_events: int, channels: list[int]) -> None:
        self._tagger, self._capacity = tagger, n_max_events
        # Both edges of a pulse count as the same click here.
        self._names = np.zeros(32, np.int32)
        self._names[np.abs(channels)] = channels
        self._begin(inf, overflows=False)

    def startFor(self, capture_duration: int, clear: bool = True) -> None:
        if not clear:
            raise NotImplementedError("The emulator always clears.")
        self._begin(capture_duration / 1e12, self._tagger._device()._begin_gate())

    def stop(self) -> None:
        self._end = min(self._end, self._tagger._device().clock.now())

    def isRunning(self) -> bool:
        return self._tagger._device().clock.now() < max(self._end, self._held_until)

    def getCaptureDuration(self) -> int:
        return round((min(self._end, self._tagger._device().clock.now()) - self._start) * 1e12)

    def getData(self) -> TimeTagStreamBuffer:
        device = self._tagger._device()
        now = device.clock.now()
        kind = ""
        if now >= self._held_until and self._read_until < self._end:
            # After a delay the tags come, whatever other faults are waiting.
            was_held, self._held_until = self._held_until > -inf, -inf
            if not was_held and (fault := device._strike(disconnect=False)):
                kind = fault.kind
                if kind in ("silence", "late"):
                    self._held_until = inf if kind == "silence" else now + fault.delay_s
        until = self._read_until if now < self._held_until else min(now, self._end)
        lag_s = self._tagger._lag_s
        times, inputs = self._recording.until(until - lag_s)
        if until > self._read_until:
            device._note_counted(self._read_until - lag_s, until - lag_s)
        self._read_until = until
        channels = self._names[inputs]
        times, channels = times[channels != 0] + round(self._start * 1e12), channels[channels != 0]
        types = np.zeros(len(times), np.uint8)
        overflows, self._overflows = self._overflows or kind == "truncated", False
        marks = [_OVERFLOW_BEGIN, _MISSED_EVENTS, _OVERFLOW_END] if overflows else []
        marks += [_ERROR] if kind in ("garbled", "bit-flip") else []
        if marks:
            kept = len(times) // 2
            times = np.append(times[:kept], [round(until * 1e12)] * len(marks))
            channels = np.append(channels[:kept], np.full(len(marks), self._names.max()))
            types = np.append(types[:kept], np.array(marks, np.uint8))
        self._tagger._overflows += overflows
        size = min(len(times), self._capacity)
        return TimeTagStreamBuffer(size, overflows, times[:size], channels[:size], types[:size])

    def _begin(self, duration_s: float, overflows: bool) -> None:
        device = self._tagger._device()
        self._start = self._read_until = device.clock.now()
        self._end = self._start + duration_s
        self._recording = Recording(device.light, self._start - self._tagger._lag_s)
        self._overflows = overflows
        self._held_until = -inf
