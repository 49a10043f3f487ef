"""Motors that are no analysers: set, held, scanned, stored and kept as presets."""

import json
from itertools import count

import numpy as np
import pytest

import labtomo
from labtomo.bench.motors import jones_matrices
from labtomo.cli.app import main
from labtomo.errors import InputError
from labtomo.mock_hardware import SimulatedTable
from labtomo.physics import density_matrix, fidelity
from labtomo.procedures import Measurement, Step
from labtomo.store.reader import read_run

QUICK = {"method": "linear", "resamples": 20, "report": False, "dwell": 0.2}
ASYMMETRIC = "0.8,0.1j,0.2,0.3+0.4j"


@pytest.fixture
def table():
    with SimulatedTable("motors", state=density_matrix(ASYMMETRIC)) as table:
        yield table


@pytest.fixture
def bench(table, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with labtomo.Bench(table) as bench:
        yield bench


def test_a_sweep_leaves_the_motors_alone_and_stores_where_they_stand(table, bench):
    bench.move({"pump": 15, "hwp2": 20})
    began = table.clock.now()
    result = labtomo.run("two-qubit", bench, **QUICK)
    for axis in bench.motor_axes:
        assert not table.stages[axis].moves_between(began, table.clock.now())
    stored = labtomo.load(result.data.origin.source).origin.record["motors"]
    assert list(stored) == bench.motor_axes
    assert list(stored.values()) == pytest.approx([15, 12, 0, 20, 0], abs=0.01)
    assert fidelity(result.rho, table.truth.state) < 0.7
    assert np.abs(result.rho - table.arriving_state()).max() < 0.04


def test_set_overrides_a_preset_and_both_are_stored(table, bench):
    table.bench["presets"] = {"vv": {"pump": 45, "tilt": {"angle_deg": 3}}}
    result = labtomo.run("two-qubit", table, preset="vv", set="tilt=7.5", **QUICK)
    motors = result.data.origin.record["motors"]
    assert (motors["pump.rotator"], motors["tilt.rotator"]) == pytest.approx((45, 7.5), abs=0.01)
    assert result.rho[2:, 2:].trace().real > 0.97


def test_a_saved_preset_brings_the_motors_back(bench):
    bench.move({"pump": 31, "qwp3": 100})
    kept = bench.where()
    assert bench.save_preset("good").as_posix() == "presets/good.toml"
    bench.move({"pump": 0, "qwp3": 0})
    bench.move(bench.positions_for(preset="good"))
    assert bench.where() == pytest.approx(kept, abs=0.01)
    with pytest.raises(InputError, match="never overwritten"):
        bench.save_preset("good")
    with pytest.raises(InputError, match=r"no preset 'god'.*good"):
        bench.positions_for(preset="god")


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("tilt=200", "tilt.rotator cannot go to 200 deg: its limits are 0 and 20"),
        ("hwp=10", "Did you mean A.hwp or B.hwp"),
        ("pump=22,5", "decimal point"),
        ("pump=nan", "finite"),
        ("pump.position_mm=1", "no actuator"),
        ("A.hwp=10", "sets A.hwp.rotator itself"),
    ],
)
def test_a_bad_setting_is_refused_before_anything_moves(table, bench, given, message):
    with pytest.raises(InputError, match=message):
        labtomo.run("two-qubit", bench, set=given, **QUICK)
    assert not any(s.moves_between(0, table.clock.now() + 1) for s in table.stages.values())


@pytest.mark.parametrize(
    ("motor", "message"),
    [
        ({"kind": "delay"}, "needs the key actuator"),
        ({"kind": "tilt", "rotator": {"driver": "manual"}}, "needs the key limits_deg"),
        ({"kind": "half-wave", "angle_deg": 3.0}, "never moves"),
        ({"kind": "half-wave", "rotator": {"driver": "manual"}, "arm": "C"}, "no arm"),
        ({"kind": "half-wave", "rotator": {"driver": "manual"}, "name": "A"}, "more than once"),
    ],
)
def test_a_motor_that_cannot_be_is_refused(table, motor, message):
    with pytest.raises(InputError, match=message):
        labtomo.Bench(table.bench | {"motors": [{"name": "m"} | motor]})


