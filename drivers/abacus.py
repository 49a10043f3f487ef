"""Tausand Abacus counters with 2, 4 or 8 inputs, which count gate after gate by themselves."""

import re
from collections import deque
from itertools import combinations
from math import ceil, inf
from statistics import median

from labtomo.drivers.base import Options, PortDriver, Site
from labtomo.drivers.counting import CounterDriver, summed
from labtomo.drivers.ports import Line
from labtomo.drivers.roles import CountingRule, Gate, Identity, PassingFault, TagSink
from labtomo.errors import InputError

_READ, _WRITE = 0x0E, 0x0F
_NAME_BYTES = 21
_RESOLUTIONS_NS = {"0": 5, "5": 2, "9": 1}
_LONGEST_DELAY_NS = 100
_WIDEST_WINDOW_NS = 10_000
# A count adds up several of the device's gates, since the one under way must be thrown away.
_GATES_PER_COUNT = 5
_SHORTEST_GATE_S, _LONGEST_GATE_S = 0.1, 10.0
_POLL_S = 0.01
# The share of a gate in which the device is left alone, and a gate's length in its own reads.
_ASLEEP, _HEADROOM = 0.7, 1.5
_SPARE_GATES = 3
_READ_TRIES, _READ_TIMEOUT_S = 5, 0.25
# The vendor notes that reads fail more often without this pause.
_TURNAROUND_S = 0.001
_LAST_IDS = (0xFFFF, 999_999, 1_000_000)

# Addresses on the 32-bit and on the 16-bit models.
_GATE, _WINDOW, _DATA_ID = (80, 16), (81, 20), (83, 30)


def decode_reply(reply: bytes, first: int, count: int, size: int) -> list[int] | None:
    """The values of `count` registers of `size` bytes from `first` on; None if it is damaged."""
    payload, step = reply[2:-1], 1 + size
    if (
        reply[:2] != bytes([0x7E, count * step])
        or len(payload) != count * step
        or sum(reply[2:]) % 256 != 0xFF
        or list(payload[::step]) != list(range(first, first + count))
    ):
        return None
    return [int.from_bytes(payload[k + 1 : k + step]) for k in range(0, len(payload), step)]


def _period_s(duration_s: float) -> float:
    return min(max(duration_s / _GATES_PER_COUNT, _SHORTEST_GATE_S), _LONGEST_GATE_S)


def _steps(earlier: int, later: int) -> float:
    """How many gates lie between two data IDs, which wrap to 1."""
    if later > earlier:
        return later - earlier
    return min((last - earlier + later for last in _LAST_IDS if last >= earlier), default=inf)


def _two_digits(value: int) -> tuple[int, int]:
    """The nearest c and e, with c from 10 to 99, for which `value` is c * 10^(e - 1)."""
    digits, exponent = f"{value:.1e}".split("e")
    return int(digits.replace(".", "")), int(exponent)


