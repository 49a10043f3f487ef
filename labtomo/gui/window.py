"""PyMeasure's managed window, with run folders in place of its CSV files."""

import logging
from functools import partial
from pathlib import Path
from threading import Thread

from pymeasure.display.manager import Experiment
from pymeasure.display.windows import ManagedWindowBase
from pymeasure.experiment import Procedure
from PySide6.QtCore import QPoint, Qt, QTimer, QUrl
from PySide6.QtGui import QCloseEvent, QDesktopServices
from PySide6.QtWidgets import QFileDialog, QLabel, QMenu, QMessageBox, QSplitter

from labtomo.analysis.stored import REPORT
from labtomo.errors import InputError, LabtomoError, suggestion
from labtomo.gui.form import BENCHES, FORM, MEASURE, RESUME
from labtomo.gui.job import GO_BACK, Job, NoFile
from labtomo.gui.prompt import Prompt
from labtomo.gui.tabs import LiveTab, LogTab, NumbersTab, ResultTab
from labtomo.gui.watch import Question, Watch
from labtomo.mock_hardware import TABLE_NAMES
from labtomo.report import wording
from labtomo.store.writer import is_unfinished

_REFRESH_MS = 150
_FOLDER, _STATUS, _PROCEDURE, _SAMPLE = 1, 3, 4, 5


