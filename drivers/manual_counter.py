"""A counter whose display a person reads, and whose counts they type in."""

import re
from collections.abc import Sequence
from typing import Literal

from pydantic import Field

from labtomo.drivers.base import Options, Site
from labtomo.drivers.counting import CounterDriver, summed
from labtomo.drivers.roles import CountingRule, Gate, Identity, PassingFault, TagSink
from labtomo.errors import InputError
from labtomo.requests import Request

_INPUTS = range(100)
_FASTEST_HZ = 1e9
_TYPING_S = 20.0
# Keeps an operator that is a program from being asked for ever.
_MOST_TRIES = 10
# Digits, alone or in threes with one kind of separator. 1.204 could be a rate, or thousands.
_COUNT = re.compile(r"0|[1-9]\d{0,17}|[1-9]\d{0,2}([, '_])\d{3}(\1\d{3}){0,4}", re.ASCII)

_Counts = dict[str, int]


class ManualCounterOptions(Options):
    #: The length of the counter's gate, if it is fixed. Otherwise each gate is the dwell.
    gate_s: float | None = Field(default=None, gt=0)
    #: Whether each count is typed twice, or shown to be confirmed.
    confirm: Literal["retype", "read-back"] = "retype"


def parse_count(text: str) -> int | None:
    """The whole number in `text`; None for anything that could be a slip of the finger."""
    text = text.strip()
    if re.fullmatch(r"0\d{1,17}", text, re.ASCII):  # As a display with leading zeros shows it.
        return int(text)
    return int(re.sub(r"\D", "", text)) if _COUNT.fullmatch(text) else None


def _label(channels: Sequence[int]) -> str:
    if len(channels) == 1:
        return f"Singles of input {channels[0]}"
    return f"Coincidences of {' & '.join(map(str, channels))}"


class ManualCounter(CounterDriver):
    """`half_window_ps` must state the counter's window. No count is taken unconfirmed."""

    options_model = ManualCounterOptions
    config: ManualCounterOptions
    sets_window = False
    by_hand = True

    def __init__(self, site: Site, config: ManualCounterOptions) -> None:
        super().__init__(site, config)
        self._operator = site.operator

    def connect(self) -> Identity:
        return Identity("manual")

    def configure(self, rule: CountingRule) -> float:
        self._check_inputs(rule, _INPUTS)
        self._refuse_delays(rule, "Set them on the counter or with cables, and leave them out.")
        self._rule = rule
        return 2.0 * rule.half_window_ps

    def gate_time_s(self, duration_s: float) -> float:
        return (self.config.gate_s or duration_s) + _TYPING_S

    def count(self, duration_s: float, tags: TagSink | None = None) -> Gate:
        rule = self._rule_for_gate(duration_s, tags)
        seconds = self.config.gate_s or duration_s
        labels = [_label(channels) for channels in (*zip(rule.channels), *rule.groups)]
        retypes = self.config.confirm == "retype"
        text, action = f"Count afresh for {seconds:g} s, and type the counts.", "count"
        for _ in range(_MOST_TRIES):
            counts = self._ask_counts(Request(text, action, {"seconds": seconds}, tuple(labels)))
            if retypes and not _objection(counts, rule, seconds):
                counts = self._retyped(counts)
            objection = _objection(counts, rule, seconds)
            if not objection and (retypes or self._is_confirmed(counts)):
                return summed([[counts[label] for label in labels]], rule, seconds)
            text, action = f"{objection} Type the counts again.".lstrip(), "read"
        raise self._gave_up()

    def _retyped(self, first: _Counts) -> _Counts:
        """Each count, once it has been typed the same way twice running."""
        counts, doubtful = dict(first), tuple(first)
        text = "To catch typing errors, type them again from the display."
        for _ in range(_MOST_TRIES):
            again = self._ask_counts(Request(text, "read", fields=doubtful))
            doubtful = tuple(label for label in doubtful if again[label] != counts[label])
            if not doubtful:
                return counts
            changes = "; ".join(f"{counts[label]:,}, then {again[label]:,}" for label in doubtful)
            text = f"You typed {changes}. Look at the display, and type what is right."
            counts |= again
        raise self._gave_up()

    def _is_confirmed(self, counts: _Counts) -> bool:
        typed = " ".join(f"{label}: {count:,}." for label, count in counts.items())
        request = Request(typed, "confirm", counts, ("Does the display show these? (y/n)",))
        for _ in range(_MOST_TRIES):
            if (answer := self._ask(request)[0].strip().lower()) in ("y", "yes", "n", "no"):
                return answer.startswith("y")
        raise self._gave_up()

    def _ask_counts(self, request: Request) -> _Counts:
        """A whole number for each field. Only the unreadable ones are asked for again."""
        counts: _Counts = dict.fromkeys(request.fields, 0)
        for _ in range(_MOST_TRIES):
            unreadable = {}
            for label, answer in zip(request.fields, self._ask(request), strict=True):
                if (count := parse_count(answer)) is None:
                    unreadable[label] = answer
                else:
                    counts[label] = count
            if not unreadable:
                return counts
            shown = " or ".join(f"{answer[:20]!a}" for answer in unreadable.values())
            text = f"Cannot read {shown} as a count. Type a whole number, such as 20113 or 20,113."
            request = Request(text, "read", fields=tuple(unreadable))
        raise self._gave_up()

    def _ask(self, request: Request) -> list[str]:
        answers = self._operator(request)
        if answers is None or isinstance(answers, str) or len(answers) != len(request.fields):
            raise InputError(
                f"{self.name}: the operator returned {answers!r}. It must return a list with one "
                f"answer for each of the request's fields, {list(request.fields)}."
            )
        return [str(answer) for answer in answers]

    def _gave_up(self) -> PassingFault:
        return PassingFault(f"{self.name}: no usable counts were typed in {_MOST_TRIES} tries.")


def _objection(counts: _Counts, rule: CountingRule, seconds: float) -> str:
    """Why these cannot be the counts of one gate, if they cannot."""
    if (most := max(counts.values())) > _FASTEST_HZ * seconds:
        return f"No detector gives {most:,} clicks in {seconds:g} s."
    for group in rule.groups:
        together, fewest = counts[_label(group)], min(counts[_label([c])] for c in group)
        if together > fewest:
            return f"{together:,} coincidences cannot come from {fewest:,} singles."
    return ""
