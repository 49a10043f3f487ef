"""What a procedure knows when it chooses its next step."""

from collections.abc import Callable, Sequence
from itertools import takewhile
from typing import Any

from pydantic_core import to_jsonable_python

from labtomo.analysis.runs import run_dataset
from labtomo.analysis.stored import analyse
from labtomo.data.dataset import DataSet
from labtomo.errors import InputError
from labtomo.inference.result import Estimate
from labtomo.options.analysis import Method
from labtomo.procedures.precision import Passes
from labtomo.store.records import Note, PlacedStep, Plan
from labtomo.store.writer import RunWriter


class Progress:
    """A run so far. It is the same after a kill and `resume`, and works out only what is asked for.

    Attributes:
        total: The number of settings that the run is expected to have, if that is known. A
            procedure may set it, and the live view then shows the time that is left.
        method: The method of the run's analysis, if one was given.
    """

    def __init__(
        self,
        run: RunWriter | None = None,
        keep_note: Callable[..., None] | None = None,
        method: Method | None = None,
    ) -> None:
        self._run, self._keep_note, self.method = run, keep_note, method
        self._rows = run.rows if run else []
        self._passes = Passes(run.header.plan) if run else None
        self._steps: list[PlacedStep] = []
        self._data: DataSet | None = None
        self._timed, self._time_s = 0, 0.0
        self._gaps_s = {n.rows: n.details["gap_s"] for n in self.notes if n.kind == "resume"}
        self.total: int | None = None

    @property
    def plan(self) -> Plan:
        """What was known before the run began."""
        assert self._run
        return self._run.header.plan

    @property
    def done(self) -> int:
        """How many settings are stored."""
        return len(self._rows)

    @property
    def data(self) -> DataSet:
        """The counts so far, with a row for each step."""
        if self._run is None or not self._rows:
            raise InputError("There are no counts before the first step. Look at progress.done.")
        if self._data is None or self._data.settings != self.done:
            self._data = run_dataset(self._run.contents, str(self._run.folder))
        return self._data

    @property
    def steps(self) -> Sequence[PlacedStep]:
        """The steps taken, with their `label`, `goals`, `dwell_s` and all their `positions`.

        A ket is there as text, such as `0.6,0.8j`. Return one of these steps to take it again.
        """
        if self._run:
            layout = self._run.header.layout
            self._steps += [row.step(layout) for row in self._rows[len(self._steps) :]]
        return self._steps

    @property
    def time_s(self) -> float:
        """The seconds on the table so far, without the gaps between a stop and its resumption."""
        while self._run and self._timed < self.done:
            index, row = self._timed, self._rows[self._timed]
            start = self._rows[index - 1].end_unix_s if index else self._run.header.started_unix_s
            span_s = row.end_unix_s - start - self._gaps_s.get(index, 0.0)
            self._timed, self._time_s = index + 1, self._time_s + max(span_s, row.live_time_s)
        return self._time_s

    @property
    def notes(self) -> Sequence[Note]:
        """The run's notes, each with its `kind`, `text`, `details` and the `rows` before it."""
        return self._run.notes if self._run else []

    def note(self, text: str, *, warning: bool = False, kind: str = "step", **details: Any) -> None:
        """Tell the operator, and keep it in the run. A `warning` is repeated in every result.

        `details` are stored as JSON, so a search can find its place again in `notes`.
        """
        plain = to_jsonable_python(details, fallback=lambda array: array.tolist())
        # A resumed run asks once more for the step that it did not finish.
        latest = takewhile(lambda note: note.rows == self.done, reversed(self.notes))
        if self._keep_note and all((note.text, note.details) != (text, plain) for note in latest):
            self._keep_note(kind, text, warning=warning, details=plain)

    def estimate(self, method: Method | None = None, **options: Any) -> Estimate:
        """The counts so far in the run's own analysis, or as in `labtomo.estimate`."""
        return analyse(self.data, method or self.method, **options)

    def planned_step(self) -> PlacedStep | None:
        """The next of a sweep's fixed steps, or None once its passes are done."""
        return self._passes.next_step(self) if self._passes else None


#: Gives the step that the runner takes next, or None to end the run.
NextStep = Callable[[Progress], PlacedStep | None]
