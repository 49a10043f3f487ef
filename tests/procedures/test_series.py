import csv

import numpy as np
import pandas as pd
import pytest
from runs import QUICK, command, exactly_known_table, note_kinds, stored, sweep

import labtomo
from labtomo import InputError
from labtomo.mock_hardware import SimulatedTable
from labtomo.physics import density_matrix


def table_of(series):
    with (series.folder / "series.csv").open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
def test_scanning_a_half_wave_plate_turns_the_bloch_vector(tmp_path):
    angles = np.array([0, 15, 30, 45])
    with SimulatedTable(preparation=True) as table, labtomo.Bench(table) as bench:
        bench.set_element("input.qwp", angle_deg=0)
        series = labtomo.scan(
            "one-qubit",
            bench,
            parameter="input.hwp.angle_deg",
            values=angles,
            out=tmp_path,
            **QUICK,
        )
    rows = table_of(series)
    assert [float(row["input.hwp.angle_deg"]) for row in rows] == angles.tolist()
    found = [float(row["stokes_z"]) for row in rows]
    np.testing.assert_allclose(found, np.cos(4 * np.radians(angles)), atol=0.04)
    assert (tmp_path / "series.pdf").read_bytes().startswith(b"%PDF")
    assert stored(tmp_path / "002").header.point == {"input.hwp.angle_deg": 15}


def test_a_users_parameter_is_set_before_each_run(tmp_path):
    calls = []

    def apply(value):
        calls.append((value, len(list(tmp_path.iterdir()))))

    options = {"parameter": "oven_c", "values": [20, 25], "apply": apply}
    labtomo.scan("one-qubit", mock=True, out=tmp_path, **options, **QUICK)
    assert calls == [(20, 0), (25, 1)]


def test_repeated_runs_start_an_interval_apart(tmp_path):
    series = labtomo.repeat("one-qubit", mock=True, times=3, interval=600, out=tmp_path, **QUICK)
    assert series.values == [0, 600, 1200]
    starts = [stored(tmp_path / name).header.started_unix_s for name in ("001", "003")]
    assert starts[1] - starts[0] == pytest.approx(1200, abs=2)
    assert len({row["purity"] for row in table_of(series)}) == 3


@pytest.mark.parametrize(
    ("parameter", "cause"),
    [
        ("A.hwp.angle_deg", "itself"),
        ("A.hwq.angle_deg", "no element"),
        ("A.hwp.angel", "angle_deg"),
    ],
)
def test_what_cannot_be_scanned_is_refused(parameter, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        labtomo.scan("one-qubit", mock=True, parameter=parameter, values=[1], out=tmp_path, **QUICK)


def test_precision_adds_passes_until_it_is_met(tmp_path):
    options = {"dwell": 0.01, "precision": 0.002, "target": "phi+", "resamples": 200}
    result = sweep(None, tmp_path, mock=True, **options)
    assert result.data.settings % 36 == 0 < result.data.settings - 36
    assert 0.001 < result.metrics["fidelity"].std <= 0.002


@pytest.mark.slow
def test_precision_stops_at_the_time_limit(tmp_path):
    options = {"dwell": 0.05, "precision": 0.0004, "time_limit": 60, "target": "phi+"}
    # Tolerances would put this goal out of reach.
    table = exactly_known_table(
        state=0.9 * density_matrix("phi+") + np.eye(4) / 40, pair_rate_hz=2e4
    )
    result = labtomo.run("two-qubit", table, out=tmp_path, method="mle", report=False, **options)
    contents = stored(tmp_path)
    assert 40 < contents.rows[-1].end_unix_s - contents.header.started_unix_s <= 60
    assert "time limit allows" in contents.notes[0].text
    assert "The time limit came before" in result.warnings[0]


@pytest.mark.slow
def test_precision_that_the_tolerances_forbid_names_the_worst_one_at_once(tmp_path):
    with SimulatedTable(state=density_matrix("RH")) as table:
        for plate in table.bench["arms"][1]["elements"]:
            plate["zero_tolerance_deg"] = 2.0
        options = {"precision": 0.002, "target": "RD", "report": False}
        result = labtomo.run("two-qubit", table, out=tmp_path, **options)
    assert result.data.settings == 36
    assert note_kinds(tmp_path).count("precision") == 1
    assert "Calibrate the zero of B." in result.warnings[0]


@pytest.mark.slow
def test_every_table_says_what_was_measured_when_and_at_which_value(tmp_path, capsys):
    scan, sample = tmp_path / "scan", "=BBO, 2 mm"
    options = {"method": "linear", "resamples": 20, "report": False, "sample": sample}
    labtomo.scan(
        "one-qubit", mock=True, parameter="input.hwp.angle_deg", values=[0, 22.5], out=scan,
        set="input.qwp=0", **options,
    )  # fmt: skip
    labtomo.export(scan / "002", tmp_path / "counts.csv")
    labtomo.export(labtomo.estimate(scan / "002"), tmp_path / "result.csv")
    done = command(capsys, "replay", scan, "--table", tmp_path / "archive.csv")
    assert "(input.hwp.angle_deg 22.5)" in done.out
    assert "stokes z" in done.out
    assert (tmp_path / "archive.pdf").stat().st_size > 1000
    about = labtomo.estimate(scan / "002").to_dict()
    assert (about["sample"], about["point"]) == (sample, {"input.hwp.angle_deg": 22.5})
    for name in ("counts.csv", "result.csv", "archive.csv", "scan/series.csv"):
        last = pd.read_csv(tmp_path / name).iloc[-1]
        found = [last[key] for key in ("sample", "started", "scanned", "scanned_value")]
        assert found == [f"'{sample}", about["started"], "input.hwp.angle_deg", 22.5]
    again = labtomo.load(tmp_path / "counts.csv").origin
    assert again.about == {key: about[key] for key in ("sample", "started", "point")}
    assert not any("Not used" in warning for warning in again.warnings)


def test_a_scan_that_turns_nothing_says_so(tmp_path, caplog):
    options = {"method": "linear", "resamples": 20, "report": False, "out": tmp_path / "scan"}
    labtomo.scan("one-qubit", mock=True, parameter="hwp", values=[0], **options)
    assert "nothing changes on a simulated table. Did you mean A.hwp.angle_deg?" in caplog.text
