import importlib.util
import io
import re
import signal
import subprocess
import sys

import numpy as np
import pytest
from rich.console import Console
from runs import (
    QUICK,
    STATE,
    assert_no_equivalent_is_nearer,
    command,
    distance,
    note_kinds,
    stored,
    sweep,
)
from samples import ROOT

import labtomo
from labtomo import InputError, Interrupted
from labtomo.cli.live import LiveView
from labtomo.mock_hardware import SimulatedTable
from labtomo.physics import density_matrix
from labtomo.procedures import PROCEDURES, Counted, Measurement, Step, Sweep
from labtomo.store.zarr_record import read_record

QUBIT = "0.6,0.48-0.64j"
KETS = np.random.default_rng(0).normal(size=(24, 2, 2)) @ [1, 1j]


def scripted(*steps, arms=1, **attributes):
    """A procedure that takes these steps. A function among them is called with the progress."""

    def next_step(self, progress):
        step = steps[progress.done] if progress.done < len(steps) else None
        return step(progress) if callable(step) else step

    fields = {"name": "scripted", "arm_count": arms, "next_step": next_step, **attributes}
    return type("Scripted", (Measurement,), fields)


def interrupting(step):
    """Ctrl+C is pressed while this step is first being chosen."""
    presses = [signal.SIGINT]

    def choose(progress):
        while presses:
            signal.raise_signal(presses.pop())
        return step

    return choose


@pytest.mark.slow
def test_the_manuals_adaptive_procedure_is_killed_and_resumed(tmp_path, capsys, monkeypatch):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text("utf-8"), re.S)
    (tmp_path / "mine.py").write_text(next(block for block in blocks if "class Adaptive" in block))
    child = f"""
import os, labtomo, mine
from labtomo.store.writer import RunWriter
commit = RunWriter.commit
RunWriter.commit = lambda run, row: os._exit(9) if len(run.rows) == 8 else commit(run, row)
labtomo.run(mine.Adaptive, mock=True, state={QUBIT!r}, rounds=3, dwell=0.5, out="run", **{QUICK})
"""
    monkeypatch.chdir(tmp_path)
    assert subprocess.run([sys.executable, "-c", child], timeout=280).returncode == 9
    before = (tmp_path / "run" / "journal.jsonl").read_bytes()

    monkeypatch.syspath_prepend(tmp_path)
    refusal = command(capsys, "resume", "run")
    assert refusal.code == 2
    assert "labtomo.resume('run', procedure=Adaptive)" in refusal.err
    assert "it has 8 settings" in labtomo.estimate("run").warnings[0]
    assert "mine" not in sys.modules

    spec = importlib.util.spec_from_file_location("mine", "mine.py")
    spec.loader.exec_module(mine := importlib.util.module_from_spec(spec))
    result = labtomo.resume("run", procedure=mine.Adaptive)
    assert (tmp_path / "run" / "journal.jsonl").read_bytes().startswith(before)
    rows = stored(tmp_path / "run").rows
    assert [row.dwell_s for row in rows] == [0.5] * 6 + [1.5] * 6
    last = density_matrix(rows[-1].goals[0])
    assert np.trace(last @ density_matrix(QUBIT)).real > 0.995
    assert distance(result, QUBIT) < 0.03
    assert labtomo.estimate("run").to_dict() == result.to_dict()
    assert not (tmp_path / "run" / "report.html").exists()


@pytest.mark.parametrize("name", ["elliptec", "kinesis", "compensator"])
def test_any_ket_is_what_the_table_really_projects_on(name, tmp_path):
    """The counts are held against the Born rule for the stored goals, with no fit between."""
    kets = KETS[:12].reshape(6, 2, 2)
    with SimulatedTable(name, state=density_matrix(STATE)) as table:
        sweep(table, tmp_path, scripted(*map(Step, kets), arms=2))
    rows = stored(tmp_path).rows
    for row, pair in zip(rows, kets, strict=True):
        for goal, ket in zip(row.goals, pair, strict=True):
            np.testing.assert_allclose(density_matrix(goal), density_matrix(ket), atol=1e-8)
    chances = [np.trace(density_matrix(np.kron(*p)) @ density_matrix(STATE)).real for p in kets]
    counts = np.array([row.coincidences[0] for row in rows])
    np.testing.assert_allclose(counts * sum(chances) / counts.sum(), chances, atol=0.04)


def test_a_ket_that_the_optics_cannot_reach_is_refused(tmp_path):
    """This one lies on the axis of the first cell, and the second cannot take it to H."""
    ket = [np.cos(np.pi / 8), np.sin(np.pi / 8)]
    with pytest.raises(InputError, match=r"cannot make the setting 22.5"):
        sweep(None, tmp_path, scripted(Step([ket])), mock="liquid-crystal")


