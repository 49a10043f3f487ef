"""What counters must do."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import sqrt

import numpy as np
import pytest
from numpy.typing import NDArray

from labtomo.clock import Cancelled, Clock
from labtomo.drivers.roles import Counter, CountingRule, Gate, PassingFault
from labtomo.errors import HardwareError, InputError
from labtomo.mock_hardware.emulator import Emulator
from labtomo.testing.devices import PATIENCE_S, DeviceConformance, Specimen

_GATE_S = 0.5
_REPLIES_TRIED = 6


@dataclass(frozen=True, kw_only=True)
class CounterSpecimen(Specimen):
    """A counter under steady light, with thousands of clicks a second and few dark counts.

    `rule` is one that it can follow, with coincidences in its first group. `block_light` shuts
    off the source from the moment it is called.
    """

    rule: CountingRule
    block_light: Callable[[], None]


def _assert_same_rates(gate: Gate, reference: Gate) -> None:
    scale = gate.live_time_s / reference.live_time_s
    for found, known in zip(
        gate.singles + gate.coincidences, reference.singles + reference.coincidences, strict=True
    ):
        assert abs(found - scale * known) <= 5 * sqrt(found + scale**2 * known + 1)


class CounterConformance(DeviceConformance):
    role = Counter
    device_name = "counter"

    @pytest.fixture
    def counter(self, device: Counter, specimen: CounterSpecimen) -> Counter:
        """Connected and configured."""
        device.connect()
        device.configure(specimen.rule)
        return device

    def test_reports_the_width_of_its_window(
        self, counter: Counter, specimen: CounterSpecimen
    ) -> None:
        assert counter.configure(specimen.rule) > 0

    def test_refuses_a_channel_that_it_lacks(
        self, counter: Counter, specimen: CounterSpecimen
    ) -> None:
        rule = specimen.rule
        with pytest.raises(InputError):
            counter.configure(
                replace(rule, channels=(*rule.channels, 999), delays_ps=(*rule.delays_ps, 0))
            )

    def test_a_gate_follows_the_rule(
        self, clock: Clock, counter: Counter, specimen: CounterSpecimen
    ) -> None:
        rule, began = specimen.rule, clock.now()
        gate = counter.count(_GATE_S)
        assert gate.live_time_s == pytest.approx(_GATE_S, rel=0.25)
        assert gate.live_time_s <= clock.now() - began + 1e-9
        assert len(gate.singles) == len(rule.channels)
        assert len(gate.coincidences) == len(rule.groups)
        assert all(type(count) is int and count >= 0 for count in gate.singles + gate.coincidences)
        assert 0 < gate.coincidences[0] <= gate.singles[rule.channels.index(rule.groups[0][0])]

    def test_counts_grow_with_live_time(self, counter: Counter) -> None:
        _assert_same_rates(counter.count(_GATE_S / 2), counter.count(2 * _GATE_S))

    @pytest.mark.parametrize("idle_s", [0.0, 0.33, 2.07])
    def test_uses_no_click_from_before_the_call(
        self, clock: Clock, counter: Counter, specimen: CounterSpecimen, idle_s: float
    ) -> None:
        lit = counter.count(_GATE_S)
        clock.sleep(idle_s)
        specimen.block_light()
        assert counter.count(_GATE_S).coincidences[0] <= lit.coincidences[0] / 200

    def test_tags_are_the_clicks_that_were_counted(
        self, counter: Counter, specimen: CounterSpecimen
    ) -> None:
        if not counter.gives_tags:
            pytest.skip("this counter gives no tags")
        blocks: list[tuple[NDArray[np.int64], NDArray[np.int16]]] = []
        gate = counter.count(_GATE_S, lambda times, inputs: blocks.append((+times, +inputs)))
        times, channels = (np.concatenate(column) for column in zip(*blocks, strict=True))
        assert (np.diff(times) >= 0).all()
        assert tuple(int((channels == c).sum()) for c in specimen.rule.channels) == gate.singles

    def test_a_gate_can_be_cancelled(self, clock: Clock, counter: Counter) -> None:
        reference = counter.count(_GATE_S)
        clock.cancel()
        with pytest.raises(Cancelled):
            counter.count(_GATE_S)
        _assert_same_rates(counter.count(_GATE_S), reference)

    @pytest.mark.parametrize("fault", ["silence", "late", "garbled", "truncated", "disconnect"])
    def test_one_bad_reply_gives_no_wrong_count(
        self, counter: Counter, specimen: CounterSpecimen, emulator: Emulator, fault: str
    ) -> None:
        reference = counter.count(_GATE_S)
        for after in range(_REPLIES_TRIED):
            emulator.inject(fault, after=after)
            try:
                gate = counter.count(_GATE_S)
            except PassingFault:
                counter.connect()
                counter.configure(specimen.rule)
                gate = counter.count(_GATE_S)
            _assert_same_rates(gate, reference)
            emulator.clear_faults()
            counter.connect()
            counter.configure(specimen.rule)

    @pytest.mark.parametrize("fault", ["silence", "disconnect"])
    def test_a_lasting_fault_is_reported_in_time(
        self, clock: Clock, counter: Counter, emulator: Emulator, fault: str
    ) -> None:
        emulator.inject(fault, None)
        began = clock.now()
        with pytest.raises(HardwareError, match=self.device_name):
            counter.count(_GATE_S)
        assert clock.now() - began < PATIENCE_S
