"""A counter that is one function of a laboratory's, which returns counts or time tags."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, Literal

from pydantic import Field

from labtomo.drivers.base import Site
from labtomo.drivers.bridge import answers
from labtomo.drivers.bridge.calls import BridgeDriver, BridgeOptions, FunctionName
from labtomo.drivers.counting import CounterDriver, summed
from labtomo.drivers.roles import CountingRule, Gate, Identity, PassingFault, TagSink
from labtomo.drivers.tags import TagCounter

_TRIAL_GATE_S = 0.1
_TRIAL_WAITS_S = (0.5, 2.0)


class PythonCounterOptions(BridgeOptions):
    count: FunctionName
    #: What the function returns. If this is left out, a trial gate shows it.
    returns: Literal["counts", "tags"] | None = None
    #: The unit of the tags' times.
    tick_ps: float = Field(default=1.0, ge=1e-3, le=1e9)


class PythonCounter(BridgeDriver, CounterDriver):
    """With counts, `half_window_ps` must state the counter's window. With tags, it sets it."""

    options_model = PythonCounterOptions
    config: PythonCounterOptions

    def __init__(self, site: Site, config: PythonCounterOptions) -> None:
        super().__init__(site, config, {"count": ("seconds",)})
        self.tick_ps = int(config.tick_ps) if config.tick_ps.is_integer() else 1
        self._returns = config.returns
        self.gives_tags = self.sets_window = config.returns == "tags"

    def connect(self) -> Identity:
        identity = super().connect()
        if self._returns is None:
            self.gives_tags = self.sets_window = self._trial_gives_tags()
            self._returns = "tags" if self.gives_tags else "counts"
        return identity

    def settings(self) -> dict[str, str | float]:
        return {**super().settings(), "returns": self._returns or ""}

    def configure(self, rule: CountingRule) -> float:
        if self.gives_tags:
            self._rule = self._in_whole_ticks(rule)
            return float(self._prepare_tag_counting(self._rule))
        self._refuse_delays(rule, "Set them in your own code and leave them out, or return tags.")
        self._rule = rule
        return 2.0 * rule.half_window_ps

    def count(self, duration_s: float, tags: TagSink | None = None) -> Gate:
        rule = self._rule_for_gate(duration_s, tags)
        answer = self._ask(duration_s)
        with self._reading_the_answer("count"):
            if answers.are_tags(answer) != self.gives_tags:
                raise answers.UnusableAnswer(f"no {self._returns}. It must keep to one form")
            if not self.gives_tags:
                return self._gate_of_counts(answer, rule, duration_s)
            block, live_time_s = answers.tags_of(answer, self.config.tick_ps, duration_s)
        counter = TagCounter(rule, self.tick_ps)
        self._hand_over(*block, counter, tags)
        return counter.gate(live_time_s)

    def _gate_of_counts(
        self, answer: Mapping[Any, Any], rule: CountingRule, seconds: float
    ) -> Gate:
        counts = answers.counts_of(answer, [*zip(rule.channels), *rule.groups])
        gate = summed([counts], rule, answers.live_time_of(answer, seconds))
        singles = dict(zip(rule.channels, gate.singles, strict=True))
        self._check_plausible(singles, rule.groups, gate.coincidences)
        return gate

    def _ask(self, seconds: float) -> Any:
        return self._do(partial(self._call, "count", float(seconds)), seconds)

    def _trial_gives_tags(self) -> bool:
        def trial() -> bool:
            with self._reading_the_answer("count"):
                return answers.are_tags(self._ask(_TRIAL_GATE_S))

        for wait_s in _TRIAL_WAITS_S:
            with suppress(PassingFault):
                return trial()
            self.clock.sleep(wait_s)
        return trial()

    def _in_whole_ticks(self, rule: CountingRule) -> CountingRule:
        """Where a tick is no whole picosecond, put the window's edges midway between ticks.

        Every group then has the same number of ticks in its window, whose width is as stated.
        """
        tick = self.config.tick_ps
        if tick.is_integer() or tick < 1:
            return rule
        return replace(
            rule,
            delays_ps=tuple(round(round(delay / tick) * tick) for delay in rule.delays_ps),
            half_window_ps=int((rule.half_window_ps // tick + 0.5) * tick),
        )
