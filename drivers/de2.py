"""The coincidence unit on an Altera DE2 board, as built for Beck's teaching laboratories."""

from typing import Annotated

from pydantic import Field

from labtomo.drivers.base import Options, PortDriver
from labtomo.drivers.counting import CounterDriver, summed
from labtomo.drivers.ports import Line
from labtomo.drivers.roles import CountingRule, Gate, Identity, PassingFault, TagSink

_INPUTS = (1, 2, 3, 4)
_FRAME_S = 0.1
_FRAME_BYTES = 40
# The rest of the frame under way, the next one, and the wait for the line to fall quiet.
_FRAMES_SKIPPED = 2.5
_MOST_FRAMES_SKIPPED = 30
# A long gate is checked in stretches, and a few that are damaged are counted again.
_STRETCH, _FRAMES_PER_FAULT = 20, 40
_FIFTEEN_COUNTERS_BYTES = 75
_END = b"\xff"
# How far the board's clock and the computer's may differ.
_DRIFT = 2e-4
_MOST_PER_FRAME = 1 << 24


class DE2Options(Options):
    #: The inputs of each coincidence counter in turn, as the board's switches are set.
    coincidences: list[list[Annotated[int, Field(ge=1, le=4)]]] = Field(max_length=4)


def _frames(duration_s: float) -> int:
    return max(round(duration_s / _FRAME_S), 1)


def decode_frame(frame: bytes) -> list[int] | None:
    """The eight counters of a frame without its terminator; None if it is damaged."""
    if len(frame) != _FRAME_BYTES or max(frame) > 0x7F:
        return None
    return [
        sum(byte << 7 * place for place, byte in enumerate(frame[first : first + 5]))
        for first in range(0, _FRAME_BYTES, 5)
    ]


class DE2(CounterDriver, PortDriver):
    """Inputs 1 to 4 are A, B, A' and B'. `half_window_ps` must state the board's window."""

    options_model = DE2Options
    config: DE2Options
    line = Line(19200)
    sets_window = False

    def identify(self) -> Identity:
        with self.exchange():
            self.adapter.read_until(_END)
            self._next_frame()
        return Identity("DE2")

    def configure(self, rule: CountingRule) -> float:
        self._check_inputs(rule, _INPUTS)
        self._refuse_delays(rule, "Match the cables instead.")
        self._places = self._places_of_groups(
            rule,
            self.config.coincidences,
            "Set the board's switches, and list the inputs in the option coincidences.",
        )
        self._rule = rule
        return 2.0 * rule.half_window_ps

    def gate_time_s(self, duration_s: float) -> float:
        return (_frames(duration_s) + _FRAMES_SKIPPED) * _FRAME_S

    def count(self, duration_s: float, tags: TagSink | None = None) -> Gate:
        rule = self._rule_for_gate(duration_s, tags)
        frames = _frames(duration_s)
        readings: list[list[int]] = []
        faults_left, is_in_step = frames // _FRAMES_PER_FAULT, False
        with self.exchange():
            start = self.clock.now()
            while len(readings) < frames:
                try:
                    if not is_in_step:
                        self._skip_to_live_frames()
                    readings += self._stretch(min(frames - len(readings), _STRETCH))
                    is_in_step = True
                except PassingFault:
                    if not (faults_left and self.adapter.is_open):
                        raise
                    faults_left, is_in_step = faults_left - 1, False
            if self.clock.now() - start < ((1 - _DRIFT) * frames + 0.5) * _FRAME_S:
                raise PassingFault(
                    f"{self.name}: frames came faster than the board makes them, so some are from "
                    f"before the gate. Check the cable and the serial adapter at {self.address}."
                )
        wanted = [channel - 1 for channel in rule.channels] + [4 + k for k in self._places]
        chosen = [[reading[k] for k in wanted] for reading in readings]
        return summed(chosen, rule, round(frames * _FRAME_S, 1))

    def _stretch(self, frames: int) -> list[list[int]]:
        due = self.clock.now() + (1 + _DRIFT) * frames * _FRAME_S
        readings = [self._next_frame() for _ in range(frames)]
        self._check_none_lost(due)
        return readings

    def _skip_to_live_frames(self) -> None:
        """Drop frames until one comes a period after the last; frames held up come in a burst.

        That one is dropped too, since its interval may have begun before the gate.
        """
        self.adapter.flush_read_buffer()
        self.adapter.allow(self.reply_timeout_s)
        self.adapter.read_until(_END)
        for _ in range(_MOST_FRAMES_SKIPPED):
            before = self.clock.now()
            self._next_frame()
            if abs(self.clock.now() - before - _FRAME_S) < _FRAME_S / 2:
                return
        raise PassingFault(
            f"{self.name}: frames come in bursts, so some may be from before the gate. Check the "
            f"cable and the serial adapter at {self.address}."
        )

    def _check_none_lost(self, due: float) -> None:
        """Frames have no number. A busy computer catches up; after a lost frame it cannot."""
        while (behind := self.clock.now() - due) > 0.75 * _FRAME_S:
            self._next_frame()
            due += _FRAME_S
            if self.clock.now() - due > behind - _FRAME_S / 4:
                raise PassingFault(
                    f"{self.name}: a frame was lost. Check the cable and the serial adapter at "
                    f"{self.address}."
                )

    def _next_frame(self) -> list[int]:
        self.adapter.allow(self.reply_timeout_s)
        frame = self.adapter.read_until(_END)
        if len(frame) == _FIFTEEN_COUNTERS_BYTES and max(frame) <= 0x7F:
            raise PassingFault(
                f"{self.name}: the board at {self.address} sends 15 counters, and this driver "
                'knows only the design with 8. Load that design, or read it with driver = "python".'
            )
        counters = decode_frame(frame)
        if counters is None or max(counters) >= _MOST_PER_FRAME:
            raise self.unreadable(frame)
        singles = dict(zip(_INPUTS, counters, strict=False))
        self._check_plausible(singles, self.config.coincidences, counters[4:])
        return counters
