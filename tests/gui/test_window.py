import sys
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import pytest
from marks import slow_but

import labtomo
from labtomo.clock import VirtualClock
from labtomo.requests import Request

QtWidgets = pytest.importorskip("PySide6.QtWidgets", exc_type=ImportError)
pytest.importorskip("pyqtgraph")

from pymeasure.experiment import workers  # noqa: E402
from PySide6.QtCore import QCoreApplication, QEvent, Qt, QTimer  # noqa: E402
from PySide6.QtTest import QTest  # noqa: E402

from labtomo import gui  # noqa: E402
from labtomo.gui.window import Window  # noqa: E402
from labtomo.procedures import PROCEDURES  # noqa: E402
from labtomo.procedures.runner import Runner  # noqa: E402

SAMPLE = "<b>$\\x$</b>"
FORM = {"procedure": "one-qubit", "state": "0.6,0.8j", "method": "mle", "sample": SAMPLE}


@pytest.fixture(scope="module")
def application():
    return QtWidgets.QApplication.instance() or QtWidgets.QApplication([])


@pytest.fixture
def window(application, tmp_path, monkeypatch):
    """Qt prints an exception in a slot and goes on, so they are collected here."""
    errors = []
    monkeypatch.setattr(sys, "excepthook", lambda *error: errors.append(error))
    window = Window(None, "elliptec", tmp_path / "runs")
    fill(window, **FORM, realtime=False)
    window.show()
    yield window
    window.close()
    until(window, window.isHidden)
    assert not errors


@pytest.fixture
def hold(monkeypatch):
    """Keeps a run in its fifth setting until `go` is set, as a long dwell would."""
    gate = SimpleNamespace(reached=threading.Event(), go=threading.Event())
    sleep = VirtualClock.sleep
    runners, begin = [], Runner.__init__
    monkeypatch.setattr(Runner, "__init__", lambda *a: runners.append(a[2]) or begin(*a))

    gate.runners = runners

    def slow(clock, seconds):
        while runners and len(runners[-1].rows) == 4 and not gate.go.wait(0.01):
            gate.reached.set()
            clock.checkpoint()
        sleep(clock, seconds)

    monkeypatch.setattr(VirtualClock, "sleep", slow)
    yield gate
    gate.go.set()


def fill(window, **values):
    for name, value in values.items():
        getattr(window.inputs, name).setValue(value)


def until(window, condition):
    deadline = time.monotonic() + 200
    while not condition():
        assert time.monotonic() < deadline, window.status.text()
        QtWidgets.QApplication.processEvents()
        time.sleep(0.01)
    window.refresh()


def run_to_end(window):
    until(window, lambda: not window.manager.is_running())


def statuses(window):
    return [entry.browser_item.text(3) for entry in window.manager.experiments.queue]


def words(picture):
    return " ".join(text.get_text() for text in picture.figure.texts)


def listening_sockets():
    """Those of this process, where the system tells."""
    own = {link.resolve().name for link in Path("/proc/self/fd").glob("*")}
    tables = Path("/proc/net").glob("tcp*")
    rows = [line.split() for path in tables for line in path.read_text().splitlines()[1:]]
    return {row[9] for row in rows if row[3] == "0A" and f"socket:[{row[9]}]" in own}


def test_a_whole_run_is_the_same_as_a_blocking_one_and_opens_no_port(
    window, hold, tmp_path, monkeypatch
):
    published, before = [], listening_sockets()
    monkeypatch.setattr(workers, "zmq", SimpleNamespace(Context=lambda: published.append(1)))
    window.queue_button.click()
    until(window, lambda: hold.reached.is_set() and len(window.shown.rates_hz) == 4)
    until(window, lambda: window.live.picture.figure and "after 4" in words(window.live.picture))
    assert "SIMULATED" in words(window.live.picture)
    assert window.status.text().startswith("Setting 4 of 6")
    assert len(window.live.singles.listDataItems()[0].yData) == 4
    ticks = window.live.singles.getAxis("bottom")._tickLevels[0]
    assert [label for _, label in ticks] == list(labtomo.load(window.shown.folder).labels)
    assert listening_sockets() == before
    hold.go.set()
    run_to_end(window)
    assert statuses(window) == ["Finished"]
    assert not published

    (folder,) = (tmp_path / "runs").iterdir()
    plain = labtomo.run(mock="elliptec", out=tmp_path / "plain", **FORM)
    assert window.shown.estimate.rho == pytest.approx(plain.rho)
    assert {p.name for p in folder.iterdir()} == {p.name for p in (tmp_path / "plain").iterdir()}
    assert SAMPLE in words(window.live.picture)

    window.open_run(folder)
    until(window, lambda: window.shown.estimate)
    assert window.shown.estimate.rho == pytest.approx(plain.rho)
    window.tabs.setCurrentWidget(window.numbers)
    window.refresh()
    assert SAMPLE in window.numbers.toPlainText()
    window.tabs.setCurrentWidget(window.figures)
    window.refresh()
    window.figures.choice.setCurrentText("bloch")
    saved = tmp_path / "bloch.svg"
    monkeypatch.setattr(QtWidgets.QFileDialog, "getSaveFileName", lambda *_: (str(saved), ""))
    window.figures.save_button.click()
    assert "Bloch sphere" in saved.read_text(encoding="utf-8")