def test_kets_take_the_nearest_equivalent_positions(tmp_path):
    steps = [Step([ket]) for ket in (*KETS[:8], 1j * KETS[7])]
    with SimulatedTable(state=density_matrix(QUBIT)) as table, labtomo.Bench(table) as bench:
        result, run = sweep(bench, tmp_path, scripted(*steps)), stored(tmp_path)
        taken = [row.step(run.header.layout) for row in run.rows]
        assert_no_equivalent_is_nearer(bench.rig, taken)
    assert taken[-1] == taken[-2]
    assert distance(result, QUBIT) < 0.03


def test_a_sweep_of_kets_resumes_from_its_folder_alone(tmp_path, monkeypatch):
    class Kets(Sweep):
        name = "kets"
        arm_count = 1

        def settings(self, beams):
            return [("H",), *zip(KETS[:5]), ("0.6,0.8j",)]

        def should_stop(self):
            return len(stored(tmp_path).rows) == 3

    with pytest.raises(Interrupted, match="labtomo resume"):
        sweep(None, tmp_path, Kets, mock=True, state=QUBIT, passes=2)
    result = labtomo.resume(tmp_path)
    assert result.data.passes.tolist() == [0] * 7 + [1] * 7
    assert {"H", "(0.6,0.8j)"} < set(result.data.labels)
    assert distance(result, QUBIT) < 0.03


def test_a_sweep_may_go_on_with_steps_of_its_own(tmp_path):
    class Longer(PROCEDURES["one-qubit"]):
        def next_step(self, progress):
            own = Step([KETS[progress.done]]) if progress.done < 14 else None
            return super().next_step(progress) or own

        def should_stop(self):
            return len(stored(tmp_path).rows) == 13

    with pytest.raises(Interrupted, match="procedure=Longer"):
        sweep(None, tmp_path, Longer, mock=True, state=QUBIT, passes=2)
    with pytest.raises(InputError, match="procedure=Longer"):
        labtomo.resume(tmp_path)
    with pytest.raises(InputError, match="did not begin"):
        labtomo.resume(tmp_path, procedure=scripted())
    result = labtomo.resume(tmp_path, procedure=Longer)
    assert result.data.passes.tolist() == [0] * 6 + [1] * 8


def test_rows_say_what_they_were_meant_to_measure_in_both_copies(tmp_path):
    turned = {"input.hwp.rotator": 10, "input.qwp.rotator": np.float64(20)}
    steps = (
        Step(["H"], turned),
        Step(positions={"input.hwp.rotator": 30.5}, dwell_s=0.25),
        Step([None], {"A.hwp.rotator": 12}, label="mine"),
        lambda progress: progress.steps[0],
    )
    with SimulatedTable(preparation=True) as table:
        data = sweep(table, tmp_path, scripted(*steps), dwell=0.5, sample="BBO").data
    run = stored(tmp_path)
    assert run == read_record(tmp_path / "counts.zarr")
    assert [row.goals for row in run.rows] == [("H",), ("H",), ("",), ("H",)]
    assert [row.dwell_s for row in run.rows] == [0.5, 0.25, 0.5, 0.5]
    assert data.labels == ("H at 10, 20", "H at 30.5, 20", "mine", "H at 10, 20")
    assert (run.header.parameters["dwell"], run.header.parameters["sample"]) == (0.5, "BBO")
    requested = dict(
        zip(run.header.layout.axes, np.transpose([r.requested for r in run.rows]), strict=True)
    )
    assert requested["input.hwp.rotator"].tolist() == [10, 30.5, 30.5, 10]
    assert requested["A.hwp.rotator"][2] == 12
    for axis, positions in requested.items():
        assert data.positions[axis] % 360 == pytest.approx(positions % 360, abs=0.2)


