"""The window's inputs, as PyMeasure parameters made from the declared options."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from pymeasure.display.inputs import StringInput
from pymeasure.experiment import ListParameter, Parameter
from PySide6.QtWidgets import QFileDialog, QLineEdit, QStyle

from labtomo.inference.experiments import KINDS
from labtomo.inference.experiments.kind import ExperimentKind
from labtomo.mock_hardware import TABLE_NAMES
from labtomo.options.declaration import declared
from labtomo.options.measuring import (
    MeasurementOptions,
    MotorOptions,
    RunOptions,
    StageOptions,
    TuneOptions,
    TuningOptions,
)
from labtomo.procedures.calibration.stages import MEASURED
from labtomo.procedures.parameters import as_parameter
from labtomo.procedures.tomography import PROCEDURES, TwoQubit

TASKS = "Measure", "Calibrate", "Tune", "Move motors", "Resume a run"
MEASURE, CALIBRATE, TUNE, MOVE, RESUME = TASKS
FROM_FILE = "A bench file"
USUAL_TABLE = "Simulated table"
#: Each choice of bench, with its value of the option `mock`.
BENCHES: dict[str, str | bool] = {FROM_FILE: False, USUAL_TABLE: True} | {
    f"Simulated: {name}": name for name in TABLE_NAMES
}
#: An input that belongs to one task has its option's name after this and the task's.
OF_TASK = "__"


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


def _field(name: str, group: type = RunOptions, **changes: Any) -> Parameter:
    return as_parameter(declared(group)[name], **changes)


def _if_kind(holds: Callable[[ExperimentKind], bool]) -> dict[str, Any]:
    return {"task": MEASURE, "procedure": lambda name: holds(KINDS[PROCEDURES[name].experiment])}


def _table() -> dict[str, Parameter]:
    new = {"task": lambda task: task != RESUME}
    simulated = new | {"table": lambda table: table != FROM_FILE}
    return {
        "table": ListParameter("Bench", list(BENCHES), default=USUAL_TABLE, group_by=new),
        "bench": Parameter("Bench file", "", _picker(is_folder=False), new | {"table": FROM_FILE}),
        "calibration": _field("calibration", ui_class=_picker(is_folder=True), group_by=new),
        "state": _field("state", group_by=simulated | _if_kind(lambda kind: not kind.has_inputs)),
        "channel": _field("channel", group_by=simulated | _if_kind(lambda k: k.finds_channel)),
        "realtime": _field("realtime", default=True, group_by=simulated),
    }


def _measuring() -> dict[str, Parameter]:
    task, methods = {"task": MEASURE}, KINDS["state"].methods
    has_choice = _if_kind(lambda kind: kind.methods == methods)
    form = {
        "procedure": ListParameter(
            "Procedure", list(PROCEDURES), default=TwoQubit.name, group_by=task
        ),
        "target": _field("target", group_by=_if_kind(lambda kind: bool(kind.read_target))),
        "method": ListParameter("Method", list(methods), default=methods[0], group_by=has_choice),
    }
    parameters = {name: kind().parameter_objects() for name, kind in PROCEDURES.items()}
    for name in declared(RunOptions):
        if takers := [taker for taker, own in parameters.items() if name in own]:
            form[name] = _field(name, group_by=task | {"procedure": takers.__contains__})
    form |= {name: _field(name, group_by=task) for name in declared(MotorOptions)}
    return form | {"out": Parameter("Folder for the runs", "runs", _picker(is_folder=True), task)}


def _calibrating() -> dict[str, Parameter]:
    task = {"task": CALIBRATE}
    names = [name for name, option in declared(StageOptions).items() if option.label]
    form = {
        "what": ListParameter("What", list(MEASURED), default=MEASURED[0], group_by=task),
        **{name: _field(name, StageOptions, group_by=task) for name in names},
        "out": Parameter("Folder for calibrations", "calibrations", _picker(is_folder=True), task),
    }
    return {f"calibrate{OF_TASK}{name}": parameter for name, parameter in form.items()}


def _tuning() -> dict[str, Parameter]:
    task, methods = {"task": TUNE}, KINDS["state"].methods
    needed = replace(declared(TuneOptions)["target"], label="Target, such as phi+")
    names = [*declared(TuningOptions), *declared(MeasurementOptions), *declared(MotorOptions)]
    form = {
        "state": _field("state", group_by=task | {"table": lambda table: table != FROM_FILE}),
        "target": as_parameter(needed, group_by=task),
        "method": ListParameter("Method", list(methods), default=methods[0], group_by=task),
        **{name: _field(name, TuneOptions, group_by=task) for name in names},
        "out": Parameter("Folder for the runs", "runs", _picker(is_folder=True), task),
    }
    return {f"tune{OF_TASK}{name}": parameter for name, parameter in form.items()}


def _moving() -> dict[str, Parameter]:
    return {f"move{OF_TASK}{n}": _field(n, group_by={"task": MOVE}) for n in declared(MotorOptions)}


def _resuming() -> dict[str, Parameter]:
    task = {"task": RESUME}
    form = {
        "folder": Parameter("Run folder", "", _picker(is_folder=True), task),
        "bench": Parameter("Bench file, if it has moved", "", _picker(is_folder=False), task),
    }
    return {f"resume{OF_TASK}{name}": parameter for name, parameter in form.items()}


#: The inputs from top to bottom. Each is shown, and used, only while its `group_by` holds.
FORM = {
    "task": ListParameter("Task", list(TASKS), default=MEASURE),
    **_table(),
    **_measuring(),
    **_calibrating(),
    **_tuning(),
    **_moving(),
    **_resuming(),
}
