"""The short version of benchmarks/tuning.py, and the ways in which a tuning can go wrong."""

import signal

import numpy as np
import pytest
from runs import QUICK, STATE, command, stored

import labtomo
from labtomo import InputError, Interrupted
from labtomo.analysis.sources import find_sources
from labtomo.mock_hardware import SimulatedTable
from labtomo.physics import density_matrix, fidelity
from labtomo.store.writer import RunWriter

PLATES = "qwp1,hwp2,qwp3"


def tune(table, out, target="phi+", **options):
    return labtomo.tune(table, out=out, target=target, **QUICK | options)


def reached(table, target="phi+"):
    return fidelity(table.arriving_state(), density_matrix(target))


def test_a_fibre_and_a_source_are_tuned_within_four_tomograms(tmp_path):
    with SimulatedTable("fibre", seed=3) as table, labtomo.Bench(table) as bench:
        assert reached(table) < 0.8
        tuning = tune(bench, tmp_path)
        assert reached(table) > 0.98
        assert tuning.after.metrics["fidelity"].value == pytest.approx(reached(table), abs=0.005)
        bench.move(bench.positions_for(preset=tmp_path / "start.toml"))
        assert reached(table) == pytest.approx(tuning.before.metrics["fidelity"].value, abs=0.02)
        bench.move(bench.positions_for(preset=tuning.preset))
        assert reached(table) > 0.98
    runs = [stored(tmp_path / name) for name in ("before", "steps", "after")]
    assert sum(row.live_time_s for run in runs for row in run.rows) < 4 * 36
    tilt = runs[1].header.layout.axes.index("tilt.rotator")
    assert all(0 <= row.requested[tilt] <= 20 for row in runs[1].rows)
    assert [remark for remark in tuning.remarks if "purity" not in remark] == []
    assert find_sources([tmp_path]) == [str(tmp_path / name) for name in ("after", "before")]
    with pytest.raises(InputError, match="tune again"):
        labtomo.resume(tmp_path / "steps")


@pytest.mark.slow
def test_known_plates_are_solved_for_an_asymmetric_target(tmp_path):
    turn = np.kron(np.eye(2), [[0.6, 0.8j], [0.8j, 0.6]] @ np.diag([1, np.exp(0.9j)]))
    with SimulatedTable("motors", state=turn @ density_matrix(STATE) @ turn.conj().T) as table:
        tuning = tune(table, tmp_path, STATE, elements=PLATES, resamples=100)
        assert reached(table, STATE) > 0.998
    assert tuning.before.metrics["fidelity"].value < 0.7
    assert tuning.before.metrics["best_local_fidelity"].value > 0.99
    assert len(stored(tmp_path / "steps").rows) <= 3 * 16


@pytest.mark.slow
@pytest.mark.parametrize("name", ["elliptec", "laser"])
def test_one_qubit_is_tuned_with_counts_or_a_meter(name, tmp_path):
    with SimulatedTable(name, state=density_matrix("0.6,0.8j"), motors=["rotation"]) as table:
        tune(table, tmp_path, "D")
        assert reached(table, "D") > 0.997


@pytest.mark.slow
def test_it_says_that_plates_cannot_balance_a_source(tmp_path):
    with SimulatedTable("motors") as table:
        tuning = tune(table, tmp_path, elements=PLATES, set={"pump": 11.25})
    # The amplitudes are the cosine and sine of 22.5 degrees, so a Bell state is 0.146 away.
    (remark,) = (remark for remark in tuning.remarks if "entanglement" in remark)
    assert float(remark.split()[2]) == pytest.approx(0.146, abs=0.01)


@pytest.mark.slow
def test_a_best_position_beyond_a_limit_is_reported(tmp_path):
    with SimulatedTable("motors") as table:
        table.bench["motors"][0]["limits_deg"] = [25, 40]
        tuning = tune(table, tmp_path, elements="pump", set={"pump": 35})
    assert tuning.positions["pump.rotator"] == pytest.approx(25, abs=0.05)
    assert any("pump.rotator ended at a limit" in remark for remark in tuning.remarks)


