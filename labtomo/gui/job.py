"""The window's form, as the PyMeasure procedure that its queue holds."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from pymeasure.display.inputs import StringInput
from pymeasure.experiment import ListParameter, Parameter, Procedure, Results
from PySide6.QtWidgets import QFileDialog, QLineEdit, QStyle

from labtomo.api import set_up
from labtomo.clock import Cancelled, Clock
from labtomo.errors import InputError
from labtomo.estimators import dispatch
from labtomo.formats.bench_file import read_bench
from labtomo.gui.watch import Watch
from labtomo.inference.experiments import KINDS
from labtomo.inference.experiments.kind import ExperimentKind
from labtomo.mock_hardware import TABLE_NAMES
from labtomo.options.declaration import declared
from labtomo.options.measuring import RunOptions
from labtomo.procedures.measurement import Measurement, dated_folder
from labtomo.procedures.parameters import as_parameter
from labtomo.procedures.tomography import PROCEDURES, TwoQubit

FROM_FILE = "A bench file"
USUAL_TABLE = "Simulated table"
#: Each choice of bench, with its value of the option `mock`.
BENCHES: dict[str, str | bool] = {FROM_FILE: False, USUAL_TABLE: True} | {
    f"Simulated: {name}": name for name in TABLE_NAMES
}
_USUAL_METHOD = "default"


class _PathInput(StringInput):  # type: ignore[misc]
    def __init__(self, parameter: Parameter, *, is_folder: bool) -> None:
        super().__init__(parameter)
        self._is_folder = is_folder
        icon = self.style().standardIcon(QStyle.StandardPixmap.SP_DirOpenIcon)
        self.addAction(icon, QLineEdit.ActionPosition.TrailingPosition).triggered.connect(
            self._pick
        )

    def _pick(self) -> None:
        title, now = self.parameter.name, self.text()
        if self._is_folder:
            path = QFileDialog.getExistingDirectory(self, title, now)
        else:
            path = QFileDialog.getOpenFileName(self, title, now, "Bench files (*.toml)")[0]
        self.setText(path or now)


def _picker(*, is_folder: bool) -> Callable[[Parameter], _PathInput]:
    return partial(_PathInput, is_folder=is_folder)


def _field(name: str, **changes: Any) -> Parameter:
    return as_parameter(declared(RunOptions)[name], **changes)


def _is_simulated(table: str) -> bool:
    return table != FROM_FILE


def _if_kind(holds: Callable[[ExperimentKind], bool]) -> dict[str, Any]:
    return {"procedure": lambda name: holds(KINDS[PROCEDURES[name].experiment])}


def _form() -> dict[str, Parameter]:
    """The inputs from top to bottom. Each is shown, and used, only while its `group_by` holds."""
    simulated, from_file = {"table": _is_simulated}, {"table": FROM_FILE}
    folders = _picker(is_folder=True)
    procedures = {name: kind() for name, kind in PROCEDURES.items()}
    methods = dict.fromkeys(m for one in procedures.values() for m in KINDS[one.experiment].methods)
    form = {
        "table": ListParameter("Bench", choices=list(BENCHES), default=USUAL_TABLE),
        "bench": Parameter("Bench file", "", _picker(is_folder=False), from_file),
        "calibration": _field("calibration", ui_class=folders, group_by=from_file),
        "state": _field("state", group_by=simulated | _if_kind(lambda kind: not kind.has_inputs)),
        "channel": _field(
            "channel", group_by=simulated | _if_kind(lambda kind: kind.finds_channel)
        ),
        "realtime": _field("realtime", default=True, group_by=simulated),
        "procedure": ListParameter("Procedure", choices=list(PROCEDURES), default=TwoQubit.name),
        "target": _field("target", group_by=_if_kind(lambda kind: bool(kind.read_target))),
        "method": ListParameter("Method", [_USUAL_METHOD, *methods], default=_USUAL_METHOD),
    }
    for name in declared(RunOptions):
        takers = [taker for taker, one in procedures.items() if name in one.parameter_objects()]
        if takers:
            form[name] = _field(name, group_by={"procedure": takers.__contains__})
    form["time_limit"].group_by["precision"] = lambda precision: precision > 0
    return form | {"out": Parameter("Folder for the runs", "runs", folders)}


FORM = _form()


class Job(type("Form", (Procedure,), FORM)):  # type: ignore[misc]
    """One entry of the queue. When its turn comes, it opens the bench and runs the chosen sweep.

    Its parameters are the form's inputs, which have the names of the options of `labtomo.run`.
    """

    DATA_COLUMNS = Measurement.DATA_COLUMNS

    def __init__(self, **values: Any) -> None:
        super().__init__(**values)
        self.watch = Watch("Queued")
        self._clock: Clock | None = None

    def options(self) -> dict[str, Any]:
        """The arguments of `set_up`: what the form shows, less what was left empty."""
        given = {}
        for name, parameter in self.parameter_objects().items():
            is_shown = all(
                wanted(getattr(self, key)) if callable(wanted) else getattr(self, key) == wanted
                for key, wanted in parameter.group_by.items()
            )
            value = parameter.value.strip() if isinstance(parameter.value, str) else parameter.value
            if is_shown and value != "" and name not in ("table", "out"):
                given[name] = value
        if self.method == _USUAL_METHOD:
            del given["method"]
        return given | {"mock": BENCHES[self.table]}

    def check(self) -> None:
        """Refuse at once what would otherwise stop the queue hours later."""
        options, kind = self.options(), PROCEDURES[self.procedure]
        if self.table == FROM_FILE:
            if "bench" not in options:
                raise InputError("Choose a bench file, or a simulated table.")
            read_bench(options["bench"])
        dispatch.choose_method(kind.experiment, options.get("method"))
        dims = (2,) * (kind.arm_count + KINDS[kind.experiment].has_inputs)
        dispatch.parse_target(kind.experiment, dims, options.get("target"), "plus")

    def execute(self) -> None:
        """Run the sweep. PyMeasure's `Worker` takes `KeyboardInterrupt` for an abort."""
        watch = self.watch
        watch.status = "Opening the bench..."
        operator = (
            None if _is_simulated(self.table) else partial(watch.ask, should_stop=self.should_stop)
        )
        try:
            with set_up(listeners=[watch], operator=operator, **self.options()) as setup:
                self._clock = setup.bench.clock
                sweep = setup.make(dated_folder(Path(self.out.strip() or "runs"), self.procedure))
                sweep.emit, sweep.should_stop = self.emit, self.should_stop  # type: ignore[method-assign]
                watch.estimate = sweep.run()
        except (KeyboardInterrupt, Cancelled) as stop:
            watch.report(str(stop) or "Stopped before the first count.")
            raise KeyboardInterrupt from None
        except Exception as error:
            watch.fail(error)
            raise
        watch.report(f"Finished. The counts, the result and the report are in {sweep.folder}")

    def stop_now(self) -> None:
        """Stop the motors without finishing the setting, as a second Ctrl+C does."""
        if self._clock:
            self._clock.cancel()


class NoFile(Results):  # type: ignore[misc]
    """PyMeasure's `Worker` insists on results. The run folder is the record, so no CSV is kept."""

    def __init__(self, job: Job) -> None:
        self.procedure, self.data_filename, self.data_filenames = job, "", ()

    def store_metadata(self) -> None:
        """The run folder has it."""