class Abacus(CounterDriver, PortDriver):
    """Inputs 1, 2, ... are A, B, ... The window and the delays are set in the device's steps."""

    line = Line(115200)

    def __init__(self, site: Site, config: Options) -> None:
        PortDriver.__init__(self, site, config)
        self._model = ""
        self._wanted_ns: dict[tuple[int, int], int] = {}
        self._set_ns: dict[tuple[int, int], int] = {}
        self._has_asked_again = False
        self._read_times_s = deque([0.0], maxlen=9)

    @property
    def _is_16_bit(self) -> bool:
        return re.fullmatch("AB1.02", self._model) is not None

    def identify(self) -> Identity:
        self._set_ns = {}
        with self.exchange():
            self.write("*IDN?")
            name = self.adapter.read_exactly(_NAME_BYTES)
            if not (match := re.fullmatch(rb"Tausand Abacus (AB[12][059]0[248])", name)):
                raise self.unreadable(name)
            self._model = match[1].decode()
            self.adapter.flush_read_buffer()  # Some models pad their name.
        return Identity(self._model)

    def configure(self, rule: CountingRule) -> float:
        if not self._model:
            self.connect()
        inputs = range(1, int(self._model[-1]) + 1)
        self._check_inputs(rule, inputs)
        self._places_of_groups(rule, list(combinations(inputs, 2)), "It counts pairs only.")
        step = _RESOLUTIONS_NS[self._model[3]]
        window = -(-rule.half_window_ps // (1000 * step)) * step or step
        if window > _WIDEST_WINDOW_NS:
            raise InputError(f"{self.name}: half_window_ps can be at most {_WIDEST_WINDOW_NS}000.")
        window += -window % 10 ** max(len(str(window)) - 2, 0)
        wanted = {_WINDOW: window}
        # The device can only delay, so every channel waits for the latest.
        for channel, delay_ps in zip(rule.channels, rule.delays_ps, strict=True):
            wait = round((max(rule.delays_ps) - delay_ps) / (1000 * step)) * step
            if wait > _LONGEST_DELAY_NS:
                raise InputError(
                    f"{self.name} can even out {_LONGEST_DELAY_NS} ns of delay, but channel "
                    f"{channel} needs {wait} ns. Lengthen its cable."
                )
            wanted[63 + channel, 4 * channel - 4] = wait
        self._wanted_ns = wanted
        self.retry(self._apply)
        self._rule = rule
        return float(2000 * window)

    def gate_time_s(self, duration_s: float) -> float:
        return duration_s + _period_s(duration_s)  # The gate under way is let go.

    def count(self, duration_s: float, tags: TagSink | None = None) -> Gate:
        rule = self._rule_for_gate(duration_s, tags)
        with self.exchange():
            gate_s = self._set_gate(rule, duration_s)
            gates = max(round(duration_s / gate_s), 1)
            readings = self._whole_gates(rule, gates, gate_s)
            # A reply that was given up on may still come, and must not pass for a later one.
            self.adapter.stale, self._has_asked_again = self._has_asked_again, False
        return summed(readings, rule, round(gates * gate_s, 9))

    def _set_gate(self, rule: CountingRule, duration_s: float) -> float:
        """Choose a gate within which its counts can be read, however slowly the device answers."""
        reading_s = _HEADROOM * (len(rule.channels) + 3) * median(self._read_times_s)
        period_s = max(_period_s(duration_s), ceil(reading_s / _SHORTEST_GATE_S) * _SHORTEST_GATE_S)
        digits, exponent = _two_digits(round(period_s * 1e9))
        self._wanted_ns[_GATE] = digits * 10 ** (exponent - 1)
        self._apply()
        return self._wanted_ns[_GATE] / 1e9

    def _whole_gates(self, rule: CountingRule, gates: int, gate_s: float) -> list[list[int]]:
        """A gate that was missed, or that ended while it was read, is replaced by a later one."""
        began = self.clock.now()
        # The gate under way began before this call, and ends at the first change of the ID.
        latest = self._next_id(self._data_id(), gate_s)
        readings: list[list[int]] = []
        seen_at = self.clock.now()
        for _ in range(gates + _SPARE_GATES):
            self.clock.sleep(max(seen_at + _ASLEEP * gate_s - self.clock.now(), 0.0))
            previous, latest = latest, self._next_id(latest, gate_s)
            seen_at = self.clock.now()
            most = (seen_at - began) / gate_s + 1
            if not (previous and latest and _steps(previous, latest) <= most):
                raise PassingFault(f"{self.name}: the counter has restarted. Check its power.")
            counts = self._counts(rule)
            if self._data_id() == latest:
                singles = dict(zip(rule.channels, counts, strict=False))
                self._check_plausible(singles, rule.groups, counts[len(singles) :])
                readings.append(counts)
            if len(readings) == gates:
                return readings
        raise PassingFault(
            f"{self.name}: gate after gate ended before it had been read. Close programs that keep "
            "the computer busy, or lengthen the dwell."
        )

    def _apply(self) -> None:
        with self.exchange():
            for addresses, time_ns in self._wanted_ns.items():
                if self._set_ns.get(addresses) != time_ns:
                    self._set_time(addresses[self._is_16_bit], time_ns)
                    self._set_ns[addresses] = time_ns

    def _set_time(self, first: int, time_ns: int) -> None:
        digits, exponent = _two_digits(time_ns)
        values = [exponent << 12 | digits]
        if self._is_16_bit:
            values = [time_ns // 1000**k % 1000 for k in range(4)]
        for address, value in enumerate(values, first):
            self._request(_WRITE, address, value)
        if self._registers(first, len(values)) != values:
            raise PassingFault(
                f"{self.name}: the {self._model} did not take the setting {time_ns} ns in register "
                f"{first}. Switch it off and on."
            )

    def _data_id(self) -> int:
        return self._registers(_DATA_ID[self._is_16_bit], 1)[0]

    def _next_id(self, present: int, gate_s: float) -> int:
        deadline = self.clock.now() + 2 * gate_s + self.reply_timeout_s
        while True:
            is_overdue = self.clock.now() > deadline
            if (found := self._data_id()) != present:
                return found
            if is_overdue:
                raise PassingFault(f"{self.name}: no gate ends. Switch the device off and on.")
            self.clock.sleep(_POLL_S)

    def _counts(self, rule: CountingRule) -> list[int]:
        """The rule's singles, then its coincidences."""
        cells = [(channel, channel) for channel in rule.channels]
        cells += [(min(group), max(group)) for group in rule.groups]
        found = {}
        if self._is_16_bit:
            halves = self._registers(24, 6)
            for k, cell in enumerate([(1, 1), (2, 2), (1, 2)]):
                found[cell] = halves[2 * k] | halves[2 * k + 1] << 16
        else:
            # Each input has a row: its singles, then its pairs with the later inputs.
            for row in sorted({row for row, _ in cells}):
                last = max(column for other, column in cells if other == row)
                values = self._registers(9 * (row - 1), last - row + 1)
                found |= {(row, column): value for column, value in enumerate(values, row)}
        return [found[cell] for cell in cells]

    def _request(self, operation: int, address: int, value: int) -> None:
        size = 2 if self._is_16_bit else 4
        self.write_bytes(bytes([2, operation, address, *value.to_bytes(size), 4]))

    def _registers(self, first: int, count: int) -> list[int]:
        """A long count has thousands of reads, so one that fails is made again in place."""
        with self.exchange():
            for _ in range(_READ_TRIES - 1):
                try:
                    return self._read_once(first, count)
                except PassingFault:
                    if not self.adapter.is_open:
                        raise
                    self._has_asked_again = True
            return self._read_once(first, count)

    def _read_once(self, first: int, count: int) -> list[int]:
        """Bytes ahead of the reply, such as padding or the answer to an older read, are skipped."""
        size, asked = 2 if self._is_16_bit else 4, self.clock.now()
        self._request(_READ, first, count if count > 1 else 0)
        self.clock.sleep(_TURNAROUND_S)
        self.adapter.allow(_READ_TIMEOUT_S)
        reply = window = self.adapter.read_exactly(3 + count * (1 + size))
        while (values := decode_reply(window, first, count, size)) is None:
            try:
                window = window[1:] + self.adapter.read_exactly(1)
            except PassingFault as fault:
                raise (self.unreadable(reply) if self.adapter.is_open else fault) from None
        self._read_times_s.append(self.clock.now() - asked)
        return values