def test_plates_that_are_not_as_described_are_named(tmp_path):
    with SimulatedTable("motors") as table:
        table.bench["motors"][3]["sense"] = -1
        tuning = tune(table, tmp_path, "1,1,-1,1", elements=PLATES)
    assert "zero_deg and sense" in tuning.remarks[0]


def test_a_worse_end_says_how_to_go_back(tmp_path, monkeypatch):
    def astray(elements, rho, here, *_, **__):
        return here | {"hwp2.rotator": 5.0}

    monkeypatch.setattr("labtomo.procedures.tuning.elements.Elements.solved", astray)
    with SimulatedTable("motors") as table:
        remark = tune(table, tmp_path, elements=PLATES).remarks[-1]
    assert remark in labtomo.estimate(tmp_path / "after").warnings
    assert "worse than at the start:" in remark
    assert "hwp2.rotator at 5" in remark or "hwp2.rotator at 4.9" in remark
    assert "start.toml" in remark


@pytest.mark.slow
def test_the_remarks_stay_with_the_last_tomogram(tmp_path):
    with SimulatedTable("motors") as table:
        tuning = tune(table, tmp_path, elements=PLATES, set={"pump": 11.25}, report=True)
    labtomo.export(tuning.after, tmp_path / "after.json")
    replays = [labtomo.estimate(tmp_path / name, "mle") for name in ("after", "after.json")]
    for result in (tuning.after, *replays):
        assert tuning.remarks
        assert set(tuning.remarks) <= set(result.to_dict()["warnings"])
        assert result.details["notes"][0].startswith("Tuned towards phi+")
        (where,) = (text for text in [*result.details["notes"], *result.warnings] if "left" in text)
        assert "hwp2.rotator at" in where
        assert tuning.way_back in where
    page = (tmp_path / "after" / "report.html").read_text(encoding="utf-8")
    assert page.index("lost to the degree of entanglement") < page.index("<img")


def test_a_first_tomogram_without_signal_ends_it(tmp_path):
    table = SimulatedTable("misaligned", seed=1, motors=["rotation"])
    with table, pytest.raises(InputError, match="shows no signal"):
        tune(table, tmp_path)
    assert not (tmp_path / "steps").exists()


def test_a_fault_says_how_to_go_back(tmp_path, capsys, monkeypatch):
    def fail(*_):
        raise labtomo.HardwareError("The disk is gone.")

    monkeypatch.setattr(RunWriter, "commit", fail)
    outcome = command(capsys, "tune", "--mock", "--target", "phi+", "--out", str(tmp_path))
    assert "The disk is gone." in outcome.err
    assert "pump.rotator at" in outcome.err
    assert "start.toml" in outcome.err


def test_an_interruption_says_where_the_motors_are(tmp_path, monkeypatch):
    commit = RunWriter.commit

    def commit_then_press(writer, row):
        commit(writer, row)
        if writer.folder.name == "steps" and len(writer.rows) == 20:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(RunWriter, "commit", commit_then_press)
    with SimulatedTable("fibre") as table, pytest.raises(Interrupted) as stop:
        tune(table, tmp_path)
    assert "pump.rotator at" in str(stop.value)
    assert "start.toml" in str(stop.value)
    assert len(stored(tmp_path / "steps").rows) == 20


@pytest.mark.slow
def test_the_command_prints_the_last_tomogram_and_saves_a_preset(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    words = f"--mock --target phi+ --elements {PLATES} --method mle --no-report --save good --json"
    (result,) = command(capsys, "tune", *words.split(), "--out", "t").objects
    assert result["metrics"] == labtomo.estimate("t/after").to_dict()["metrics"]
    assert set(result["tuning"]["positions"]) == {f"{name}.rotator" for name in PLATES.split(",")}
    assert (tmp_path / "presets" / "good.toml").is_file()
    again = command(capsys, "tune", *words.split(), "--out", "u")
    assert (again.code, (tmp_path / "u").exists()) == (2, False)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": None}, "Give --target"),
        ({"target": "HHH"}, "one or two qubits"),
        ({"elements": "pmup"}, "pump"),
        ({"mock": "elliptec"}, "nothing to tune"),
    ],
)
def test_bad_requests_are_refused_unmoved(options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        tune(None, tmp_path / "t", **{"mock": True} | options)
    assert not (tmp_path / "t").exists()
