"""What the counter drivers share: checks of a rule, of a duration and of counts."""

import sys
from collections.abc import Collection, Mapping, Sequence
from math import isfinite
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from labtomo.drivers.base import Driver
from labtomo.drivers.roles import Counter, CountingRule, Gate, PassingFault, TagSink
from labtomo.drivers.tags import TagCounter
from labtomo.errors import HardwareError, InputError

#: One level in volts for every input, or a table by channel.
TriggerLevels = float | dict[Annotated[str, Field(pattern=r"^[0-9]+$")], float]


class CounterDriver(Driver, Counter):
    """A counter driver. `configure` must store the rule in `_rule` once it has been accepted."""

    _rule: CountingRule | None = None

    def _rule_for_gate(self, duration_s: float, tags: TagSink | None) -> CountingRule:
        if self._rule is None:
            raise InputError(f"{self.name} has no rule to count by. Call configure first.")
        if not (isfinite(duration_s) and duration_s > 0):
            raise InputError(f"{self.name} cannot count for {duration_s} s. Give a positive time.")
        if tags is not None and not self.gives_tags:
            raise InputError(
                f"{self.name} gives no time tags. Run without them, or use a time tagger or a "
                "TDC1 with mode = 'timestamp'."
            )
        return self._rule

    def _prepare_tag_counting(self, rule: CountingRule) -> int:
        """Compile now, since a first gate would overflow meanwhile. Returns the window's width."""
        counter = TagCounter(rule, self.tick_ps)
        counter.feed([0], [0])
        return counter.width_ps

    def _hand_over(
        self,
        times: NDArray[np.int64],
        channels: NDArray[np.int16],
        counter: TagCounter,
        tags: TagSink | None,
    ) -> None:
        try:
            counter.feed(times, channels)
        except InputError as error:
            raise PassingFault(
                f"{self.name}: the time tags are out of order. Check the cable, and any external "
                "clock."
            ) from error
        if tags is not None:
            tags(times, channels)

    def _trigger_v(
        self, levels: TriggerLevels, channel: int, lowest: float, highest: float
    ) -> float:
        volts = levels.get(str(channel)) if isinstance(levels, dict) else levels
        if volts is None or not lowest <= volts <= highest:
            raise InputError(
                f"{self.name}: give channel {channel} a trigger_v from {lowest:g} to {highest:g}."
            )
        return volts

    def _check_inputs(self, rule: CountingRule, inputs: Collection[int]) -> None:
        for channel in (*rule.channels, *(channel for group in rule.groups for channel in group)):
            if channel not in inputs:
                raise InputError(
                    f"{self.name} has no input {channel}. "
                    f"Give each detector a channel from {min(inputs)} to {max(inputs)}."
                )

    def _places_of_groups(
        self, rule: CountingRule, wired: Sequence[Collection[int]], remedy: str
    ) -> list[int]:
        """Where each group is among the coincidences that a device has `wired`."""
        known = [sorted(group) for group in wired]
        for group in rule.groups:
            if sorted(group) not in known:
                raise InputError(
                    f"{self.name} does not count coincidences of the inputs {list(group)}. {remedy}"
                )
        return [known.index(sorted(group)) for group in rule.groups]

    def _refuse_delays(self, rule: CountingRule, remedy: str) -> None:
        if len(set(rule.delays_ps)) > 1:
            raise InputError(f"{self.name} cannot apply the detectors' delay_ps. {remedy}")

    def _check_plausible(
        self, singles: Mapping[int, int], groups: Sequence[Collection[int]], counts: Sequence[int]
    ) -> None:
        for group, count in zip(groups, counts, strict=False):
            if group and count > (fewest := min(singles[channel] for channel in group)):
                raise PassingFault(
                    f"{self.name}: {count} coincidences of the inputs {list(group)} cannot come "
                    f"from {fewest} singles. Check the cable, and which inputs the counter pairs."
                )


def simulated_library(name: str, address: str) -> Any:
    """The stand-in for a vendor's library that an emulator lists under its address, if any."""
    if not address.startswith("sim://"):
        return None
    if address not in sys.modules:
        raise HardwareError(f"{name}: cannot open {address}. Start its table.")
    return sys.modules[address]


def summed(readings: Sequence[Sequence[int]], rule: CountingRule, live_time_s: float) -> Gate:
    """The gate made of several readings, each of the rule's singles and then its coincidences."""
    totals = tuple(sum(column) for column in zip(*readings, strict=True))
    return Gate(totals[: len(rule.channels)], totals[len(rule.channels) :], live_time_s)
