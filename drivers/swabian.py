"""Swabian Instruments Time Taggers, through the vendor's module. labtomo counts the tags."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from labtomo.drivers.base import Driver, Options, Site
from labtomo.drivers.counting import CounterDriver, TriggerLevels, simulated_library
from labtomo.drivers.roles import CountingRule, Gate, Identity, PassingFault, TagSink
from labtomo.drivers.tags import TagCounter
from labtomo.errors import HardwareError, InputError

_BUFFER_TAGS = 1 << 23
_POLL_S = 0.1
_LAST_POLLS_S = 0.005
_TIMEOUT_S = 2.0


class SwabianOptions(Options):
    #: One level for every input, or a table by channel. Below zero the falling edge counts.
    trigger_v: TriggerLevels = 0.5


class SwabianTimeTagger(CounterDriver):
    """The address is the device's serial number, or else a server's `host:port`."""

    options_model = SwabianOptions
    config: SwabianOptions
    gives_tags = True

    def __init__(self, site: Site, config: SwabianOptions) -> None:
        super().__init__(site, config)
        if not self.address.strip():
            raise InputError(
                f"{self.name} needs the Time Tagger's serial number as its address, or its "
                "server's host:port."
            )
        self._vendor: Any = None
        self._tagger: Any = None
        self._stream: Any = None
        #: The channel of each edge that is counted.
        self._edges: dict[int, int] = {}

    @classmethod
    def create(cls, site: Site, config: SwabianOptions) -> Driver:
        from labtomo.drivers.swabian_network import NetworkTimeTagger

        is_server = re.fullmatch(r".+:\d+", site.address)
        return (NetworkTimeTagger if is_server else cls)(site, config)

    def connect(self) -> Identity:
        self.close()
        self._vendor = self._vendor_module()
        self._tagger = self._open()
        with self._device() as tagger:
            return Identity(tagger.getModel(), tagger.getSerial(), tagger.getFirmwareVersion())

    def close(self) -> None:
        tagger, self._tagger, self._stream = self._tagger, None, None
        if tagger is not None:
            with suppress(RuntimeError):
                self._vendor.freeTimeTagger(tagger)

    def settings(self) -> dict[str, str | float]:
        with self._device() as tagger:
            return {f"trigger_{k}_v": tagger.getTriggerLevel(k) for k in self._inputs(tagger)}

    def configure(self, rule: CountingRule) -> float:
        width_ps = self._prepare_tag_counting(rule)
        self._set_up(rule)
        self._rule = rule
        return float(width_ps)

    def count(self, duration_s: float, tags: TagSink | None = None) -> Gate:
        rule = self._rule_for_gate(duration_s, tags)
        if self._stream is None:
            self._set_up(rule)
        counter, stream = TagCounter(rule), self._stream
        with self._device() as tagger:
            if not self._synchronise(tagger):
                raise self._silent()
            self._take_overflows(tagger)
            stream.startFor(round(duration_s * 1e12), True)
        end = self.clock.now() + duration_s
        try:
            is_running = True
            while is_running:
                self.clock.sleep(min(max(end - self.clock.now(), _LAST_POLLS_S), _POLL_S))
                is_overdue = self.clock.now() > end + _TIMEOUT_S
                with self._device():
                    was_running = stream.isRunning()
                    block = stream.getData()
                    still_runs = stream.isRunning()
                # Only an empty read of a stream that is at rest throughout shows that all has come.
                is_running = was_running or still_runs or block.size > 0
                self._take_block(block, counter, tags)
                if is_overdue and still_runs:
                    raise self._silent()
            with self._device() as tagger:
                if self._take_overflows(tagger):
                    raise self._overflow()
                live_time_s = stream.getCaptureDuration() / 1e12
        finally:
            if self._tagger is not None:
                with suppress(RuntimeError):
                    stream.stop()
        if live_time_s <= 0:
            raise self._silent()
        return counter.gate(live_time_s)

    def _open(self) -> Any:
        try:
            return self._vendor.createTimeTagger(self.address)
        except RuntimeError as error:
            raise HardwareError(
                f"{self.name}: cannot open the Time Tagger {self.address} ({error}). Check the "
                "cable and the serial number, and close any other program that uses it. A server's "
                "address needs its port, as in 'host:41101'."
            ) from error

    def _set_up(self, rule: CountingRule) -> None:
        with self._device() as tagger:
            self._check_inputs(rule, self._inputs(tagger))
            edges = {self._edge(tagger, channel): channel for channel in rule.channels}
            self._check_edges(tagger, edges)
            self._edges = edges
            self._stream = self._vendor.TimeTagStream(tagger, _BUFFER_TAGS, list(edges))
            self._stream.stop()

    def _edge(self, tagger: Any, channel: int) -> int:
        """Set an input's level. Returns the vendor's number for the edge that counts."""
        levels = self.config.trigger_v
        volts = self._trigger_v(levels, channel, *tagger.getTriggerLevelRange(channel))
        tagger.setTriggerLevel(channel, volts)
        return self._edge_for_level(tagger, channel, volts)

    def _edge_for_level(self, tagger: Any, channel: int, volts: float) -> int:
        edge: int = tagger.getInvertedChannel(channel) if volts < 0 else channel
        if edge == self._vendor.CHANNEL_UNUSED:
            raise InputError(
                f"{self.name}: input {channel} cannot count falling edges. Invert the pulses, and "
                "give a positive trigger_v."
            )
        return edge

    def _check_edges(self, tagger: Any, edges: Iterable[int]) -> None:
        """Raise `InputError` for an edge whose tags cannot be had."""

    def _synchronise(self, tagger: Any) -> bool:
        """Whether every tag from now on is sure to be from after this call."""
        return bool(tagger.sync(round(1000 * _TIMEOUT_S)))

    def _take_overflows(self, tagger: Any) -> int:
        return int(tagger.getOverflowsAndClear())

    def _take_block(self, block: Any, counter: TagCounter, tags: TagSink | None) -> None:
        # A full buffer sets no flag.
        if block.hasOverflows or block.size >= _BUFFER_TAGS:
            raise self._overflow()
        if not block.size:
            return
        if block.getEventTypes().any():
            raise PassingFault(
                f"{self.name}: the Time Tagger reports missed tags or an invalid time base. "
                "Lower the count rate, and check any external clock."
            )
        times, edges = block.getTimestamps(), block.getChannels()
        channels = edges.astype(np.int16)
        for edge, channel in self._edges.items():
            if edge != channel:
                channels[edges == edge] = channel
        self._hand_over(times, channels, counter, tags)

    @staticmethod
    def _inputs(tagger: Any) -> list[int]:
        return [channel for channel in tagger.getChannelList() if channel >= 0]

    def _vendor_module(self) -> Any:
        if stand_in := simulated_library(self.name, self.address):
            return stand_in
        try:
            from Swabian import TimeTagger
        except ImportError as error:
            raise InputError(
                f"{self.name} needs the vendor's module "
                '(in the labtomo folder: pip install ".[swabian]").'
            ) from error
        return TimeTagger

    @contextmanager
    def _device(self) -> Iterator[Any]:
        if self._tagger is None:
            raise PassingFault(f"{self.name}: {self.address} is not open. Connect first.")
        try:
            yield self._tagger
        except RuntimeError as error:
            self.close()
            raise PassingFault(
                f"{self.name}: the connection to {self.address} failed ({error}). "
                "Check the cable and the power."
            ) from error

    def _silent(self) -> PassingFault:
        return PassingFault(f"{self.name}: the Time Tagger has stopped sending. Check its cable.")

    def _overflow(self) -> PassingFault:
        return PassingFault(
            f"{self.name}: the Time Tagger overflowed, so tags were lost. Lower the count rate, "
            "or close programs that keep the computer busy."
        )
