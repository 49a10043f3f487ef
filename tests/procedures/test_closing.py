import signal
import subprocess
import sys

import pytest
from disk import on_windows
from runs import stored, sweep

import labtomo
from labtomo.clock import Cancelled
from labtomo.mock_hardware import SimulatedTable

SIGNALS = [getattr(signal, n) for n in ("SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, n)]


@pytest.fixture
def table():
    with SimulatedTable("kinesis") as table:
        yield table


@pytest.fixture(params=SIGNALS, ids=lambda number: number.name)
def number(request):
    before = signal.signal(request.param, signal.SIG_DFL)
    yield request.param
    signal.signal(request.param, before)


def is_moving(table):
    now = table.clock.now()
    return any(stage.moves_between(now + 1.5, now + 60) for stage in table.stages.values())


def send_during_a_move(monkeypatch, table, number, after_gates):
    """At every wait from then on, as a closing terminal repeats itself."""
    sleep, sent = table.clock.sleep, []

    def sleep_then_send(seconds):
        sleep(seconds)
        if sent or (table.gates >= after_gates and is_moving(table)):
            assert signal.getsignal(number) != signal.SIG_DFL
            sent.append(signal.raise_signal(number))

    monkeypatch.setattr(table.clock, "sleep", sleep_then_send)
    return sent


def test_a_signal_to_end_stops_the_motors_and_the_run_resumes(table, number, tmp_path, monkeypatch):
    with monkeypatch.context() as patch, labtomo.Bench(table) as bench:
        send_during_a_move(patch, table, number, after_gates=2)
        with pytest.raises(labtomo.Interrupted, match="2 settings are safe"):
            sweep(bench, tmp_path, dwell=0.1, order="textbook")
        patch.undo()
        assert not is_moving(table)
    assert stored(tmp_path).ending.outcome == "interrupted"
    assert signal.getsignal(number) == signal.SIG_DFL
    assert labtomo.resume(tmp_path, table).data.settings == 9


def test_it_stops_an_element_that_is_being_set(table, number, monkeypatch):
    with labtomo.Bench(table) as bench:
        bench.set_element("A.qwp", angle_deg=0)
        send_during_a_move(monkeypatch, table, number, after_gates=0)
        with pytest.raises(Cancelled):
            bench.set_element("A.qwp", angle_deg=80)
        monkeypatch.undo()
        assert not is_moving(table)


def test_a_signal_that_is_ignored_as_by_nohup_stays_ignored(table, number, tmp_path, monkeypatch):
    signal.signal(number, signal.SIG_IGN)
    sent = send_during_a_move(monkeypatch, table, number, after_gates=2)
    assert sweep(table, tmp_path, dwell=0.01).data.settings == 9
    assert sent


# Windows tells a process that its console is closing by running CtrlRoutine on a new thread, and
# ends the process when that returns.
CLOSED_CONSOLE = """
import ctypes, os, sys, threading, time
import labtomo
from labtomo.procedures.rig import Rig
from labtomo.store.writer import RunWriter

commit, stop = RunWriter.commit, Rig.stop

def close():
    ctypes.WinDLL("kernelbase").CtrlRoutine(2)
    os._exit(0)

def commit_and_close(writer, row):
    commit(writer, row)
    if len(writer.rows) == 2:
        threading.Thread(target=close).start()
        time.sleep(0.5)

RunWriter.commit = commit_and_close
Rig.stop = lambda rig: stop(rig) or print("motors stopped", flush=True)
try:
    labtomo.run("two-qubit", mock="kinesis", out=sys.argv[1], method="linear", report=False)
finally:
    time.sleep(10)
    print("outlived its console", flush=True)
"""


@on_windows
def test_closing_the_console_stops_the_motors_before_windows_ends_the_process(tmp_path):
    words = [sys.executable, "-c", CLOSED_CONSOLE, str(tmp_path)]
    assert subprocess.run(words, capture_output=True, text=True).stdout == "motors stopped\n"
    assert len(stored(tmp_path).rows) == 2