def test_an_abort_finishes_the_setting_and_holds_the_queue(window, hold):
    window.queue_button.click()
    window.queue_button.click()
    until(window, hold.reached.is_set)
    window.abort_button.click()
    hold.go.set()
    run_to_end(window)
    assert statuses(window) == ["Aborted", "Queued"]
    assert "labtomo resume" in window.status.text()
    assert "PARTIAL RUN" in words(window.live.picture)
    assert labtomo.load(window.shown.folder).settings == 5
    assert window.abort_button.text() == "Continue"
    window.abort_button.click()
    run_to_end(window)
    assert statuses(window) == ["Aborted", "Finished"]


def test_a_second_press_stops_at_once_and_the_next_run_still_starts(window, hold):
    window.queue_button.click()
    until(window, hold.reached.is_set)
    window.abort_button.click()
    assert window.abort_button.text() == "Stop now"
    window.abort_button.click()
    run_to_end(window)
    assert labtomo.load(window.shown.folder).settings == 4
    hold.reached.clear()
    window.queue_button.click()
    until(window, hold.reached.is_set)

    window.close()
    assert window.isVisible()
    hold.go.set()
    until(window, window.isHidden)
    assert statuses(window) == ["Aborted", "Aborted"]


def choose_from_menu(window, text):
    menu = window.menu_for(window.manager.experiments.queue[-1])
    {action.text(): action for action in menu.actions()}[text].trigger()


def test_a_stopped_run_is_resumed_from_its_row_and_can_be_stopped_again(window, hold):
    fill(window, report=False)
    window.queue_button.click()
    for _ in range(2):
        until(window, hold.reached.is_set)
        window.abort_button.click()
        window.abort_button.click()
        run_to_end(window)
        assert labtomo.load(window.shown.folder).settings == 4
        hold.reached.clear()
        hold.runners.clear()
        choose_from_menu(window, "Resume this run")
    hold.go.set()
    run_to_end(window)
    assert statuses(window) == ["Aborted", "Aborted", "Finished"]
    assert window.shown.estimate.data.settings == 6
    assert window.shown.estimate.fidelity > 0.98
    with pytest.raises(KeyError):
        choose_from_menu(window, "Resume this run")


def test_a_calibration_is_shown_and_then_applied(window, tmp_path):
    fill(window, task="Calibrate", calibrate__what="darks", calibrate__out=str(tmp_path / "made"))
    assert not window.inputs.target.isVisible()
    window.queue_button.click()
    run_to_end(window)
    (folder,) = (tmp_path / "made").iterdir()
    for tab in (window.numbers, window.figures):
        window.tabs.setCurrentWidget(tab)
        window.refresh()
    assert "dark rate" in window.numbers.toPlainText()
    assert "dark rate" in words(window.figures.picture)
    choose_from_menu(window, "Apply to the next runs")
    assert window.make_procedure().options()["calibration"] == str(folder)


def queue_tuning(window, tmp_path, **more):
    fill(window, task="Tune", table="Simulated table", tune__out=str(tmp_path / "tunings"))
    fill(window, tune__target="phi+", tune__method="mle", **more)
    window.queue_button.click()


@pytest.mark.slow
def test_a_tuning_is_shown_and_applied(window, tmp_path):
    queue_tuning(window, tmp_path)
    run_to_end(window)
    assert statuses(window) == ["Finished"], window.status.text()
    assert window.shown.estimate.fidelity > 0.97 > window.shown.tuning.before.fidelity
    for words_shown in ("The fidelity went from", "Move the motors back", "Warning: Not mended"):
        assert words_shown in window.status.text()
    menu = window.menu_for(window.manager.experiments.queue[0])
    assert "Open the report" in [action.text() for action in menu.actions()]
    choose_from_menu(window, "Apply to the next runs")
    assert Path(window.make_procedure().options()["preset"]) == window.shown.tuning.preset


@pytest.mark.parametrize("presses", [1, 2])
def test_a_stopped_tuning_shows_the_way_back_and_takes_it(window, hold, tmp_path, presses):
    queue_tuning(window, tmp_path, tune__set="hwp2=12")
    until(window, hold.reached.is_set)
    for _ in range(presses):
        window.abort_button.click()
    if presses == 2:
        until(window, lambda: not window.shown.is_counting)
    hold.go.set()
    run_to_end(window)
    assert statuses(window) == ["Aborted"]
    assert labtomo.load(window.shown.folder / "before").settings == (5 if presses == 1 else 4)
    assert "pump.rotator at" in window.status.text()
    assert "Move the motors back" in window.status.text()
    until(window, lambda: window.status.height() >= window.status.minimumHeight())
    assert window.status.height() >= 5 * window.status.fontMetrics().height()
    choose_from_menu(window, "Move the motors back")
    run_to_end(window)
    assert statuses(window) == ["Aborted", "Finished"], window.status.text()
    reading = window.status.text().partition("hwp2.rotator at ")[2].split()[0]
    assert float(reading) == pytest.approx(12, abs=0.1)


