import json

import numpy as np
import pytest
from runs import STATE, command, distance, stored, sweep

import labtomo
from labtomo.formats.calibration import Calibration, read_calibration
from labtomo.mock_hardware import SimulatedTable
from labtomo.physics import density_matrix
from labtomo.procedures.calibration import IncompleteError

ONE_QUBIT = "0.6,0.48+0.64j"


def calibrated(table, out, what="all", calibration=None, **options):
    with labtomo.Bench(table, calibration=calibration) as bench:
        return labtomo.calibrate(what, bench, out=out, **{"report": False} | options)


def one_arm(name="elliptec", **options):
    return SimulatedTable(name, arms=1, miscalibrated=True, seed=2, **options)


def assert_near_truth(result, table, stage):
    truth = {"zero": table.truth.zeros_deg, "retardance": table.truth.retardances_deg}
    plates = [q for q in result.findings[stage].quantities if q.name in truth]
    assert len(plates) == 4
    for quantity in plates:
        assert abs(quantity.value - truth[quantity.name][quantity.part]) < 4 * quantity.std < 2


@pytest.mark.slow
def test_the_misaligned_table_from_the_command_line(tmp_path, capsys):
    table, folder = ["--mock", "misaligned", "--seed", "3"], tmp_path / "calibration"
    run = ["run", "two-qubit", *table, "--state", STATE, "--method", "mle", "--resamples", "20"]
    run += ["--no-report", "--json", "--out"]
    [before] = command(capsys, *run, tmp_path / "before").objects
    done = command(capsys, "calibrate", "all", *table, "--out", folder)
    [after] = command(capsys, *run, tmp_path / "after", "--calibration", folder).objects

    assert before["metrics"]["trace_distance"]["value"] > 0.2
    assert any("delay" in warning for warning in before["warnings"])
    assert after["metrics"]["trace_distance"]["value"] < 0.02
    assert not after["warnings"]
    assert done.code == 0
    assert "SIMULATED" in done.out
    assert "R or L" in done.out
    for stage in ("darks", "delays", "optics-A", "optics-B"):
        assert stored(folder / stage / "scan").finished
        assert (folder / stage / "plot.png").stat().st_size > 10_000
    fit = json.loads((folder / "optics-B" / "fit.json").read_text(encoding="utf-8"))
    assert fit["wavelength_nm"] == 810
    assert fit["serials"]["B.hwp.rotator"]
    assert len(fit["panels"][0]["traces"][0]["residuals"]) == 12
    # The run holds a copy, and its uncertainties are the tolerances of the analysis.
    assert stored(tmp_path / "after").header.calibration == read_calibration(folder).model_dump()
    plate = labtomo.load(tmp_path / "after").analysers[1].retarders[0]
    stds = [quantity["std"] for quantity in fit["quantities"][:2]]
    assert np.degrees([plate.angle_sd, plate.retardance_sd]) == pytest.approx(stds, rel=1e-3)
    again = command(capsys, "calibrate", "darks", *table, "--out", folder)
    assert again.code == 2
    assert "never overwritten" in again.err


@pytest.mark.parametrize("name", ["liquid-crystal", "compensator"])
@pytest.mark.slow
def test_variable_retarders(tmp_path, name):
    with one_arm(name, state=density_matrix(ONE_QUBIT)) as table:
        before = sweep(table, tmp_path / "before", "one-qubit")
        # A new table has neither curves nor a wedge's scale.
        for element in (element for arm in table.bench["arms"] for element in arm["elements"]):
            for key in ("curve", "zero_mm", "mm_per_wave"):
                element.pop(key, None)
        result = calibrated(table, tmp_path / "c")
        after = sweep(table, tmp_path / "after", "one-qubit", calibration=result.folder)
    assert distance(before, ONE_QUBIT) > 0.05
    assert distance(after, ONE_QUBIT) < 0.02
    assert "applies no delays" in result.findings["delays"].choices[0]
    assert any("order" in choice for choice in result.findings["optics-A"].choices)
    assert not table.counted_while_moving


