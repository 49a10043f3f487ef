"""The one runner: start every move, wait once, settle, count, commit, notify."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

from labtomo.analysis.runs import rows_dataset
from labtomo.clock import Cancelled
from labtomo.drivers.roles import CountingRule, Gate, PassingFault
from labtomo.errors import HardwareError
from labtomo.options.analysis import Method
from labtomo.procedures.announcer import Announcer
from labtomo.procedures.bench import Bench, named_rates, named_readings
from labtomo.procedures.events import Counted, Notice
from labtomo.procedures.progress import NextStep, Progress
from labtomo.procedures.rig import COUNTER
from labtomo.procedures.source_watch import Light, Monitor, monitors
from labtomo.requests import Request
from labtomo.store.records import Arrangement, Note, PlacedStep, Row, TagFile
from labtomo.store.writer import RunWriter

#: The wait before each retry of a passing fault. One more fault after the last is a lasting one.
RETRY_WAITS_S = (0.5, 2.0, 5.0)
LONGEST_PAUSE_S = 1800.0

_SECOND_LOOKS = 3
_PAUSE_POLL_S = 5.0
# A very short gate could not tell faint light from none.
_SHORTEST_WITNESS_S = 1.0


@dataclass(frozen=True)
class _Measured:
    positions: tuple[float, ...]
    gate: Gate
    start_unix_s: float
    end_unix_s: float
    tags: TagFile | None

    def light(self, monitor: Monitor) -> Light:
        return monitor.light(self.gate)


class Runner:
    """Takes the steps that a procedure gives, one after another, into a run's journal."""

    def __init__(
        self, bench: Bench, writer: RunWriter, announce: Announcer, should_stop: Callable[[], bool]
    ) -> None:
        self._bench, self._rig, self._clock = bench, bench.rig, bench.clock
        self._writer, self._header, self._plan = writer, writer.header, writer.header.plan
        self._announce, self._should_stop = announce, should_stop
        self._spec = bench.spec
        self._arranged: tuple[Arrangement, ...] = ()
        self._is_configured = False
        self._rows_taken, self._seconds_taken = 0, 0.0
        self._monitors = monitors(self._header, self._spec)
        for row in writer.rows:
            step = row.step(self._header.layout)
            for monitor in self._monitors:
                monitor.accept(step, monitor.light(row))

    def run(self, next_step: NextStep, method: Method | None) -> None:
        """Commit a row for each step until there is none. Raises `Cancelled` when asked to stop."""
        progress, began = Progress(self._writer, self.note, method), self._clock.now()
        while step := next_step(progress):
            self._stop_if_asked()
            # A sweep's rare looks at its precision would spoil the estimate of its pace.
            began = began if self._plan.computed else self._clock.now()
            self._arrange(step.arrangements)
            measured = self._measure_while_lit(step)
            row = Row(
                label=step.label,
                pass_index=step.pass_index or self._plan.pass_index(progress.done),
                goals=step.goals,
                requested=tuple(step.positions[axis] for axis in self._header.layout.axes),
                dwell_s=step.dwell_s,
                positions=measured.positions,
                start_unix_s=measured.start_unix_s,
                end_unix_s=measured.end_unix_s,
                tags=measured.tags,
                **self._counts(measured.gate),
            )
            self._writer.commit(row)
            self._watch_brightness(step, measured)
            self._watch_gate_time(measured)
            pace_s, began = self._pace_s(step, self._clock.now() - began), self._clock.now()
            self._announce(partial(self._counted, row, progress.done, progress.total, pace_s))
        self._arrange(())

    def note(self, kind: str, text: str, **fields: Any) -> None:
        """Tell the listeners, and keep it in the run."""
        self._announce(Notice(text))
        rows, now = len(self._writer.rows), self._clock.unix_time_s()
        self._writer.note(Note(kind=kind, text=text, rows=rows, unix_s=now, **fields))

    @property
    def left_arranged(self) -> list[str]:
        """What the operator must still take back after a run that ended early."""
        return [arrangement.undo_text for arrangement in self._arranged]

    def _measure_while_lit(self, step: PlacedStep) -> _Measured:
        """A gate with the usual singles, or whose fewer singles come again with the source on."""
        earlier: _Measured | None = None
        for _ in range(_SECOND_LOOKS):
            measured = self._measure(step)
            dark = [m for m in self._monitors if m.looks_dark(step, measured.light(m))]
            doubtful = dark or [m for m in self._monitors if m.change(step, measured.light(m)) < 0]
            if not doubtful or (earlier and self._agree(earlier, measured)):
                return measured
            text = f"Little light in {doubtful[0].name} at {step.label}: taking a second look."
            self.note("second look", text, details=asdict(measured.gate))
            was_paused = [self._await_light(monitor, step) for monitor in dark]
            earlier = None if any(was_paused) else measured
        measured = self._measure(step)
        if any(m.looks_dark(step, measured.light(m)) for m in self._monitors) and not (
            earlier and self._agree(earlier, measured)
        ):
            raise HardwareError("The light keeps dropping out. Check the laser and the coupling.")
        return measured

    def _counts(self, gate: Gate) -> dict[str, Any]:
        """The fields of a row. The counter counts the subgroups after the groups."""
        groups = len(self._header.layout.groups)
        return vars(gate) | {
            "coincidences": gate.coincidences[:groups],
            "partial_coincidences": gate.coincidences[groups:],
            "delayed": gate.delayed and gate.delayed[:groups],
        }

    def _agree(self, one: _Measured, other: _Measured) -> bool:
        return not any(other.light(m).change_from(one.light(m)) for m in self._monitors)

    def _await_light(self, monitor: Monitor, step: PlacedStep) -> bool:
        """Return once a setting that must be lit is lit, and say whether that took a pause."""
        gate = {"dwell_s": max(step.dwell_s, _SHORTEST_WITNESS_S), "keep_tags": False}
        witnesses = [one.model_copy(update=gate) for one in monitor.witnesses(self._rig, step)]
        began, paused = self._clock.now(), False
        while not any(self._is_lit(monitor, witness) for witness in witnesses):
            if not paused:
                self.note("pause", f"No light in {monitor.name}. Paused until it is back.")
            paused = True
            self._stop_if_asked()
            if self._clock.now() - began > LONGEST_PAUSE_S:
                raise HardwareError(
                    f"No light in {monitor.name} for {LONGEST_PAUSE_S / 60:.0f} minutes. Check the "
                    "laser, the shutters, the detectors and their dark_rate_hz or dark_reading."
                )
            self._clock.sleep(_PAUSE_POLL_S)
        if paused:
            self.note("continue", f"The light is back after {self._clock.now() - began:.0f} s.")
        return paused

    def _is_lit(self, monitor: Monitor, witness: PlacedStep) -> bool:
        light = self._measure(witness).light(monitor)
        is_lit = monitor.shows_source(witness, light)
        if is_lit:
            monitor.accept(witness, light)
        return is_lit

    def _watch_brightness(self, step: PlacedStep, measured: _Measured) -> None:
        for monitor in self._monitors:
            change = monitor.change(step, measured.light(monitor))
            monitor.accept(step, measured.light(monitor))
            if change and all(note.kind != "brightness" for note in self._writer.notes):
                text = (
                    f"The {'readings' if measured.gate.readings else 'singles'} of {monitor.name} "
                    f"{'rose' if change > 0 else 'fell'} by "
                    f"{abs(change):.0%} between two gates at the same analyser setting, seen at "
                    f"{step.label}: the brightness was not steady."
                )
                self.note("brightness", text, warning=True)

    def _watch_gate_time(self, measured: _Measured) -> None:
        took_s = measured.end_unix_s - measured.start_unix_s
        warning = self._bench.early_gate_warning(measured.gate.live_time_s, took_s)
        if warning and all(note.kind != "early gate" for note in self._writer.notes):
            self.note("early gate", warning, warning=True)

    def _measure(self, step: PlacedStep) -> _Measured:
        faults = 0
        while True:
            try:
                if faults:
                    self._rig.connect([COUNTER, *self._header.layout.axes])
                return self._move_and_count(step)
            except PassingFault as fault:
                self._is_configured = False
                self._rig.stop()
                if faults == len(RETRY_WAITS_S):
                    raise HardwareError(f"{fault} It failed {faults + 1} times.") from fault
                self.note("retry", f"{fault} Trying {step.label} again.")
                self._clock.sleep(RETRY_WAITS_S[faults])
                faults += 1

    def _move_and_count(self, step: PlacedStep) -> _Measured:
        layout, counter, folder = self._header.layout, self._rig.counter, self._writer.folder
        if not self._is_configured:
            groups = layout.groups + layout.subgroups
            counter.configure(
                CountingRule(layout.channels, layout.delays_ps, groups, layout.half_window_ps)
            )
            self._is_configured = True
        self._rig.move(step.positions)
        positions = self._rig.read_back(layout.axes)
        start, tags = self._clock.unix_time_s(), None
        if step.keep_tags:
            from labtomo.store.tags import TagWriter

            sink = TagWriter(folder, len(self._writer.rows))
            gate = counter.count(step.dwell_s, sink)
            tags = sink.finish()
        else:
            gate = counter.count(step.dwell_s)
        return _Measured(positions, gate, start, self._clock.unix_time_s(), tags)

    def _arrange(self, wanted: tuple[Arrangement, ...]) -> None:
        for old in reversed(self._arranged):
            if old not in wanted:
                self._bench.ask(Request(old.undo_text, old.undo_action, old.arguments))
                self._arranged = tuple(kept for kept in self._arranged if kept != old)
        for new in wanted:
            if new not in self._arranged:
                self._arranged += (new,)
                self._bench.ask(Request(new.text, new.action, new.arguments))

    def _stop_if_asked(self) -> None:
        if self._should_stop():
            raise Cancelled

    def _pace_s(self, step: PlacedStep, last_s: float) -> float:
        """Seconds per setting so far. The first includes homing, so its dwell stands in."""
        self._seconds_taken += last_s if self._rows_taken else step.dwell_s
        self._rows_taken += 1
        return self._seconds_taken / self._rows_taken

    def _counted(self, row: Row, done: int, total: int | None, pace_s: float) -> Counted:
        layout, counts = self._header.layout, (*row.singles, *row.coincidences)
        rates, readings = {}, {}
        if row.readings:
            readings = named_readings(self._spec, layout.channels, row.readings)
        else:
            rates = named_rates(self._spec, layout.channels, layout.groups, counts, row.live_time_s)
        data = rows_dataset(self._header, self._spec, [row]) if self._plan.experiment else None
        if total is None or total < done:
            return Counted(row.label, done, None, None, rates, data, readings, layout.unit)
        left_s = pace_s * (total - done)
        return Counted(row.label, done, total, left_s, rates, data, readings, layout.unit)
