"""The S-Fifteen TDC1: four inputs, counted by the device or from its time tags."""

import re
from math import ceil
from typing import Literal

from pydantic import Field

from labtomo.drivers.base import Options, PortDriver, Site
from labtomo.drivers.counting import CounterDriver, summed
from labtomo.drivers.ports import Line, reads_in_blocks
from labtomo.drivers.roles import CountingRule, Gate, Identity, PassingFault, TagSink
from labtomo.drivers.tags import TagCounter
from labtomo.drivers.tags.tdc1_edges import Edges
from labtomo.drivers.tags.tdc1_words import TICK_PS, WordDecoder
from labtomo.errors import InputError

_INPUTS = (1, 2, 3, 4)
_PAIRS = ((1, 3), (1, 4), (2, 3), (2, 4))
_MODE_NUMBERS = {"pairs": 1, "timestamp": 3}
_LONGEST_GATE_MS = 65535
_FASTEST_HZ = 250e6
# The tags of a later gate of one count follow this long after the last, so that none pair up.
_BETWEEN_GATES_PS = 10**12
# Tags come in bursts, and the last may follow the end of the gate.
_LATEST_TAIL_S = 0.5
_USE_TIMESTAMPS = "or set mode = 'timestamp'."


class TDC1Options(Options):
    mode: Literal["pairs", "timestamp"] = "pairs"
    level: Literal["ttl", "nim"] = "ttl"
    threshold_v: float | None = Field(default=None, ge=-3.3, le=3.3)
    #: For a device whose words hold the state of each line: how long a detector's pulse is high.
    pulse_width_ns: float = Field(default=0.0, ge=0, le=1000)


class TDC1(CounterDriver, PortDriver):
    """Pairs mode has a fixed window, which `half_window_ps` must state, and no delays."""

    options_model = TDC1Options
    config: TDC1Options
    line = Line(115200, write_termination="\r\n", read_termination="\n")
    tick_ps = TICK_PS

    def __init__(self, site: Site, config: TDC1Options) -> None:
        PortDriver.__init__(self, site, config)
        self.gives_tags = self.sets_window = config.mode == "timestamp"
        self._is_set_up = False
        self._places: list[int] = []
        self._edges = Edges(self.name, ceil(1000 * config.pulse_width_ns / TICK_PS))
        if self.gives_tags and not reads_in_blocks(self.address):
            raise InputError(
                f"{self.name}: {self.address} is read byte by byte, which is too slow for time "
                "tags. Give the port itself, such as 'COM5', or 'socket://host:port'."
            )

    def identify(self) -> Identity:
        self._is_set_up = False
        self.send("abort")  # A gate may be left over from an interrupted run.
        self.adapter.flush_read_buffer()
        name = self.query("*IDN?", r"[ -~]*[A-Za-z][ -~]*")[0]
        if "TDC1" in name:
            return Identity("TDC1")
        raise self.wrong_model(name, "a TDC1")

    def settings(self) -> dict[str, str | float]:
        level = self.retry(lambda: self.query("level?", r"[-+]?\d[ -~]*"))[0]
        return {"mode": self.config.mode, "level": level}

    def configure(self, rule: CountingRule) -> float:
        self._check_inputs(rule, _INPUTS)
        if self.gives_tags:
            width_ps = self._prepare_tag_counting(rule)
        else:
            self._refuse_delays(rule, f"Match the cables instead, {_USE_TIMESTAMPS}")
            remedy = f"Pair input 1 or 2 with input 3 or 4, {_USE_TIMESTAMPS}"
            self._places = self._places_of_groups(rule, _PAIRS, remedy)
            width_ps = 2 * rule.half_window_ps
        self.retry(self._set_up)
        self._rule = rule
        return float(width_ps)

    def count(self, duration_s: float, tags: TagSink | None = None) -> Gate:
        rule = self._rule_for_gate(duration_s, tags)
        gates = ceil(duration_s * 1000 / _LONGEST_GATE_MS)
        gate_ms = max(round(duration_s * 1000 / gates), 1)
        live_time_s = gates * gate_ms / 1000
        with self.exchange():
            if not self._is_set_up:
                self._set_up()
            self.write_bytes(f"time {gate_ms};".encode())
            self._confirm_gate(gate_ms)
            if not self.gives_tags:
                readings = [self._count_pairs(rule, gate_ms / 1000) for _ in range(gates)]
                return summed(readings, rule, live_time_s)
            counter = TagCounter(rule, TICK_PS)
            sinks = [counter.feed, *filter(None, [tags])]
            for gate in range(gates):
                self._stream(gate_ms, gate * (gate_ms * 10**9 + _BETWEEN_GATES_PS), sinks)
            return counter.gate(live_time_s)

    def _set_up(self) -> None:
        with self.exchange():
            self.write(self.config.mode)
            self.write(self.config.level.upper())
            if (volts := self.config.threshold_v) is not None:
                self.write(f"{'NEG' if volts < 0 else 'POS'} {volts:.3f}")
            self.query("mode?", str(_MODE_NUMBERS[self.config.mode]))
            self._is_set_up = True

    def _confirm_gate(self, gate_ms: int) -> None:
        self.query("time?", f"{gate_ms}|{gate_ms - 65536}")

    def _count_pairs(self, rule: CountingRule, gate_s: float) -> list[int]:
        with self.exchange(gate_s + self.reply_timeout_s):
            start = self.clock.now()
            self.write("pairs;counts?")
            reply = self.read()
            too_soon = self.clock.now() - start < 0.99 * gate_s - 0.002
            if too_soon or not re.fullmatch(r"\s*\d{1,11}(\s+\d{1,11}){7}\s*", reply, re.ASCII):
                raise self.unreadable(reply)
            numbers = [int(field) for field in reply.split()]
            if max(numbers) > _FASTEST_HZ * gate_s:
                raise self.unreadable(reply)
            singles, pairs = dict(zip(_INPUTS, numbers, strict=False)), numbers[4:]
            self._check_plausible(singles, _PAIRS, pairs)
        return [singles[channel] for channel in rule.channels] + [pairs[k] for k in self._places]

    def _stream(self, gate_ms: int, offset_ps: int, sinks: list[TagSink]) -> None:
        decoder = WordDecoder(gate_ms / 1000, self.name, self._edges)
        self.write("INPKT;counts?;")
        end = self.clock.now() + gate_ms / 1000
        # The stream has no terminator: it is over when the gate is, and the line is quiet.
        while True:
            asked = self.clock.now()
            if data := self.adapter.read_available():
                times, channels = decoder.decode(data)
                if len(times):
                    for sink in sinks:
                        sink(times + offset_ps, channels)
            elif asked >= end + (_LATEST_TAIL_S if decoder.lacks_its_end else 0.0):
                break
            if asked > end + gate_ms / 1000 + 10 * self.reply_timeout_s:
                raise PassingFault(
                    f"{self.name}: time tags still come long after the gate. Lower the count rate."
                )
        decoder.finish()
        self.write("abort")
        self._confirm_gate(gate_ms)  # Proves that the line was alive, with no tags held up in it.
