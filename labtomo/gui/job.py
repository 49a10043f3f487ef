"""The window's form, as the PyMeasure procedure that its queue holds."""

from collections.abc import Callable
from copy import copy
from functools import partial
from pathlib import Path
from typing import Any

from pymeasure.display.inputs import StringInput
from pymeasure.experiment import BooleanParameter, ListParameter, Parameter, Procedure, Results
from PySide6.QtWidgets import QFileDialog, QLineEdit, QStyle

from labtomo.api import set_up
from labtomo.clock import Cancelled, Clock
from labtomo.errors import InputError
from labtomo.estimators import dispatch
from labtomo.formats.bench_file import read_bench
from labtomo.gui.watch import Watch
from labtomo.mock_hardware import TABLE_NAMES
from labtomo.procedures.sweep import Sweep, dated_folder
from labtomo.procedures.tomography import PROCEDURES, Process, TwoQubit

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


def _shown(parameter: Parameter, **conditions: str | Callable[[Any], bool]) -> Parameter:
    """A copy that the form shows, and the job uses, only while other inputs meet the conditions."""
    conditional = copy(parameter)
    conditional.group_by = conditions
    return conditional


def _path(name: str, default: str = "", *, is_folder: bool) -> Parameter:
    return Parameter(name, default=default, ui_class=partial(_PathInput, is_folder=is_folder))


def _is_simulated(table: str) -> bool:
    return table != FROM_FILE


class Job(Procedure):  # type: ignore[misc]
    """One entry of the queue. When its turn comes, it opens the bench and runs the chosen sweep.

    The inputs have the names of the options of `labtomo.run`, in the order of the form.
    """

    table = ListParameter("Bench", choices=list(BENCHES), default=USUAL_TABLE)
    bench = _shown(_path("Bench file", is_folder=False), table=FROM_FILE)
    calibration = _shown(_path("Calibration, if not the bench's", is_folder=True), table=FROM_FILE)
    state = _shown(
        Parameter("Simulated state (optional)", default=""),
        table=_is_simulated,
        procedure=lambda name: name not in ("process", "detector"),
    )
    channel = _shown(
        Parameter("Simulated channel (optional)", default=""),
        table=_is_simulated,
        procedure=Process.name,
    )
    realtime = _shown(BooleanParameter("Simulate in real time", default=True), table=_is_simulated)
    procedure = ListParameter("Procedure", choices=list(PROCEDURES), default=TwoQubit.name)
    projections = _shown(TwoQubit.projections, procedure=TwoQubit.name)
    inputs = _shown(Process.inputs, procedure=Process.name)
    sample = Sweep.sample
    target = _shown(
        Parameter("Target, such as phi+ or HR (optional)", default=""),
        procedure=lambda name: name != "detector",
    )
    dwell = Sweep.dwell
    passes = Sweep.passes
    precision = Sweep.precision
    time_limit = _shown(Sweep.time_limit, precision=lambda precision: precision > 0)
    method = ListParameter(
        "Method", choices=[_USUAL_METHOD, *dispatch.METHODS], default=_USUAL_METHOD
    )
    arms = Sweep.arms
    keep_tags = Sweep.keep_tags
    out = _path("Folder for the runs", "runs", is_folder=True)

    DATA_COLUMNS = Sweep.DATA_COLUMNS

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
        dims = (2,) * (2 if kind.experiment == "process" else kind.arm_count)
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
                sweep = setup.sweep(dated_folder(Path(self.out.strip() or "runs"), self.procedure))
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


#: The form's inputs from top to bottom.
INPUTS = [name for name, value in vars(Job).items() if isinstance(value, Parameter)]


class NoFile(Results):  # type: ignore[misc]
    """PyMeasure's `Worker` insists on results. The run folder is the record, so no CSV is kept."""

    def __init__(self, job: Job) -> None:
        self.procedure, self.data_filename, self.data_filenames = job, "", ()

    def store_metadata(self) -> None:
        """The run folder has it."""