@pytest.mark.slow
def test_an_adaptive_run_reaches_its_precision(window):
    fill(window, procedure="two-qubit", state="", target="phi+", adaptive=True, precision=0.002)
    window.queue_button.click()
    run_to_end(window)
    assert statuses(window) == ["Finished"], window.status.text()
    assert window.shown.estimate.data.origin.record["parameters"]["adaptive"]
    assert window.shown.estimate.fidelity.std <= 0.002


def test_a_calibration_can_be_aborted(window, hold, tmp_path):
    fill(window, task="Calibrate", calibrate__out=str(tmp_path))
    window.queue_button.click()
    until(window, hold.reached.is_set)
    window.abort_button.click()
    hold.go.set()
    run_to_end(window)
    assert statuses(window) == ["Aborted"]
    assert "5 settings are safe" in window.status.text()


@pytest.mark.parametrize("procedure", slow_but(PROCEDURES, "fringe"))
def test_every_procedure_runs_with_the_forms_own_values(window, procedure):
    fill(window, table="Simulated table", procedure=procedure, state="", report=False)
    window.queue_button.click()
    run_to_end(window)
    assert statuses(window) == ["Finished"], window.status.text()
    assert window.live.picture.figure is not None


def test_every_input_has_a_label(window):
    assert all(parameter.name for parameter in window.make_procedure().parameter_objects().values())


def test_mistakes_are_explained_without_a_traceback(window, tmp_path):
    fill(window, target="phi+")
    window.queue_button.click()
    box = window.findChild(QtWidgets.QMessageBox)
    assert "has dimension 4" in box.text()
    assert not statuses(window)
    box.close()

    fill(window, target="", state="<i>")
    window.queue_button.click()
    run_to_end(window)
    assert statuses(window) == ["Failed"]
    assert window.status.text().startswith("'<i>' is not a state")

    window.open_run(tmp_path)
    until(window, lambda: window.shown.log)
    assert str(tmp_path) in window.status.text()
    assert "Traceback" not in "".join(window.shown.log)


@pytest.mark.parametrize(("button", "status"), [(0, "Finished"), (1, "Aborted")])
def test_the_operator_is_asked_in_a_dialog(window, monkeypatch, button, status):
    def execute(job):
        job.watch.ask(Request("Turn <b>A.hwp</b> to 45.", "move"), job.should_stop)

    monkeypatch.setattr(window.procedure_class, "execute", execute)
    window.queue_button.click()
    until(window, lambda: window.prompt)
    assert window.prompt.label.text() == "Turn <b>A.hwp</b> to 45."
    text = ("Done", "Stop the run")[button]
    next(b for b in window.prompt.buttons.buttons() if b.text() == text).click()
    run_to_end(window)
    assert statuses(window) == [status]


def test_counts_are_typed_into_one_dialog_after_another(window, monkeypatch):
    typed = []

    def execute(job):
        for fields in (("Singles", "Pairs"), ("Pairs",)):
            typed.append(job.watch.ask(Request("Count.", "count", fields=fields), job.should_stop))

    monkeypatch.setattr(window.procedure_class, "execute", execute)
    window.queue_button.click()
    for numbers in (["20113", "1204"], ["1240"]):
        until(window, lambda n=numbers: window.prompt and len(window.prompt.entries) == len(n))
        prompt = window.prompt
        for entry, number in zip(prompt.entries, numbers, strict=True):
            assert prompt.isVisible()
            QTest.keyClicks(entry, number)
            QTest.keyClick(entry, Qt.Key.Key_Return)
        # As the real event loop does, and `processEvents` does not.
        QCoreApplication.sendPostedEvents(None, QEvent.Type.DeferredDelete)
    run_to_end(window)
    assert typed == [["20113", "1204"], ["1240"]]


def test_a_signal_to_end_stops_the_motors_and_closes(window, hold):
    window.queue_button.click()
    until(window, hold.reached.is_set)
    window.stop_and_close()
    until(window, window.isHidden)
    assert labtomo.load(window.shown.folder).settings == 4


def test_main_opens_the_window_on_the_given_bench(application, tmp_path):
    seen = []

    def look():
        (window,) = (w for w in application.topLevelWidgets() if w.isVisible())
        seen.append(window.make_procedure().options())
        window.close()

    QTimer.singleShot(0, look)
    gui.main(tmp_path / "bench.toml", None, None)
    assert seen[0]["bench"] == str(tmp_path / "bench.toml")
    assert not seen[0]["mock"]
    assert "realtime" not in seen[0]