class Window(ManagedWindowBase):  # type: ignore[misc]
    """A form, a queue of runs, and tabs that show the selected run."""

    def __init__(self, bench: Path | None, mock: str | None, out: Path | None) -> None:
        if bench and mock:
            raise InputError(
                "Give either a bench file (--bench FILE) or a simulated table (--mock)."
            )
        if mock and mock not in TABLE_NAMES:
            raise InputError(
                f"There is no simulated table {mock!r}. {suggestion(mock, TABLE_NAMES)}"
            )
        self.live, self.figures = LiveTab(), ResultTab()
        self.numbers, self.messages = NumbersTab(), LogTab()
        super().__init__(
            Job,
            widget_list=(self.live, self.figures, self.numbers, self.messages),
            inputs=list(FORM),
            displays=["procedure", "sample"],
            log_channel=__name__,
            log_level=logging.WARNING,
            inputs_in_scrollarea=True,
            enable_file_input=False,
        )
        # With pyzmq installed, PyMeasure would publish every run on all network interfaces.
        self.manager.port = None
        self.manager.failed.connect(self.finished)
        self.prompt: Prompt | None = None
        self._asked: Question | None = None
        self._idle = Watch("Choose a task and a bench, then press Queue.")
        self._is_stopping = self._is_closing = False
        self._arrange()
        if bench or mock:
            table = next(name for name, value in BENCHES.items() if value == (mock or False))
            self.inputs.table.setValue(table)
        self.inputs.bench.setValue(str(bench or ""))
        self.inputs.out.setValue(str(out or "runs"))
        self._timer = QTimer(self, interval=_REFRESH_MS)
        self._timer.timeout.connect(self.refresh)
        self._timer.start()

    def _arrange(self) -> None:
        self.setWindowTitle("labtomo")
        self.resize(1200, 860)
        self.status = QLabel(wordWrap=True, textFormat=Qt.TextFormat.PlainText, margin=6)
        self.status.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.browser_widget.layout().insertWidget(0, self.status)
        self.browser_widget.open_button.setText("Open a run...")
        # PyMeasure overlays the curves of ticked rows; here the selected row is shown.
        self.browser_widget.show_button.hide()
        self.browser_widget.hide_button.hide()
        self.browser.hideColumn(0)
        self.browser.setSortingEnabled(False)
        self.browser.headerItem().setText(_FOLDER, "Run")
        self.browser.setColumnWidth(_FOLDER, 300)
        self.browser.setColumnWidth(_PROCEDURE, 170)
        self.main.findChild(QSplitter).setSizes([660, 180])
        self.inputs.setMinimumWidth(330)
        self.inputs.parentWidget().layout().setStretchFactor(self.inputs, 1)

    @property
    def shown(self) -> Watch:
        """The selected run."""
        experiment = self.manager.experiments.with_browser_item(self.browser.currentItem())
        return experiment.procedure.watch if experiment else self._idle

    def refresh(self) -> None:
        """Bring everything in view up to date."""
        watch = self.shown
        self.tabs.currentWidget().refresh(watch)
        warnings = wording.warnings(watch.estimate) if watch.estimate else []
        warnings += watch.calibration.to_dict()["warnings"] if watch.calibration else []
        lines = [*watch.lines(), *(f"Warning: {warning}" for warning in warnings[:2])]
        if warnings[2:]:
            lines.append("More warnings are under Numbers.")
        self.status.setText("\n".join(lines))
        # A splitter gives wrapped text no room by itself, and would cut off its last lines.
        self.status.setMinimumHeight(0)
        needed = self.status.heightForWidth(self.status.width())
        self.status.setMinimumHeight(min(needed, self.height() // 3))
        for experiment in self.manager.experiments.queue:
            self._describe(experiment)
        is_running = self.manager.is_running()
        self._put(
            self.manager.running_experiment().procedure.watch.question if is_running else None
        )
        is_held = not is_running and self.manager.experiments.has_next()
        self.abort_button.setEnabled(is_running or is_held)
        self.abort_button.setText(
            "Continue" if is_held else "Stop now" if self._is_stopping else "Abort"
        )
        self.browser_widget.clear_button.setEnabled(not is_running)
        if self._is_closing and not is_running:
            self.close()

    def queue(self, procedure: Job | None = None) -> None:
        """Add what the form says to the queue, or say why not."""
        job = procedure or self.make_procedure()
        try:
            job.check()
        except LabtomoError as error:
            self._tell(str(error), QMessageBox.Icon.Warning).open()
            return
        experiment = self.new_experiment(NoFile(job))
        self.manager.queue(experiment)
        experiment.browser_item.setText(_PROCEDURE, job.title)
        if job.task != MEASURE:
            experiment.browser_item.setText(_SAMPLE, "")

    def abort(self) -> None:
        """Finish the setting and stop; then stop at once; or else continue a queue that is held."""
        if not self.manager.is_running():
            self.manager.resume()
        elif self._is_stopping:
            self.manager.running_experiment().procedure.button.stop_now()
        else:
            self._is_stopping = True
            self.manager.abort()
        self.refresh()

    def running(self, experiment: Experiment) -> None:
        self.browser.setCurrentItem(experiment.browser_item)

    def finished(self, experiment: Experiment) -> None:
        """However a run has ended. After an abort or a failure, those behind it wait."""
        self._is_stopping = False
        if experiment.procedure.watch.estimate:
            experiment.browser_item.setStatus(Procedure.FINISHED)
        elif not experiment.procedure.watch.log:
            experiment.procedure.watch.report("Stopped before the first count.")
        if not self.manager.experiments.has_next():
            # An abort would otherwise also hold back whatever is queued later.
            self.manager.resume()

    abort_returned = finished

    def open_experiment(self) -> None:
        start = self.inputs.out.value()
        if folder := QFileDialog.getExistingDirectory(self, "Open a run", start):
            self.open_run(Path(folder))

    def open_run(self, folder: Path) -> None:
        """List a stored run, and analyse it while any queue goes on."""
        job = Job()
        job.status, job.watch.status = Procedure.FINISHED, f"Analysing {folder}..."
        experiment = self.new_experiment(NoFile(job))
        self.manager.load(experiment)
        self.browser.removeItemWidget(experiment.browser_item, 2)
        experiment.browser_item.setText(_STATUS, "Stored")
        experiment.browser_item.setText(_PROCEDURE, "")
        self.browser.setCurrentItem(experiment.browser_item)
        Thread(target=job.watch.open, args=[folder], daemon=True).start()

    def browser_item_menu(self, position: QPoint) -> None:
        if experiment := self.manager.experiments.with_browser_item(self.browser.itemAt(position)):
            self.menu_for(experiment).exec(self.browser.viewport().mapToGlobal(position))

    def menu_for(self, experiment: Experiment) -> QMenu:
        """PyMeasure's own menu would offer to delete the data."""
        menu, job = QMenu(self), experiment.procedure
        folder, tuning = job.watch.folder, job.watch.tuning
        run = Path(tuning.after.data.origin.source) if tuning else folder
        for text, path in (
            ("Open the report", run and run / REPORT),
            ("Open the folder", folder),
        ):
            if path and path.exists():
                menu.addAction(text, partial(_open_outside, path))
        if not (self.manager.is_running() and self.manager.running_experiment() is experiment):
            if folder and is_unfinished(folder):
                menu.addAction("Resume this run", partial(self.resume_run, folder))
            if (made := job.watch.calibration) and made.findings:
                menu.addAction("Apply to the next runs", partial(self._apply, made.folder))
            if tuning:
                menu.addAction("Apply to the next runs", partial(self._hold, tuning.preset))
            if back := job.going_back():
                menu.addAction(GO_BACK, partial(self.queue, back))
            menu.addAction("Remove from the list", lambda: self._remove(experiment))
        return menu

    def closeEvent(self, event: QCloseEvent) -> None:
        """A run is stopped in good order first, so that it can be resumed."""
        if self.manager.is_running():
            event.ignore()
            self._is_closing = True
            self.abort()
        else:
            self._timer.stop()
            event.accept()

    def stop_and_close(self) -> None:
        """Without finishing the setting."""
        if not self._is_closing and not self.close():
            self.abort()

    def quit(self, event: object = None) -> None:
        self.close()

    def resume_run(self, folder: Path) -> None:
        self.queue(Job(task=RESUME, resume__folder=str(folder)))

    def _apply(self, calibration: Path) -> None:
        self.inputs.task.setValue(MEASURE)
        self.inputs.calibration.setValue(str(calibration))

    def _hold(self, preset: Path) -> None:
        self.inputs.task.setValue(MEASURE)
        self.inputs.preset.setValue(str(preset.absolute()))

    def _remove(self, experiment: Experiment) -> None:
        # Its turn may have come while the menu was open.
        if not (self.manager.is_running() and self.manager.running_experiment() is experiment):
            self.manager.remove(experiment)

    def _describe(self, experiment: Experiment) -> None:
        watch, item = experiment.procedure.watch, experiment.browser_item
        marks = wording.marks(watch.estimate) if watch.estimate else watch.marks
        name = watch.folder.name if watch.folder else ""
        item.setText(_FOLDER, f"{name} (simulated)".strip() if "SIMULATED" in marks else name)
        if watch.estimate:
            procedure = watch.estimate.data.origin.record.get("procedure", "")
            item.setText(_PROCEDURE, "tune" if watch.tuning else str(procedure))
            item.setText(_SAMPLE, wording.sample(watch.estimate))

    def _put(self, question: Question | None) -> None:
        """Show the run's request, or take it down once the run no longer waits."""
        if question is self._asked:
            return
        if self.prompt:
            self.prompt.close()
            self.prompt.deleteLater()
        self._asked, self.prompt = question, None
        if question:
            self.prompt = Prompt(question, self)
            self.prompt.open()

    def _tell(self, text: str, icon: QMessageBox.Icon) -> QMessageBox:
        box = QMessageBox(icon, "labtomo", text, parent=self)
        box.setTextFormat(Qt.TextFormat.PlainText)
        box.finished.connect(box.deleteLater)
        return box


def _open_outside(path: Path) -> None:
    QDesktopServices.openUrl(QUrl.fromLocalFile(path.absolute()))
