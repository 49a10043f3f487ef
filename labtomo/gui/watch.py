"""What the window knows about one run. Other threads write here, and the window's timer reads."""

import threading
import time
import traceback
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from labtomo.activity import Activity, watching
from labtomo.analysis.loading import estimate, load
from labtomo.data.dataset import DataSet
from labtomo.errors import LabtomoError, with_notes
from labtomo.inference.result import Estimate
from labtomo.procedures.calibration import CalibrationResult
from labtomo.procedures.events import Counted, Ended, Event, Notice, Started
from labtomo.procedures.tuning.tune import Tuning
from labtomo.report import numbers
from labtomo.report.running import RunningEstimate
from labtomo.report.waiting import status_lines
from labtomo.requests import Request


@dataclass
class Question:
    """A request that waits for the operator. `is_done` and `typed` are the answer."""

    text: str
    fields: tuple[str, ...] = ()
    typed: list[str] = field(default_factory=list)
    is_done: bool = False
    answered: threading.Event = field(default_factory=threading.Event)


class Watch:
    """A listener that remembers. `labels` and `rates_hz` have an entry for each setting so far.

    With a `unit`, those are a meter's readings.
    """

    def __init__(self, status: str) -> None:
        self.status = status
        self.folder: Path | None = None
        self.marks: list[str] = []
        self.rates_hz: list[Mapping[str, float]] = []
        self.unit = ""
        self.labels: list[str] = []
        self.running = RunningEstimate(None)
        self.estimate: Estimate | None = None
        self.calibration: CalibrationResult | None = None
        self.tuning: Tuning | None = None
        self.activity = Activity()
        self._analysing_since: float | None = None
        self.question: Question | None = None
        self.is_counting = False
        self.log: list[str] = []

    def __call__(self, event: Event) -> None:
        if isinstance(event, Started):
            # Each run of a calibration or a tuning begins anew, inside the folder of the whole.
            self.folder, self.running = self.folder or event.folder, RunningEstimate(event.target)
            self.marks, self.is_counting = ["SIMULATED"] if event.simulated else [], True
            self.labels, self.rates_hz = [], []
            if event.done:
                with suppress(LabtomoError):
                    self.running.add(load(event.folder).select(range(event.done)))
            self.report(f"Counting {event.total or 'the'} settings into {event.folder}")
        elif isinstance(event, Counted):
            self.running.add(event.data)
            self.unit = event.unit
            self.labels.append(event.label)
            self.rates_hz.append(event.readings or event.rates_hz)
            out_of = f" of {event.total}" if event.total else ""
            self.status = f"Setting {event.done}{out_of} ({event.label})"
            if event.time_left_s is not None:
                self.status += f", {numbers.duration(event.time_left_s)} left"
        elif isinstance(event, Notice):
            self.report(event.text)
        elif isinstance(event, Ended):
            self.is_counting = False
            if event.outcome == "finished":
                self._analysing_since = time.monotonic()
            else:
                self.marks = [*self.marks, "PARTIAL RUN"]

    def lines(self) -> list[str]:
        """What is happening now."""
        if (since := self._analysing_since) is None:
            return [self.status]
        return status_lines(self.activity, time.monotonic() - since)

    def finish(self, result: Estimate) -> None:
        self.estimate = result
        self.report(f"Finished. The counts, the result and any report are in {self.folder}")

    def report(self, text: str) -> None:
        """Show `text` now, and keep it in the log."""
        self.status, self._analysing_since = text, None
        self.log.append(f"{time.strftime('%H:%M:%S')}  {text}")

    def fail(self, error: Exception, advice: str = "") -> None:
        """Report an error. Only one that labtomo did not expect gets a traceback."""
        if isinstance(error, LabtomoError):
            self.report(with_notes(error) + advice)
        else:
            self.log.append("".join(traceback.format_exception(error)))
            self.report(f"An unexpected error, which the log has in full: {error!r}{advice}")

    def ask(self, request: Request, should_stop: Callable[[], bool]) -> list[str]:
        """Wait for the operator. A refusal or an abort stops the run as Ctrl+C at a prompt does."""
        self.question = question = Question(request.text, request.fields)
        try:
            while not question.answered.wait(0.05) and not should_stop():
                pass
        finally:
            self.question = None
        if not question.is_done:
            raise KeyboardInterrupt
        return question.typed

    def open(self, folder: Path) -> None:
        """Repeat a stored run's own analysis. This takes seconds, so give it a thread."""
        self.folder, self._analysing_since = folder, time.monotonic()
        try:
            with watching(self.activity):
                result = estimate(folder)
        except Exception as error:
            self.fail(error)
            return
        self.unit, self.rates_hz = result.data.unit, _stored_rates(result.data)
        self.labels, self.estimate = list(result.data.labels), result
        self.report(f"Opened {folder}")


def _stored_rates(data: DataSet) -> list[Mapping[str, float]]:
    """Each arm's singles and all the coincidences, at every setting."""
    if data.analogue:
        return [{f"port {n}": value for n, value in enumerate(row)} for row in data.counts.tolist()]
    arms = zip(data.analysers or (), data.singles or (), strict=False)
    totals = {arm.name: singles.sum(axis=1) for arm, singles in arms}
    if data.heralds is not None:
        totals["herald"] = data.heralds
    totals[" & ".join(totals) if len(totals) > 1 else "counts"] = data.counts.sum(axis=1)
    return [
        {name: float(counts[setting] / seconds) for name, counts in totals.items()}
        for setting, seconds in enumerate(data.live_time_s)
    ]
