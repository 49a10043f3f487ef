"""Where the three libraries differ."""

import ctypes
from collections.abc import Mapping
from typing import ClassVar

from pydantic import Field

from labtomo.drivers.picoquant.harp import T2_MODE, Harp, HarpOptions
from labtomo.drivers.tags import t2_records

_INTERNAL_CLOCK = 0
_OVERFLOWED = (
    "overflowed, so tags were lost. Lower the count rate, unplug any laser clock from the sync "
    "input, or close programs that keep the computer busy."
)
_BROKEN = "reports a hardware error. Switch it off and on, and ask PicoQuant if it comes back."


class MultiHarp(Harp):
    """The MultiHarp 150 and 160, which trigger on an edge of either sign."""

    prefix, files = "MH", ("mhlib64.dll", "libmh150.so")
    record_type, buffer_records = t2_records.MULTIHARP, 1 << 20
    trigger_range_v = (-1.2, 1.2)
    bad_flags: ClassVar[Mapping[int, str]] = {0x02 | 0x40: _OVERFLOWED, 0x10: _BROKEN}

    def _initialise(self) -> int:
        self._library.call("Initialize", T2_MODE, _INTERNAL_CLOCK)
        return self._library.integer("GetNumOfInputChannels")

    def _set_level(self, channel: int, level_mv: int) -> None:
        rising = int(level_mv >= 0)
        if channel:
            self._library.call("SetInputEdgeTrg", channel - 1, level_mv, rising)
        else:
            self._library.call("SetSyncEdgeTrg", level_mv, rising)

    def _enable(self, channel: int, is_on: bool) -> None:
        super()._enable(channel, is_on)
        if not channel and self._library.has("SetSyncChannelEnable"):  # From version 3.1.
            self._library.call("SetSyncChannelEnable", int(is_on))

    def _read_fifo(self, buffer: "ctypes.Array[ctypes.c_uint]") -> int:
        return self._library.integer("ReadFiFo", buffer)


class HydraHarpOptions(HarpOptions):
    zero_cross_v: float = Field(default=0.01, ge=0, le=0.04)


class HydraHarp(Harp):
    """The HydraHarp 400. It takes only negative pulses, and the library wants their size."""

    options_model = HydraHarpOptions
    config: HydraHarpOptions
    prefix, files = "HH", ("hhlib64.dll", "libhh400.so")
    record_type, buffer_records = t2_records.HYDRAHARP_2, 1 << 17
    trigger_range_v = (-1.0, 0.0)
    bad_flags: ClassVar[Mapping[int, str]] = {0x02: _OVERFLOWED, 0x10: _BROKEN}

    def _initialise(self) -> int:
        self._library.call("Initialize", T2_MODE, _INTERNAL_CLOCK)
        self._library.call("Calibrate")
        return self._library.integer("GetNumOfInputChannels")

    def _set_level(self, channel: int, level_mv: int) -> None:
        zero_cross_mv = round(1000 * self.config.zero_cross_v)
        if channel:
            self._library.call("SetInputCFD", channel - 1, -level_mv, zero_cross_mv)
        else:
            self._library.call("SetSyncCFD", -level_mv, zero_cross_mv)


class PicoHarpOptions(HarpOptions):
    zero_cross_v: float = Field(default=0.01, ge=0, le=0.02)


class PicoHarp(Harp):
    """The PicoHarp 300, with the inputs 0 and 1 for negative pulses. Both are always on."""

    options_model = PicoHarpOptions
    config: PicoHarpOptions
    prefix, files = "PH", ("phlib64.dll", "libph300.so")
    record_type, buffer_records = t2_records.PICOHARP_300, 1 << 17
    trigger_range_v = (-0.8, 0.0)
    bad_flags: ClassVar[Mapping[int, str]] = {0x03: _OVERFLOWED, 0x100: _BROKEN}

    def _initialise(self) -> int:
        self._library.call("Initialize", T2_MODE)
        self._library.call("Calibrate")
        return 1

    def _set_level(self, channel: int, level_mv: int) -> None:
        zero_cross_mv = round(1000 * self.config.zero_cross_v)
        self._library.call("SetInputCFD", channel, -level_mv, zero_cross_mv)

    def _enable(self, channel: int, is_on: bool) -> None:
        pass
