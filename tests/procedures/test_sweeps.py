import json
import threading

import numpy as np
import pytest
from marks import slow_but
from pymeasure.experiment import Procedure, Results, Worker
from runs import FURTHER_COUNTERS, STATE, distance, stored, sweep
from samples import EXAMPLES

import labtomo
from labtomo import InputError
from labtomo.mock_hardware import SimulatedTable
from labtomo.physics import density_matrix, fidelity
from labtomo.physics.optics import in_series, retarder
from labtomo.procedures import PROCEDURES, Counted, Sweep

QUBIT = "0.6,0.48-0.64j"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "settings"),
    [("elliptec", 36), ("kinesis", 9), ("newport", None), ("liquid-crystal", None)],
)
def test_every_table_recovers_an_asymmetric_state(name, settings, tmp_path):
    with SimulatedTable(name, state=density_matrix(STATE)) as table:
        result = sweep(table, tmp_path / "run")
        assert not table.counted_while_moving
    assert distance(result, STATE) < 0.03
    assert result.data.counts.size == 36
    assert settings in (None, result.data.settings)
    assert result.data.origin.simulated


@pytest.mark.parametrize("counter", slow_but(FURTHER_COUNTERS, "picoharp"))
def test_every_further_counter_recovers_an_asymmetric_state(counter, tmp_path):
    with SimulatedTable(state=density_matrix(STATE), counter=counter) as table:
        result = sweep(table, tmp_path / "run", dwell=0.5)
        assert not table.counted_while_moving
    assert distance(result, STATE) < 0.03


@pytest.mark.parametrize(
    ("procedure", "state"),
    [("two-qubit", STATE), ("two-qubit", "HR"), ("one-qubit", QUBIT), ("self-consistent", QUBIT)],
)
def test_the_default_analysis_recovers_the_state_and_replays_exactly(procedure, state, tmp_path):
    inline = labtomo.run(procedure, mock=True, state=state, out=tmp_path, seed=3, report=False)
    assert distance(inline, state) < 0.03
    assert inline.target.name == state
    assert "SIMULATED" in str(inline)
    assert labtomo.estimate(tmp_path).to_dict() == inline.to_dict()
    (kept,) = (tmp_path / "analyses").iterdir()
    assert json.loads(kept.read_text())["metrics"] == inline.to_dict()["metrics"]


def test_the_sixteen_projections_are_those_of_james(tmp_path):
    options = {"projections": "james", "order": "textbook"}
    result = sweep(None, tmp_path, mock=True, state=STATE, **options)
    assert result.data.labels == labtomo.load(EXAMPLES / "james-2001.csv").labels
    assert distance(result, STATE) < 0.03


@pytest.mark.parametrize("name", ["elliptec", "kinesis"])
def test_one_arm_of_a_pair_is_measured_by_its_singles(name, tmp_path):
    with SimulatedTable(name, state=density_matrix("DL")) as table:
        result = sweep(table, tmp_path, "one-qubit", arms="B")
    assert distance(result, "L") < 0.03
    assert "dark counts" in result.data.origin.corrections
    assert labtomo.estimate(tmp_path).to_dict() == result.to_dict()


@pytest.mark.slow
@pytest.mark.parametrize(("procedure", "qubits"), [("three-qubit", 3), ("four-qubit", 4)])
def test_more_arms(procedure, qubits, tmp_path):
    ket = np.zeros(2**qubits, complex)
    ket[[1, -2]] = 0.8, 0.6j
    result = sweep(None, tmp_path, procedure, mock=True, state=ket, dwell=0.2)
    assert result.data.settings == 3**qubits
    assert fidelity(result.rho, density_matrix(ket)) > 0.98


@pytest.mark.slow
def test_a_bell_state_and_both_misaligned_detectors_from_29_settings(tmp_path):
    bell = density_matrix("psi-")
    with SimulatedTable("compensator", state=bell, misaligned_detectors=True) as table:
        result = labtomo.run("self-consistent-two-qubit", table, out=tmp_path, report=False)
    assert result.data.settings == 29
    assert fidelity(result.rho, bell) > 0.99
    for arm in "AB":
        for found, true in zip(result.matrices[f"povm_{arm}"], table.truth.povms[arm], strict=True):
            assert fidelity(found / np.trace(found), true / np.trace(true)) > 0.999


@pytest.mark.slow
@pytest.mark.parametrize("inputs", ["prepared", "entangled"])
@pytest.mark.parametrize("channel", ["random:5", "dephasing:0.4", "polarizer:1"])
def test_process_tomography(inputs, channel, tmp_path):
    options = {"inputs": inputs, "channel": channel, "report": False}
    result = labtomo.run("process", mock=True, out=tmp_path, **options)
    assert result.metrics["process_fidelity"].value > 0.99
    assert labtomo.estimate(tmp_path).metrics == result.metrics


def test_detector_tomography(tmp_path):
    with SimulatedTable("compensator", preparation=True, misaligned_detectors=True) as table:
        result = labtomo.run("detector", table, out=tmp_path, report=False)
    plates = in_series(
        retarder(r.angle, r.retardance)[0] for r in result.data.analysers[1].retarders
    )
    whole_arm = plates.conj().T @ table.truth.povms["A"] @ plates
    for found, true in zip(result.matrices["povm"][:2], whole_arm, strict=True):
        assert fidelity(found / np.trace(found), true / np.trace(true)) > 0.999


