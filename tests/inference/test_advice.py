from dataclasses import replace

import numpy as np
import pytest
from runs import STATE, sweep
from sweeps import counted, plate_sweep

import labtomo
from labtomo.cli.bench import init
from labtomo.formats.calibration import Calibration
from labtomo.mock_hardware import SimulatedTable
from labtomo.physics import density_matrix

RHO = 0.9 * density_matrix(STATE) + 0.1 * np.eye(4) / 4
SCANNED = {"zero_tolerance_deg": 0.5, "retardance_tolerance_deg": 0.5}


def advice(data):
    return labtomo.estimate(data, "mle", target="phi+", resamples=20).details["budget"]["next"]


@pytest.mark.parametrize(
    ("plate", "calibrated", "expected"),
    [
        ({"angle_sd": 0.01}, {}, "Calibrate the zero of arm.QWP, with `labtomo calibrate all`."),
        ({"angle_sd": 0.01}, {"other.QWP": SCANNED}, "Calibrate the zero"),
        ({"angle_sd": 0.01}, {"arm.QWP": {"retardance_tolerance_deg": 1}}, "Calibrate the zero"),
        ({"angle_sd": 0.01}, {"arm.QWP": SCANNED}, "--polarizer-tolerance-deg"),
        ({"retardance_sd": 0.03}, {"arm.QWP": SCANNED}, "a longer --dwell"),
        ({"angle_sd": 0.01, "movable": False}, {}, "No calibration reaches the zero of arm.QWP"),
    ],
)
def test_only_a_calibration_that_is_still_to_be_had_is_advised(plate, calibrated, expected):
    stated = plate_sweep()
    first, second = stated.analysers
    plates = (replace(first.retarders[0], **plate), first.retarders[1])
    origin = replace(stated.origin, record={"calibration": {"values": calibrated}})
    stated = replace(stated, analysers=(replace(first, retarders=plates), second), origin=origin)
    assert expected in advice(counted(np.random.default_rng(0), stated, RHO, 1e8))


def test_a_counts_file_knows_its_calibration(tmp_path):
    bench, counts = tmp_path / "bench.toml", tmp_path / "counts.csv"
    init(bench)
    rows = [f"{a}{b},{1000 + 50 * (a == b)}" for a in "HVDARL" for b in "HVDARL"]
    counts.write_text("\n".join(["projection,counts", *rows]))
    calibration = Calibration(date="2027-01-31", values={"A.hwp": SCANNED})
    data = labtomo.load(counts, bench=bench, calibration=calibration)
    assert data.origin.record["calibration"]["values"] == {"A.hwp": SCANNED}


@pytest.mark.slow
def test_the_advice_changes_once_it_is_followed(tmp_path):
    with SimulatedTable(seed=1) as table, labtomo.Bench(table) as bench:
        how = {"target": "phi+", "dwell": 30}
        assert advice(sweep(bench, tmp_path / "before", **how).data).startswith("Calibrate the")
        bench.calibration = labtomo.calibrate("all", bench, out=tmp_path / "c").calibration
        after = sweep(bench, tmp_path / "after", precision=1e-5, **how)
    assert "The calibration's own error" in after.details["budget"]["next"]
    assert "The calibration's own error" in after.warnings[0]