@pytest.mark.parametrize(
    ("step", "cause"),
    [
        (Step(positions={"A.hwp.rotator": 250}), "its limits are"),
        (Step(positions={"A.hwp.rotator": float("inf")}), "must be a number"),
        (Step(positions={"A.hwp": 5}), "no axis 'A.hwp'.* A.hwp.rotator"),
        (Step(positions={"B.hwp.rotator": 5}), "in the first step too"),
        (Step(["V"], {"A.hwp.rotator": 5}), "Give only one"),
        (Step(["V", "H"]), "needs 1 goal"),
        (Step(["Q"]), "A goal is one of"),
        (Step([[0, 0]]), "A goal is one of"),
        (Step([np.eye(2)]), "A goal is one of"),
        (Step(["V"], dwell_s=0), "dwell_s must be a number from"),
        (Step(["V"], label="H"), "already names another setting"),
        (("V",), "must return a Step or None"),
    ],
)
def test_a_bad_step_is_refused_before_it_moves(step, cause, tmp_path, monkeypatch):
    monkeypatch.setattr("labtomo.store.writer.RunWriter.write_record", lambda writer: None)
    asked = []
    with SimulatedTable() as table:
        table.bench["arms"][0]["elements"][1]["limits_deg"] = [0.0, 200.0]
        procedure = scripted(Step(["H"]), lambda _: asked.append(table.clock.now()) or step)
        with pytest.raises(InputError, match=f"{cause}(.|\n)*1 settings are safe"):
            sweep(table, tmp_path, procedure)
        assert not any(stage.moves_between(asked[0], 1e6) for stage in table.stages.values())