@pytest.mark.slow
def test_replay_applies_a_newer_calibration_and_a_reversed_sense(tmp_path):
    with one_arm(state=density_matrix(ONE_QUBIT)) as table:
        table.bench["arms"][0]["elements"][1] |= {"sense": -1, "zero_deg": 10.0}
        old = sweep(table, tmp_path / "old", "one-qubit", dwell=4.0)
        result = calibrated(table, tmp_path / "c", "waveplates")
    assert "sense of A.hwp" in result.findings["optics-A"].warnings[0]
    assert distance(old, ONE_QUBIT) > 0.1
    replayed = labtomo.estimate(tmp_path / "old", calibration=result.folder)
    assert distance(replayed, ONE_QUBIT) < 0.02


def test_plates_set_by_hand_take_few_settings_within_their_limits(tmp_path):
    with one_arm() as table:
        for element in table.bench["arms"][0]["elements"]:
            element |= {"rotator": {"driver": "manual"}, "limits_deg": [-60.0, 80.0]}
        result = calibrated(table, tmp_path, "waveplates")
    angles = [r.arguments["value"] for r in table.operator.requests if r.action == "set"]
    assert len(angles) <= 40
    assert -60 <= min(angles) < max(angles) <= 80
    assert_near_truth(result, table, "optics-A")


def test_a_source_crossed_with_the_polarizer_is_scanned_again(tmp_path):
    with one_arm(state=density_matrix("V")) as table:
        result = calibrated(table, tmp_path, "ports")
    asked = [r.arguments["angle_deg"] for r in table.operator.requests if "insert" in r.action]
    assert asked == [0, 45, 90, 45]
    assert_near_truth(result, table, "optics-A")


@pytest.mark.slow
def test_the_preparation_is_seen_through_the_arm_with_the_sample_out(tmp_path):
    with one_arm(preparation=True, channel=[[[0, 1j], [1, 0]]]) as table:
        result = calibrated(table, tmp_path, "waveplates")
    assert_near_truth(result, table, "optics-input")
    assert not any("R or L" in choice for choice in result.findings["optics-input"].choices)


@pytest.mark.slow
def test_a_counter_without_tags_tries_its_own_delays(tmp_path):
    with SimulatedTable("newport", miscalibrated=True) as table:
        table.bench["counter"]["half_window_ps"] = 6000
        result = calibrated(table, tmp_path, "delays", dwell=0.05, max_delay_ns=48)
    found = [result.calibration.values[f"channel {c}"]["delay_ps"] for c in table.truth.delays_ps]
    assert found == pytest.approx(list(table.truth.delays_ps.values()), abs=3000)


@pytest.mark.slow
def test_a_refusal_loses_nothing_and_can_be_made_up_for(tmp_path):
    with one_arm("kinesis") as table:
        with pytest.raises(IncompleteError, match=r"(?s)No coincidence peak.*is kept") as refusal:
            calibrated(table, tmp_path / "first", dwell=0.1, max_delay_ns=1)
        first = read_calibration(tmp_path / "first")
        assert first == refusal.value.result.calibration
        second = calibrated(table, tmp_path / "second", "delays", tmp_path / "first", dwell=0.2)
    assert first.missing == ["delays"]
    assert "A.qwp" in second.calibration.values
    assert "incomplete" in first.mismatches(labtomo.Bench(table).spec, {}, True)[0]
    assert "delays" not in second.calibration.missing
    assert second.calibration.values["channel 1"].keys() == {"dark_rate_hz", "delay_ps"}
    assert read_calibration(tmp_path / "first") == first


def test_a_hardware_fault_keeps_the_earlier_stages(tmp_path):
    with one_arm() as table, labtomo.Bench(table) as bench:
        table.inject("silence", at_gate=20, lasting=True)
        with pytest.raises(labtomo.HardwareError, match=r"(?s)Take the polarizer out.*is kept"):
            labtomo.calibrate("all", bench, out=tmp_path, report=False)
        assert bench.calibration is None
    assert read_calibration(tmp_path).missing == ["optics-A"]


