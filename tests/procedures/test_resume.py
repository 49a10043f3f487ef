import errno
import os
import signal
import sys

import numpy as np
import pytest
from kills import assert_nothing_lost, committed, run_and_kill
from runs import STATE, command, distance, note_kinds, python, stored, sweep

import labtomo
from labtomo import HardwareError, InputError, Interrupted
from labtomo.formats.calibration import Calibration
from labtomo.mock_hardware import SimulatedTable
from labtomo.physics import density_matrix
from labtomo.store.writer import RunWriter


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr("labtomo.report.html.write_report", lambda *_: None)


@pytest.fixture
def table():
    with SimulatedTable("kinesis", state=density_matrix(STATE)) as table:
        yield table


def after_commit(monkeypatch, number, action):
    commit = RunWriter.commit

    def commit_then_act(writer, row):
        commit(writer, row)
        if len(writer.rows) == number:
            action()

    monkeypatch.setattr(RunWriter, "commit", commit_then_act)


def press_ctrl_c(times=1):
    for _ in range(times):
        signal.raise_signal(signal.SIGINT)


@pytest.fixture
def stopped(table, tmp_path, monkeypatch):
    """A run on `table` that was stopped after four of its nine settings."""
    after_commit(monkeypatch, 4, press_ctrl_c)
    with pytest.raises(Interrupted):
        sweep(table, tmp_path / "run", dwell=0.3)
    return tmp_path / "run"


def test_kills_at_random_moments_lose_nothing(tmp_path):
    folder, rng, rows = tmp_path / "run", np.random.default_rng(0), []
    for _ in range(3):
        reported = run_and_kill(folder, rng, passes=3)
        assert_nothing_lost(rows, committed(folder), reported)
        rows = committed(folder).rows
    result = labtomo.resume(folder)
    assert_nothing_lost(rows, stored(folder), 3 * 36)
    assert result.data.settings == 3 * 36
    assert distance(result, "0.6,0.3j,0.2,0.7") < 0.03


def test_resume_takes_only_what_is_missing_and_records_the_gap(table, stopped):
    before, gates = stored(stopped).rows, table.gates
    table.clock.sleep(3600)
    result = labtomo.resume(stopped, table)
    contents = stored(stopped)
    assert_nothing_lost(before, contents, 9)
    assert table.gates == gates + 5
    assert contents.notes[0].details["gap_s"] == pytest.approx(3600, abs=10)
    assert distance(result, STATE) < 0.03
    assert not result.data.origin.partial


def test_a_torn_last_line_is_set_aside(table, stopped):
    journal = stopped / "journal.jsonl"
    lines = journal.read_bytes().splitlines(keepends=True)
    journal.write_bytes(b"".join(lines[:-1]) + lines[1][:50])
    labtomo.resume(stopped, table)
    assert note_kinds(stopped) == ["torn", "resume"]
    assert len(committed(stopped).rows) == 9


def test_resume_refuses_a_changed_bench(table, stopped):
    table.bench["arms"][1]["elements"][0]["zero_deg"] += 1
    with pytest.raises(InputError, match=r"arms\[1\]\.elements\[0\]\.zero_deg differs"):
        labtomo.resume(stopped, table)


def test_resume_refuses_swapped_cables(table, stopped):
    one, other = (element["rotator"] for element in table.bench["arms"][0]["elements"])
    one["address"], other["address"] = other["address"], one["address"]
    with pytest.raises(HardwareError, match="swapped"):
        labtomo.resume(stopped, table)


def test_a_pulled_cable_is_resumed_once_it_is_back(table, tmp_path):
    table.inject("disconnect", at_gate=3, device="B.hwp.rotator", lasting=True)
    with pytest.raises(HardwareError, match=r"B\.hwp\.rotator"):
        sweep(table, tmp_path, dwell=0.3)
    table.emulators["B.hwp.rotator"].clear_faults()
    assert distance(labtomo.resume(tmp_path, table), STATE) < 0.03