@pytest.mark.parametrize(
    ("procedure", "cause"),
    [
        (scripted(Step(positions={"A.hwp.rotator": 5})), r"leaves A\.qwp\.rotator unset"),
        (scripted(lambda progress: progress.data), "no counts before the first step"),
        (scripted(), "no first step"),
        (
            type("Bare", (Measurement,), {"name": "bare", "arm_count": 1}),
            "needs a method next_step",
        ),
        (type("Nameless", (Measurement,), {}), "sets name and arm_count"),
    ],
)
def test_a_procedure_that_cannot_begin_leaves_no_folder(procedure, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        sweep(None, tmp_path / "run", procedure, mock=True)
    assert not (tmp_path / "run").exists()


def test_progress_is_the_same_after_a_stop(tmp_path):
    seen = []

    def look(progress):
        progress.note("Half way.", warning=True, best=np.array([1.5, 2]))
        notes = [note.details for note in progress.notes if note.kind == "step"]
        seen.append((progress.time_s, list(progress.steps), progress.data.counts.tolist(), notes))
        return last(progress)

    last = interrupting(Step(["R"]))
    procedure = scripted(*map(Step, "HVD"), look)
    with SimulatedTable(arms=1) as table:
        with pytest.raises(Interrupted):
            sweep(table, tmp_path, procedure)
        table.clock.sleep(3600)
        procedure = scripted(*map(Step, "HVD"), look, lambda p: seen.append(p.time_s))
        result = labtomo.resume(tmp_path, table, procedure=procedure)
    assert seen[0] == seen[1]
    assert seen[0][3] == [{"best": [1.5, 2]}]
    assert 3 < seen[0][0] < seen[2] < 20
    assert result.warnings.count("Half way.") == 1


def test_a_mistake_in_the_procedure_costs_no_counts(tmp_path):
    with pytest.raises(ZeroDivisionError, match="2 settings are safe"):
        sweep(None, tmp_path, scripted(Step("H"), Step("V"), lambda _: 1 / 0), mock=True)
    assert labtomo.resume(tmp_path, procedure=scripted(*map(Step, "HVDR"))).data.settings == 4


@pytest.mark.parametrize("name", ["elliptec", "kinesis"])
@pytest.mark.parametrize("gate", [1, 6])
def test_computed_steps_pause_for_a_dropout(name, gate, tmp_path):
    with SimulatedTable(name, state=density_matrix(QUBIT)) as table:
        table.inject("dropout", at_gate=gate, duration_s=100)
        result = sweep(table, tmp_path, scripted(*(Step([ket]) for ket in KETS[:10])))
    assert note_kinds(tmp_path).count("pause") == 1
    assert distance(result, QUBIT) < 0.03


def test_computed_steps_are_tried_again_after_a_fault(tmp_path):
    with SimulatedTable("kinesis", state=density_matrix(QUBIT)) as table:
        table.inject("overflow", at_gate=3)
        result = sweep(table, tmp_path, scripted(*(Step([ket]) for ket in KETS[:6])))
    assert note_kinds(tmp_path) == ["retry"]
    assert distance(result, QUBIT) < 0.03


def test_dark_projections_and_raw_moves_are_not_taken_for_a_dropout(tmp_path):
    """The first step is dark, and the same goal then sees all the light and none."""
    with SimulatedTable(preparation=True) as table, labtomo.Bench(table) as bench:
        quarter = bench.positions_of("input.qwp", angle_deg=0)
        turns = [bench.positions_of("input.hwp", angle_deg=a) for a in (0, 45, 22.5, 0, 30)]
        result = sweep(bench, tmp_path, scripted(*(Step("V", quarter | turn) for turn in turns)))
    assert set(note_kinds(tmp_path)) == {"second look"}
    assert result.data.counts[0, 0] < 0.01 * result.data.counts[1, 0]


def test_a_slow_fade_does_not_pause_steps_that_never_repeat(tmp_path):
    with SimulatedTable("kinesis", state=density_matrix(STATE)) as table:
        table.inject("fade", at_gate=1, depth=0.8, duration_s=80, lasting=True)
        sweep(table, tmp_path, scripted(*map(Step, zip(KETS, KETS[::-1], strict=True)), arms=2))
    rows = stored(tmp_path).rows
    assert sum(rows[-1].singles) < 0.4 * sum(rows[0].singles)
    assert "pause" not in note_kinds(tmp_path)


def test_a_procedure_may_be_dark_on_purpose(tmp_path):
    with SimulatedTable(arms=1) as table:
        table.inject("dropout", at_gate=2, lasting=True)
        sweep(table, tmp_path, scripted(*map(Step, "DHV"), needs_light=False))
    assert note_kinds(tmp_path) == []


@pytest.mark.parametrize("is_terminal", [False, True])
def test_the_live_view_follows_a_total_that_is_not_known(is_terminal, tmp_path, caplog):
    def foresee(progress):
        progress.total = 4
        return Step("D")

    events, file = [], io.StringIO()
    with LiveView(Console(file=file, force_terminal=is_terminal, _environ={})) as view:

        def draw(event):
            events.append(event)
            if view._live:
                view._live.refresh()

        procedure = scripted(Step("H"), Step("V"), foresee, Step("R"), Step("L"))
        sweep(None, tmp_path, procedure, mock=True, listeners=[view, draw])
    counted = [event for event in events if isinstance(event, Counted)]
    assert [event.total for event in counted] == [None, None, 4, 4, None]
    assert [event.time_left_s is None for event in counted] == [True, True, False, False, True]
    assert "1/?" in file.getvalue()
    assert "None" not in file.getvalue()
    assert not caplog.text


def contrast(data):
    bright, dark = (data.counts - data.background)[:2, 0] / data.live_time_s[:2]
    return {"contrast": (bright - dark) / (bright + dark)}


def test_counts_that_are_no_state_resume_and_replay_with_the_procedures_analysis(tmp_path, capsys):
    own = {"experiment": "counts", "default_method": lambda self: contrast}
    procedure = scripted(Step("H"), interrupting(Step("V")), **own)
    with pytest.raises(Interrupted, match="procedure=Scripted"):
        labtomo.run(procedure, mock=True, state=QUBIT, out=tmp_path, resamples=200)
    result = labtomo.resume(tmp_path, procedure=procedure)
    assert (result.method, result.rho, result.data.experiment) == ("contrast", None, "counts")
    found, total = result.metrics["contrast"], result.data.counts.sum()
    assert found.value == pytest.approx(0.36 - 0.64, abs=0.05)
    assert found.std == pytest.approx(np.sqrt((1 - found.value**2) / total), rel=0.25)
    assert len(found.draws) == 200
    assert "contrast" in (tmp_path / "report.html").read_text(encoding="utf-8").lower()
    assert labtomo.estimate(tmp_path, contrast).to_dict() == result.to_dict()
    assert labtomo.replay(tmp_path, method=contrast)["contrast"][0] == found.value

    (plain,) = command(capsys, "replay", tmp_path, "--json").objects
    assert (plain["method"], plain["rho"]) == ("rates", None)
    assert "analysed by the function contrast" in plain["warnings"][0]
    assert "rate hz" in command(capsys, "replay", tmp_path, tmp_path, "--table", tmp_path / "t").out


@pytest.mark.slow
def test_a_function_is_the_method_of_a_series_and_is_stored_by_its_name_alone(tmp_path):
    def mle(data):
        return labtomo.estimate(data, "linear", resamples=20).rho

    options = {**QUICK, "mock": True, "state": QUBIT, "method": mle}
    (result,) = labtomo.repeat("one-qubit", times=1, out=tmp_path, **options).estimates
    assert distance(result, QUBIT) < 0.03
    assert stored(tmp_path / "001").header.analysis["method"] == result.method == "own mle"
    assert labtomo.resume(tmp_path / "001", method=mle).to_dict() == result.to_dict()
    assert not any("function" in w for w in labtomo.estimate(tmp_path / "001", "mle").warnings)


def test_a_precision_that_a_function_cannot_tell_adds_no_passes(tmp_path):
    result = sweep(None, tmp_path, "one-qubit", mock=True, method=contrast, precision=0.001)
    assert "No counting was added: the method contrast gives no fidelity" in result.warnings[0]