def test_without_light_nothing_is_calibrated(tmp_path):
    with one_arm(pair_rate_hz=0) as table, pytest.raises(IncompleteError, match="source is on"):
        calibrated(table, tmp_path, report=True)
    assert (tmp_path / "darks" / "plot.png").exists()
    assert not (tmp_path / "calibration.json").exists()


@pytest.mark.slow
@pytest.mark.parametrize(("wavelength_nm", "is_kept"), [(810.0, True), (780.0, False)])
def test_another_tables_values_are_not_given_a_new_stamp(tmp_path, wavelength_nm, is_kept):
    earlier = Calibration(
        date="2020",
        wavelength_nm=wavelength_nm,
        serials={"A.qwp.rotator": "1"},
        values={"A.qwp": {"zero_deg": 3.0}},
    )
    (tmp_path / "calibration.json").write_text(earlier.model_dump_json(), encoding="utf-8")
    with one_arm() as table:
        result = calibrated(table, tmp_path / "new", "darks", tmp_path)
        run = sweep(table, tmp_path / "run", "one-qubit", calibration=result.folder)
    assert ("A.qwp" in result.calibration.values) == is_kept
    assert any("serial number 1 " in warning for warning in run.data.origin.warnings) == is_kept
    assert any("780 nm" in warning for warning in result.warnings) != is_kept


@pytest.mark.slow
def test_self_calibration_from_runs(tmp_path, capsys):
    runs = []
    for number, state in enumerate(["H", "D", "R", ONE_QUBIT, "0.8,-0.6j", "0.3,-0.7+0.6j"]):
        with SimulatedTable(state=density_matrix(state), noise_stream=number) as table:
            table.bench["arms"][0]["elements"][1]["retardance_deg"] = 186.0
            runs.append(sweep(table, tmp_path / str(number), "one-qubit").data.origin.source)
    mock = ["--mock", "elliptec", "--procedure", "one-qubit", "--no-report", "--json"]
    done = command(
        capsys, "calibrate", "self", *runs, "--equal-purity", *mock, "--out", tmp_path / "c"
    )
    for name, found in done.objects[0]["values"].items():
        error = found["retardance_deg"] - table.truth.retardances_deg[name]
        assert abs(error) < 4 * found["retardance_tolerance_deg"] < 3
    assert list(done.objects[0]["values"]) == ["A.qwp", "A.hwp"]


def test_a_vendors_table_from_the_command_line(tmp_path, capsys):
    with SimulatedTable("liquid-crystal") as table:
        true = table.truth.curves["B.cell2"]
    rows = [f"{volts:.3f},{true(volts) / 360:.2f}" for volts in np.geomspace(0.5, 20, 90)]
    (tmp_path / "cell.csv").write_text("\n".join(["V,waves", *rows]), encoding="utf-8")
    words = ["calibrate", "curve", tmp_path / "cell.csv", "--mock", "liquid-crystal", "--no-report"]
    assert "--element" in command(capsys, *words, "--out", tmp_path / "c").err
    assert command(capsys, *words, "--element", "B.cell2", "--out", tmp_path / "c").code == 0
    curve = read_calibration(tmp_path / "c").values["B.cell2"]["curve"]
    assert curve["retardance_deg"] == pytest.approx(list(map(true, curve["voltage_v"])), abs=2)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["waveplate"], "Did you mean 'waveplates'"),
        (["compensator"], "no compensator element"),
        (["all", "--arms", "C"], "no arm 'C'"),
        (["all", "--dwell", "nan"], "dwell must be"),
        (["all", "--equal-purity"], "not for all"),
        (["self"], "Name the tomograms"),
        (["curve"], "Name one table"),
    ],
)
def test_bad_input_makes_no_folder(tmp_path, capsys, words, cause):
    done = command(capsys, "calibrate", *words, "--mock", "elliptec", "--out", tmp_path / "c")
    assert done.code == 2
    assert cause in done.err
    assert not (tmp_path / "c").exists()
