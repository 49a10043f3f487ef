"""What PicoQuant's devices share: connecting, and a gate of T2 records."""

import ctypes
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from labtomo.drivers.base import Options, Site
from labtomo.drivers.counting import CounterDriver, TriggerLevels
from labtomo.drivers.picoquant.library import Library, text_buffer, text_of
from labtomo.drivers.roles import CountingRule, Gate, Identity, PassingFault, TagSink
from labtomo.drivers.tags import TagCounter
from labtomo.drivers.tags.silences import SLACK_PS, Silences
from labtomo.drivers.tags.t2_records import T2Decoder
from labtomo.errors import HardwareError, InputError

T2_MODE = 2

_SETTLE_S = 0.4
_POLL_S = 0.005
# Records still come after the time is up: the vendor's own program looks six more times.
_LAST_POLLS = 6
_TIMEOUT_S = 2.0
# Light that blinks or is chopped may be off at the end, but hardly this much longer than before.
_LONGEST_LAST_SILENCE = 4


class HarpOptions(Options):
    #: One level for every input, or a table by channel. Below zero the falling edge counts.
    trigger_v: TriggerLevels = -0.05


class Harp(CounterDriver):
    """The address is the serial number. Channel 0 is the sync input."""

    options_model = HarpOptions
    config: HarpOptions
    gives_tags = True

    prefix: ClassVar[str]
    #: The library's file on Windows and on Linux.
    files: ClassVar[tuple[str, str]]
    record_type: ClassVar[int]
    buffer_records: ClassVar[int]
    trigger_range_v: ClassVar[tuple[float, float]]
    #: The status bits that spoil a gate, each with its cause and remedy.
    bad_flags: ClassVar[Mapping[int, str]]

    def __init__(self, site: Site, config: HarpOptions) -> None:
        super().__init__(site, config)
        if not self.address.strip():
            raise InputError(f"{self.name} needs the device's serial number as its address.")
        self._loaded: Library | None = None
        self._identity = Identity("")
        self._inputs = range(0)
        self._is_initialised = False
        #: The channels that are switched on, with their levels set.
        self._counting: tuple[int, ...] | None = None

    @abstractmethod
    def _initialise(self) -> int:
        """Enter T2 mode with the internal clock. Returns the number of inputs besides the sync."""

    @abstractmethod
    def _set_level(self, channel: int, level_mv: int) -> None:
        """Make a channel count the pulses that pass a signed level."""

    def _enable(self, channel: int, is_on: bool) -> None:
        """Switch a channel on or off, if the device can."""
        if channel:
            self._library.call("SetInputChannelEnable", channel - 1, int(is_on))

    def _read_fifo(self, buffer: "ctypes.Array[ctypes.c_uint]") -> int:
        return self._library.integer("ReadFiFo", buffer, len(buffer))

    @property
    def _library(self) -> Library:
        if self._loaded is None:
            self._loaded = Library(self.name, self.address, self.prefix, self.files)
        return self._loaded

    def connect(self) -> Identity:
        library = self._library
        # Initialising takes seconds, and a device that still answers keeps its state.
        with suppress(PassingFault):
            if self._is_initialised:
                library.call("StopMeas")
                return self._identity
        self.close()
        serial = library.open()
        self._inputs = range(self._initialise() + 1)
        model, part, firmware = text_buffer(), text_buffer(), text_buffer()
        library.call("GetHardwareInfo", model, part, firmware)
        tick_ps = ctypes.c_double()
        library.integer("GetBaseResolution", ctypes.byref(tick_ps))
        if tick_ps.value < 1 or not tick_ps.value.is_integer():
            raise HardwareError(
                f"{self.name}: the device has a tick of {tick_ps.value:g} ps, not whole "
                "picoseconds. Check that the driver matches the device."
            )
        self.tick_ps = int(tick_ps.value)
        self._identity = Identity(text_of(model), serial, text_of(firmware))
        self._is_initialised = True
        return self._identity

    def close(self) -> None:
        self._is_initialised, self._counting = False, None
        if self._loaded:
            self._loaded.close()

    def settings(self) -> dict[str, str | float]:
        return {"library": self._library.version, "tick_ps": self.tick_ps}

    def configure(self, rule: CountingRule) -> float:
        self._set_up(rule)
        width_ps = self._prepare_tag_counting(rule)
        self._rule = rule
        return float(width_ps)

    def count(self, duration_s: float, tags: TagSink | None = None) -> Gate:
        rule = self._rule_for_gate(duration_s, tags)
        self._set_up(rule)
        gate_ms = max(round(duration_s * 1000), 1)
        counter, decoder = TagCounter(rule, self.tick_ps), T2Decoder(self.record_type, self.tick_ps)
        silences = Silences(gate_ms * 10**9)
        try:
            self._library.call("StartMeas", gate_ms)
            for records in self._blocks(gate_ms / 1000, silences):
                times, channels = decoder.decode(records)
                if len(times):
                    if times[-1] > gate_ms * 10**9 + SLACK_PS or channels.max() not in self._inputs:
                        raise self._fault("sent records that cannot be right. Check its cable.")
                    silences.add(times)
                    self._hand_over(times, channels, counter, tags)
            self._check_elapsed(gate_ms)
        except BaseException:
            self._is_initialised = False  # The only sure way to clear its flags and its records.
            raise
        finally:
            with suppress(PassingFault):
                self._library.call("StopMeas")
        return counter.gate(gate_ms / 1000)

    def _set_up(self, rule: CountingRule) -> None:
        if not (self._is_initialised and self._library.is_open):
            self.connect()
        if self._counting == rule.channels:
            return
        self._check_inputs(rule, self._inputs)
        levels = self.config.trigger_v
        volts = {k: self._trigger_v(levels, k, *self.trigger_range_v) for k in rule.channels}
        self._counting = None
        self._library.call("SetSyncDiv", 1)
        for channel in self._inputs:
            self._enable(channel, channel in volts)
            if channel in volts:
                self._set_level(channel, round(1000 * volts[channel]))
        self.clock.sleep(_SETTLE_S)
        self._counting = rule.channels

    def _blocks(self, gate_s: float, silences: Silences) -> Iterator[NDArray[np.uint32]]:
        """The gate's records. Each block must be in `silences` before the next is asked for."""
        buffer = (ctypes.c_uint * self.buffer_records)()
        deadline, quiet_polls = self.clock.now() + gate_s + _TIMEOUT_S, 0
        while True:
            self.clock.checkpoint()
            is_overdue = self.clock.now() > deadline
            is_over = self._library.integer("CTCStatus") != 0
            records = self._read_fifo(buffer)
            self._check_flags()
            if is_overdue and not is_over:
                raise self._fault("does not end its gate. Switch it off and on.")
            if records:
                quiet_polls = 0
                yield np.ctypeslib.as_array(buffer)[:records]
                continue
            quiet_polls += is_over
            is_short = silences.is_unlikely(silences.outside_ps) and (
                silences.outside_ps > _LONGEST_LAST_SILENCE * silences.longest_ps
            )
            may_be_late = is_short or not silences.tags
            if quiet_polls >= _LAST_POLLS and (is_overdue or not may_be_late):
                break
            self.clock.sleep(_POLL_S)
        if is_short:
            raise self._fault(
                f"sent no tags for {silences.outside_ps / 1e9:.0f} ms of the gate, so tags were "
                "lost or the light went out. Check the USB cable and the source."
            )

    def _check_flags(self) -> None:
        flags = self._library.integer("GetFlags")
        for mask, cause in self.bad_flags.items():
            if flags & mask:
                raise self._fault(cause)

    def _check_elapsed(self, gate_ms: int) -> None:
        elapsed_ms = ctypes.c_double()
        self._library.call("GetElapsedMeasTime", ctypes.byref(elapsed_ms))
        if elapsed_ms.value < 0.999 * gate_ms - 1:
            raise self._fault(
                f"stopped after {elapsed_ms.value:g} of {gate_ms} ms. Switch it off and on."
            )

    def _fault(self, cause: str) -> PassingFault:
        return PassingFault(f"{self.name}: the {self._identity.model} {cause}")