def test_plates_ahead_of_an_arm_do_what_their_jones_matrix_says(table, bench):
    positions = bench.positions_for({"qwp1": 17, "hwp2": 71, "qwp3": -38})
    (wanted,) = jones_matrices(bench.spec.retarders_ahead_of("B"), positions, 1)
    bench.move(positions)
    turn = np.kron(np.eye(2), wanted)
    assert fidelity(table.arriving_state(), turn @ table.truth.state @ turn.conj().T) > 0.999


@pytest.mark.parametrize(
    ("procedure", "state"), [("one-qubit", "0.6,0.48+0.64j"), ("two-qubit", "0.6HR+0.8iVR")]
)
def test_a_preparation_makes_any_product_state(tmp_path, procedure, state):
    result = labtomo.run(procedure, mock=True, prepare=state, out=tmp_path / "run", **QUICK)
    assert np.abs(result.rho - density_matrix(state)).max() < 0.04


def test_plates_cannot_prepare_entanglement():
    with pytest.raises(InputError, match="without entanglement"):
        labtomo.run("two-qubit", mock=True, prepare="phi+")


def test_a_plate_that_is_held_inside_an_arm_counts_as_part_of_its_analyser(table, tmp_path):
    motors = table.bench["motors"]
    held = {key: value for key, value in motors.pop().items() if key != "arm"}
    table.bench["arms"][1]["elements"].insert(0, held | {"hold_deg": 30.0})
    result = labtomo.run("two-qubit", table, out=tmp_path / "run", **QUICK)
    assert result.data.positions["B.qwp3.rotator"] == pytest.approx(30, abs=0.01)
    # The two plates that remain ahead retard V by three quarters of a wave.
    turn = np.kron(np.eye(2), np.diag([1, -1j]))
    assert np.abs(result.rho - turn @ table.truth.state @ turn.conj().T).max() < 0.04


class Pump(Measurement):
    name, arm_count, experiment = "pump", 2, "counts"

    def next_step(self, progress):
        if progress.done == 3:
            return None
        return Step("HH", self.bench.positions_for({"pump": 22.5 * progress.done}))


def test_a_measurement_moves_a_motor(tmp_path):
    result = labtomo.run(Pump, mock="motors", out=tmp_path / "run", report=False)
    counts = result.data.counts[:, 0]
    assert counts / counts[0] == pytest.approx([1, 0.5, 0], abs=0.03)
    assert "pump.rotator" not in result.data.origin.record["motors"]


def test_a_run_is_not_resumed_once_a_motor_has_moved(bench):
    calls = count()

    class Stopped(Pump):
        def next_step(self, progress):
            if progress.done == 1 and not next(calls):
                raise KeyboardInterrupt
            return super().next_step(progress)

    with pytest.raises(labtomo.Interrupted):
        labtomo.run(Stopped, bench, out="run", report=False)
    bench.move({"tilt": 5})
    with pytest.raises(InputError, match=r"--set tilt.rotator=1[12]"):
        labtomo.resume("run", bench, procedure=Stopped)
    bench.move({"tilt": 12})
    assert labtomo.resume("run", bench, procedure=Stopped).data.settings == 3


def test_a_motor_that_does_not_answer_cannot_stop_a_run_that_does_not_need_it(tmp_path, caplog):
    with SimulatedTable("kinesis", motors=["source"]) as table:
        table.inject("silence", device="tilt.rotator", lasting=True)
        labtomo.run("two-qubit", table, out=tmp_path / "run", **QUICK)
    assert read_run(tmp_path / "run").contents.header.standing["tilt.rotator"] is None
    assert "tilt.rotator is not on record" in caplog.text


def test_a_motor_is_scanned_by_its_name(tmp_path):
    series = labtomo.scan(
        "two-qubit", mock="motors", parameter="pump", values=[0, 45], out=tmp_path / "s", **QUICK
    )
    assert [e.rho[0, 0].real for e in series.estimates] == pytest.approx([1, 0], abs=0.05)


def test_the_command_moves_and_saves(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for words in (["--set", "pump=10", "--save", "mine"], ["--preset", "mine"]):
        with pytest.raises(SystemExit, match="0"):
            main(["move", "--mock", "motors", "--json", *words])
        found = json.loads(capsys.readouterr().out)["positions"]
        assert found["pump.rotator"] == pytest.approx(10, abs=0.01)