def test_a_full_disk_stops_the_run_and_it_resumes(table, tmp_path, monkeypatch):
    def no_space(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        after_commit(patch, 5, lambda: patch.setattr(os, "fsync", no_space))
        with pytest.raises(HardwareError, match=r"No space left(.|\n)*5 settings are safe"):
            sweep(table, tmp_path, dwell=0.3)
    assert not any(emulator.in_use for emulator in table.emulators.values())
    before = stored(tmp_path).rows
    assert distance(labtomo.resume(tmp_path, table), STATE) < 0.03
    assert_nothing_lost(before, stored(tmp_path), 9)


@pytest.mark.parametrize(("presses", "settings"), [(1, 3), (2, 2)])
def test_one_ctrl_c_finishes_the_setting_and_two_stop_the_motors(
    presses, settings, table, tmp_path, monkeypatch
):
    def press_during_the_next_move():
        sleep, due = table.clock.sleep, [table.clock.now() + 0.5]

        def sleep_then_press(seconds):
            sleep(seconds)
            if due and table.clock.now() > due[0]:
                due.clear()
                press_ctrl_c(presses)

        monkeypatch.setattr(table.clock, "sleep", sleep_then_press)

    after_commit(monkeypatch, 2, press_during_the_next_move)
    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(Interrupted, match="labtomo resume") as stop:
        sweep(table, tmp_path, dwell=0.1, order="textbook")
    assert stop.value.folder == tmp_path
    assert (len(stored(tmp_path).rows), stored(tmp_path).ending.outcome) == (
        settings,
        "interrupted",
    )
    now = table.clock.now()
    assert not any(stage.moves_between(now + 1.5, now + 60) for stage in table.stages.values())
    assert signal.getsignal(signal.SIGINT) is handler
    assert labtomo.estimate(tmp_path).data.origin.partial


def test_ctrl_c_during_the_last_setting_keeps_the_run_and_still_stops(table, tmp_path, monkeypatch):
    after_commit(monkeypatch, 9, press_ctrl_c)
    with pytest.raises(Interrupted, match="9 settings are safe"):
        sweep(table, tmp_path, dwell=0.01)
    assert stored(tmp_path).finished


@pytest.mark.slow
def test_a_run_in_progress_replays_but_has_only_one_writer(table, tmp_path, monkeypatch):
    seen = []
    other_process = """
import sys, labtomo
from labtomo.store.writer import RunWriter
data = labtomo.load(sys.argv[1])
print(data.settings, data.origin.partial, len(data.origin.warnings))
try:
    RunWriter.reopen(__import__("pathlib").Path(sys.argv[1]))
except labtomo.InputError as error:
    print(error)
"""
    after_commit(monkeypatch, 6, lambda: seen.extend(python(other_process, tmp_path).splitlines()))
    sweep(table, tmp_path, dwell=0.1)
    assert seen[0] == "6 True 1"
    assert "Another process is writing" in seen[1]


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_two_processes_cannot_drive_one_bench(tmp_path):
    ours, theirs = os.openpty()
    arm = {"name": "A", "detectors": [{"channel": 1}]}
    bench = {"counter": {"driver": "tdc1", "address": os.ttyname(theirs)}, "arms": [arm]}
    claim = f"""
import labtomo
try:
    labtomo.Bench({bench!r}).rig.connect([])
except labtomo.HardwareError as error:
    print(error)
"""
    try:
        with labtomo.Bench(bench) as first:
            first.rig.connect([])
            elsewhere = os.environ | {"TMPDIR": str(tmp_path)}
            assert "Another labtomo is driving this bench" in python(claim, env=elsewhere)
        with labtomo.Bench(bench) as second:
            second.rig.connect([])
    finally:
        os.close(ours)
        os.close(theirs)


def test_resume_takes_an_open_bench_and_leaves_it_as_it_was(table, stopped):
    with labtomo.Bench(table) as bench:
        bench.calibration = later = Calibration(date="", values={"A.hwp": {"zero_deg": 20.0}})
        assert distance(labtomo.resume(stopped, bench), STATE) < 0.03
        assert bench.calibration is later
        assert all(emulator.in_use for emulator in table.emulators.values())


@pytest.mark.slow
def test_resume_keeps_to_the_runs_choice_of_a_report_and_overwrites_none(
    table, tmp_path, monkeypatch
):
    def pages(run):
        return {page.name: page.read_text() for page in (tmp_path / run).glob("*.html")}

    monkeypatch.setattr("labtomo.report.html.write_report", lambda _, page: page.write_text("new"))
    sweep(table, tmp_path / "without", dwell=0.01)
    labtomo.resume(tmp_path / "without")
    assert pages("without") == {}

    after_commit(monkeypatch, 4, press_ctrl_c)
    with pytest.raises(Interrupted):
        sweep(table, tmp_path / "with", dwell=0.01, report=True)
    (tmp_path / "with" / "report.html").write_text("mine")
    for _ in range(2):
        labtomo.resume(tmp_path / "with", table)
        assert pages("with") == {"report.html": "mine", "report-2.html": "new"}


def test_the_command_stores_whether_a_report_was_wanted(capsys, tmp_path):
    command(capsys, "run", "one-qubit", "--mock", "--method", "linear", "--out", tmp_path)
    assert stored(tmp_path).header.parameters["report"] is True


@pytest.mark.slow
def test_a_run_that_stops_in_an_added_pass_completes_it_and_meets_its_precision(
    tmp_path, monkeypatch
):
    after_commit(monkeypatch, 8, press_ctrl_c)
    options = {"dwell": 0.01, "precision": 0.01, "target": "D", "state": "H", "resamples": 100}
    with pytest.raises(Interrupted):
        sweep(None, tmp_path, "one-qubit", mock=True, **options)
    result = labtomo.resume(tmp_path)
    assert result.data.settings % 6 == 0
    assert 0.005 < result.metrics["fidelity"].std <= 0.01


@pytest.mark.skipif(sys.platform == "win32", reason="Windows can lock on every disk")
@pytest.mark.filterwarnings("ignore:flock not supported")
def test_a_disk_without_locks_still_has_one_writer(stopped, table, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    (stopped / ".lock").unlink()
    monkeypatch.setattr("fcntl.flock", no_locks)
    with RunWriter.reopen(stopped), pytest.raises(InputError, match="Another process is writing"):
        RunWriter.reopen(stopped)
    assert labtomo.resume(stopped, table).data.settings == 9