def test_a_manual_element_is_asked_for_only_when_it_must_move(tmp_path):
    with SimulatedTable(state=density_matrix(STATE)) as table:
        table.replace_device("A.qwp.rotator", "manual")
        result = sweep(table, tmp_path)
    assert distance(result, STATE) < 0.03
    assert 2 <= len(table.operator.requests) <= 4


def test_a_laboratorys_own_procedure(tmp_path):
    class Linear(Sweep):
        name = "linear-only"
        arm_count = 1

        def settings(self, beams):
            return ["H", "V", "D", "A"]

    result = sweep(None, tmp_path, Linear, mock=True, state="D")
    assert sorted(result.data.labels) == ["A", "D", "H", "V"]
    assert any("Y" in warning for warning in result.warnings)


def test_a_procedure_runs_in_pymeasures_worker(tmp_path):
    with SimulatedTable(state=density_matrix(STATE)) as table, labtomo.Bench(table) as bench:
        analysis = {"method": "linear"}
        procedure = PROCEDURES["two-qubit"](bench, out=tmp_path / "run", analysis=analysis)
        procedure.report = False
        results = Results(procedure, str(tmp_path / "pymeasure.csv"))
        worker = Worker(results)
        worker.start()
        threading.Thread.join(worker, 120)
    assert procedure.status == Procedure.FINISHED
    assert results.data["Setting"].tolist() == list(range(1, 37))
    assert distance(procedure.estimate, STATE) < 0.03


def test_a_bench_stays_open_across_runs(tmp_path):
    with SimulatedTable("kinesis") as table, labtomo.Bench(table) as bench:
        for name in ("first", "second"):
            sweep(bench, tmp_path / name, dwell=0.01)
        bench.set_element("A.hwp", angle_deg=12.0)
        position = bench.rig.axes["A.hwp.rotator"].position()
    zero_deg = table.bench["arms"][0]["elements"][1]["zero_deg"]
    assert position == pytest.approx(zero_deg + 12, abs=0.01)
    assert stored(tmp_path / "second").finished


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"dwell": 0}, "dwell must be a number from"),
        ({"dwell": float("nan")}, "dwell must be"),
        ({"passes": 2.7}, "passes must be a whole number"),
        ({"order": "quick"}, "one of fastest, textbook"),
        ({"dwel": 1}, "Did you mean 'dwell'"),
        ({"target": "H"}, "dimension"),
        ({"method": "process"}, "cannot analyse"),
        ({"precision": 0.01}, "needs a target"),
        ({"arms": "B,A"}, "in the bench's order"),
        ({"keep_tags": True}, "no time tags"),
        ({"state": "HV"}, "needs --mock"),
    ],
)
def test_bad_options_are_refused_before_anything_moves(options, cause, tmp_path):
    with SimulatedTable() as table:
        with pytest.raises(InputError, match=cause):
            sweep(table, tmp_path / "run", **options)
        assert not any(stage.moves_between(0, table.clock.now()) for stage in table.stages.values())
    assert not (tmp_path / "run").exists()


def test_a_position_beyond_a_limit_is_refused_before_anything_moves(tmp_path):
    with SimulatedTable() as table:
        table.bench["arms"][1]["elements"][1]["limits_deg"] = [100.0, 101.0]
        with pytest.raises(InputError, match=r"B\.hwp\.rotator .* beyond its limits"):
            sweep(table, tmp_path / "run")
        assert table.clock.now() == 0


def test_a_window_that_is_neither_set_nor_stated_gives_a_warning(tmp_path):
    with SimulatedTable(arms=1) as table:
        del table.bench["counter"]["half_window_ps"]
        assert "half_window_ps" in sweep(table, tmp_path, "one-qubit").warnings[0]


def test_an_existing_folder_is_never_overwritten(tmp_path):
    (tmp_path / "thesis.tex").write_text("years of work")
    with pytest.raises(InputError, match="never overwritten"):
        sweep(None, tmp_path, mock=True)
    assert [path.name for path in tmp_path.iterdir()] == ["thesis.tex"]


def test_a_slow_or_failing_listener_neither_delays_nor_breaks_a_run(tmp_path, caplog):
    seen = []

    def waits_for_the_end(event):
        while isinstance(event, Counted) and not (tmp_path / "counts.zarr").exists():
            threading.Event().wait(0.01)
        seen.append(event)

    result = sweep(None, tmp_path, mock=True, listeners=[lambda event: 1 / 0, waits_for_the_end])
    assert [event.done for event in seen if isinstance(event, Counted)] == list(range(1, 37))
    assert result.data.settings == 36
    assert "A listener failed" in caplog.text


def test_a_failing_report_or_analysis_costs_no_counts(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("labtomo.report.html.write_report", lambda *_: 1 / 0)
    sweep(None, tmp_path / "first", mock=True, report=True)
    assert "The report was not written" in caplog.text
    monkeypatch.setattr("labtomo.estimators.dispatch.estimate", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError, match="The counts are safe"):
        sweep(None, tmp_path / "second", mock=True)
    assert stored(tmp_path / "second").finished
