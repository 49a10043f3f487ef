"""Tausand Abacus counters with 2, 4 or 8 inputs, which count gate after gate by themselves."""

import re
from itertools import combinations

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
        digits, exponent = _two_digits(round(_period_s(duration_s) * 1e9))
        gate_ns = self._wanted_ns[_GATE] = digits * 10 ** (exponent - 1)
        gates = max(round(duration_s * 1e9 / gate_ns), 1)
        readings = []
        with self.exchange():
            self._apply()
            # The gate under way began before this call, and ends at the first change of the ID.
            latest = self._next_id(self._data_id(), gate_ns / 1e9)
            for _ in range(gates):
                previous, latest = latest, self._next_id(latest, gate_ns / 1e9)
                readings.append(self._counts(rule))
                follows = latest == previous + 1 or (latest == 1 and previous in _LAST_IDS)
                if not (previous and follows) or self._data_id() != latest:
                    raise PassingFault(
                        f"{self.name}: a gate ended before the one before it had been read. "
                        "Close programs that keep the computer busy, or lengthen the dwell."
                    )
        return summed(readings, rule, gates * gate_ns / 1e9)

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
        counts = [found[cell] for cell in cells]
        singles = dict(zip(rule.channels, counts, strict=False))
        self._check_plausible(singles, rule.groups, counts[len(singles) :])
        return counts

    def _request(self, operation: int, address: int, value: int) -> None:
        size = 2 if self._is_16_bit else 4
        self.write_bytes(bytes([2, operation, address, *value.to_bytes(size), 4]))

    def _registers(self, first: int, count: int) -> list[int]:
        size = 2 if self._is_16_bit else 4
        with self.exchange():
            self._request(_READ, first, count if count > 1 else 0)
            reply = self.adapter.read_exactly(3 + count * (1 + size))
            if (values := decode_reply(reply, first, count, size)) is None:
                raise self.unreadable(reply)
            return values
