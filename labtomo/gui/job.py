"""One entry of the window's queue: a run or its rest, a calibration, a tuning or a move."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from pymeasure.experiment import Procedure, Results

from labtomo import api
from labtomo.activity import watching
from labtomo.clock import Cancelled
from labtomo.errors import InputError, with_notes
from labtomo.estimators import dispatch
from labtomo.formats.bench_file import read_bench
from labtomo.formats.presets import START
from labtomo.gui.form import (
    BENCHES,
    CALIBRATE,
    FORM,
    FROM_FILE,
    MEASURE,
    MOVE,
    OF_TASK,
    RESUME,
    TUNE,
    USUAL_TABLE,
)
from labtomo.gui.watch import Watch
from labtomo.inference.experiments import KINDS
from labtomo.options.declaration import split
from labtomo.options.measuring import TableOptions
from labtomo.procedures.calibration import IncompleteError, calibrate
from labtomo.procedures.events import Counted, Event, Started
from labtomo.procedures.interrupts import StopButton
from labtomo.procedures.measurement import Measurement, dated_folder
from labtomo.procedures.moving import readings_in_words, set_motors
from labtomo.procedures.tomography import PROCEDURES
from labtomo.procedures.tuning.tune import SIMULATED_TABLE, tomography_for
from labtomo.store.reader import read_run

GO_BACK = "Move the motors back"


class Job(type("Form", (Procedure,), FORM)):  # type: ignore[misc]
    """When its turn comes, it opens the bench and does what the form said.

    Its parameters are the form's inputs, which have the names of the options of `labtomo.run`.
    """

    DATA_COLUMNS = Measurement.DATA_COLUMNS

    def __init__(self, **values: Any) -> None:
        super().__init__(**values)
        self.watch = Watch("Queued")
        # PyMeasure's `Worker` replaces `should_stop` later.
        self.button = StopButton(lambda: bool(self.should_stop()))

    @property
    def title(self) -> str:
        """What the list calls it."""
        calibration = f"calibrate {self.calibrate__what}"
        titles = {CALIBRATE: calibration, TUNE: "tune", MOVE: "move", RESUME: "resume"}
        return str(titles.get(self.task, self.procedure))

    def options(self) -> dict[str, Any]:
        """The task's arguments: what the form shows, less what was left empty."""
        given = {}
        for name, parameter in self.parameter_objects().items():
            is_shown = all(
                wanted(getattr(self, key)) if callable(wanted) else getattr(self, key) == wanted
                for key, wanted in parameter.group_by.items()
            )
            value = parameter.value.strip() if isinstance(parameter.value, str) else parameter.value
            if is_shown and value != "" and name != "task":
                given[name.rpartition(OF_TASK)[2]] = value
        if table := given.pop("table", None):
            given["mock"] = BENCHES[table]
        return given

    def check(self) -> None:
        """Refuse at once what would otherwise stop the queue hours later."""
        options = self.options()
        if self.task == RESUME:
            if "folder" not in options:
                raise InputError("Choose the folder of the run to resume.")
            read_run(Path(options["folder"]))
        elif self.table == FROM_FILE and "bench" not in options:
            raise InputError("Choose a bench file, or a simulated table.")
        if "bench" in options:
            read_bench(options["bench"])
        if self.task == MEASURE:
            kind = PROCEDURES[self.procedure]
            dims = (2,) * (kind.arm_count + KINDS[kind.experiment].has_inputs)
            dispatch.parse_target(kind.experiment, dims, options.get("target"), "plus")
        elif self.task == TUNE:
            if "target" not in options:
                raise InputError("A tuning needs the state to aim at, such as phi+.")
            tomography_for(options["target"])

    def going_back(self) -> "Job | None":
        """The move that undoes this job, if it is a tuning that has begun."""
        start = self.watch.folder and self.watch.folder / START
        if not (start and start.is_file()):
            return None
        table = f"Simulated: {SIMULATED_TABLE}" if self.table == USUAL_TABLE else self.table
        same = {name: getattr(self, name) for name in ("bench", "calibration", "realtime")}
        return Job(task=MOVE, table=table, move__preset=str(start), **same)

    def execute(self) -> None:
        """PyMeasure's `Worker` takes `KeyboardInterrupt` for an abort."""
        watch = self.watch
        watch.status = "Opening the bench..."
        tasks: dict[str, Callable[..., None]] = {
            MEASURE: self._measure,
            CALIBRATE: self._calibrate,
            TUNE: self._tune,
            MOVE: self._move,
            RESUME: self._resume,
        }
        operator = partial(watch.ask, should_stop=self.should_stop)
        try:
            with self.button.wired(), watching(watch.activity):
                listeners = [watch, self._emit_progress]
                tasks[self.task](operator=operator, listeners=listeners, **self.options())
        except (KeyboardInterrupt, Cancelled) as stop:
            unsaid = (
                "Stopped." if watch.log or self.task == MOVE else "Stopped before the first count."
            )
            watch.report(with_notes(stop, unsaid) + self._how_to_go_back())
            raise KeyboardInterrupt from None
        except Exception as error:
            watch.fail(error, self._how_to_go_back())
            raise

    def _how_to_go_back(self) -> str:
        return f"\nOr right-click its row, and choose {GO_BACK}." if self.going_back() else ""

    def _measure(self, out: str = "runs", **options: Any) -> None:
        with api.set_up(**options) as setup:
            self.button.clock = setup.bench.clock
            self.watch.finish(setup.make(dated_folder(Path(out), self.procedure)).run())

    def _tune(self, out: str = "runs", **options: Any) -> None:
        folder = self.watch.folder = dated_folder(Path(out), "tune")
        tuning = self.watch.tuning = api.tune(out=folder, **options)
        self.watch.estimate = tuning.after
        self.watch.report(
            f"{tuning.summary}\nTo go back, right-click its row and choose {GO_BACK}."
        )

    def _move(self, listeners: object, bench: str | None = None, **options: Any) -> None:
        table, motors = split(TableOptions, options)
        with api.open_bench(bench, table) as opened:
            self.button.clock = opened.clock
            self.watch.marks = ["SIMULATED"] if opened.simulated else []
            self.watch.status = "Moving..."
            _, readings = set_motors(opened, motors)
            self.watch.report(", ".join(readings_in_words(opened, readings)))

    def _resume(self, **options: Any) -> None:
        self.watch.folder = Path(options["folder"])
        self.watch.finish(api.resume(**options))

    def _calibrate(
        self, what: str, bench: str | None = None, out: str = "calibrations", **options: Any
    ) -> None:
        table, stage = split(TableOptions, options)
        # A simulated table is laid out for the procedure that was last chosen.
        with api.open_bench(bench, table, PROCEDURES[self.procedure]()) as opened:
            self.button.clock = opened.clock
            folder = self.watch.folder = dated_folder(Path(out), what)
            try:
                self.watch.calibration = calibrate(what, opened, out=folder, **stage)
            except IncompleteError as error:
                self.watch.calibration = error.result
                raise
        self.watch.report(f"Stored in {folder}. To apply it, right-click its row.")

    def _emit_progress(self, event: Event) -> None:
        if isinstance(event, Started) and not event.done:
            self.emit("progress", 0)
        elif isinstance(event, Counted) and event.total:
            self.emit("progress", 100 * event.done / event.total)


class NoFile(Results):  # type: ignore[misc]
    """PyMeasure's `Worker` insists on results. The run folder is the record, so no CSV is kept."""

    def __init__(self, job: Job) -> None:
        self.procedure, self.data_filename, self.data_filenames = job, "", ()

    def store_metadata(self) -> None:
        """The run folder has it."""
