"""Any setting: named sets, files of kets or angles, and the warning before an incomplete run."""

from itertools import combinations, product

import numpy as np
import pytest
from runs import command

import labtomo
from labtomo.errors import InputError
from labtomo.formats.projections import read_projections
from labtomo.mock_hardware import SimulatedTable
from labtomo.physics import density_matrix, stokes
from labtomo.procedures import Step, Sweep

QUICK = {"method": "linear", "resamples": 20, "report": False, "dwell": 0.5}
STATE = "0.7,0.1j,0.3,0.3+0.5j"


def measured(tmp_path, text, mock="kinesis", **options):
    """The Bloch vectors that each arm's first detector was set to, shape (settings, arms, 3)."""
    (file := tmp_path / "settings.csv").write_text(text)
    options |= {"projections": file, "order": "textbook", "out": tmp_path / "run", **QUICK}
    data = labtomo.run("two-qubit", mock=mock, **options).data
    vectors = np.stack([stokes(arm[:, 0]) for arm in data.effects], axis=1)
    return vectors[..., 1:] / vectors[..., :1]


def linear(angle_deg):
    return [np.sin(np.radians(2 * angle_deg)), 0, np.cos(np.radians(2 * angle_deg))]


@pytest.mark.parametrize("mock", ["kinesis", "polarizer", "compensator"])
def test_polarizer_angles_are_passed_whatever_the_optics(tmp_path, mock):
    found = measured(tmp_path, "alpha;beta\n10,5;-22,5\n100;67,5\n", mock)
    wanted = [[linear(10.5), linear(-22.5)], [linear(100), linear(67.5)]]
    assert found == pytest.approx(np.array(wanted), abs=0.02)


def test_plate_angles_are_from_horizontal_and_not_readings(tmp_path):
    found = measured(tmp_path, "hwp_b,qwp_b,hwp_a,qwp_a,counts\n0,45,25,30,7\n")
    # The quarter-wave plate's axis is at 30 degrees, and the half-wave plate passes 50 degrees.
    tilt = np.radians(2 * 20)
    passed = np.cos(tilt) * np.array(linear(30))
    assert found[0, 0, [0, 2]] == pytest.approx(passed[[0, 2]], abs=0.01)
    assert found[0, 1] == pytest.approx([0, 1, 0], abs=0.01)


@pytest.mark.parametrize(("handedness", "y"), [("plus", 1), ("minus", -1)])
def test_kets(tmp_path, handedness, y):
    found = measured(tmp_path, '# Mine\nket_b,ket_a\nR,"0.6,0.8j"\n', handedness=handedness)
    assert found[0] == pytest.approx(np.array([[0, 0.96, -0.28], [0, y, 0]]), abs=0.01)


def test_the_tetrahedron_is_regular_and_determines_a_state(tmp_path, caplog):
    options = {"mock": True, "state": STATE, "out": tmp_path / "run", **QUICK}
    result = labtomo.run("two-qubit", projections="tetrahedron", **options)
    assert sorted(result.data.labels) == [f"T{a} T{b}" for a, b in product("1234", repeat=2)]
    first_arm = zip(result.data.labels, result.data.effects[0], strict=True)
    corners = {name[:2]: stokes(effects[0])[1:] for name, effects in first_arm}
    assert [a @ b for a, b in combinations(corners.values(), 2)] == pytest.approx(
        [-1 / 3] * 6, 0.02
    )
    assert np.abs(result.rho - density_matrix(STATE)).max() < 0.04
    assert not caplog.text


def test_incomplete_settings_are_told_before_anything_moves(tmp_path, caplog):
    class Linear(Sweep):
        name, arm_count = "linear", 2

        def settings(self, beams):
            return product([0, 60, 120], ["H", 90.0, {"qwp": 45, "hwp": 22.5}])

    told = []
    with SimulatedTable() as table:
        listeners = [lambda _: told.append(caplog.text)]
        result = labtomo.run(Linear, table, listeners=listeners, out=tmp_path / "run", **QUICK)
    assert "will not determine the state" in told[0]
    assert "no Y on arm 1" in told[0]
    assert {"0 H", "60 90", "120 45/22.5"} < set(result.data.labels)


def test_a_dry_run_tells_it_too(tmp_path, capsys):
    (file := tmp_path / "few.txt").write_text("projection\nHH\nDD\n")
    done = command(capsys, "run", "two-qubit", "--mock", "--projections", str(file), "--dry-run")
    assert (done.code, "rank is 2 of 16" in done.err) == (0, True)


def test_a_sweep_of_steps_keeps_their_order_and_is_checked_beforehand(tmp_path):
    class Tilt(Sweep):
        name, arm_count, experiment, angles = "tilt", 2, "counts", (12, 0, 6)

        def settings(self, beams):
            return [Step(None, self.bench.positions_for({"tilt": a})) for a in self.angles]

    data = labtomo.run(Tilt, mock="motors", passes=2, out=tmp_path / "run", report=False).data
    assert data.positions["tilt.rotator"] == pytest.approx([12, 0, 6, 6, 0, 12], abs=0.01)
    assert np.ptp(data.positions["A.hwp.rotator"]) == 0
    Tilt.angles = (12, 30)
    with pytest.raises(InputError, match="Nothing has moved"):
        labtomo.run(Tilt, mock="motors")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "gives no settings"),
        ("0,22.5\n45,22.5\n", "gives no settings"),
        ("hwp_a,hwp_b\n0,22.5\n", "leaves A.qwp.rotator unset"),
        ("alpha,beta\n0,0.39\n", "may be radians"),
        ("alpha,beta\n0,\n10,20\n", "row 2, column 2 .* blank"),
        ("alpha\n0\n45\n", "for 1 arm"),
        ("projection\nHH\nHQ\n", "row 3.*not a label"),
        ("ket_a,ket_b\nH,phi+\n", "not a ket"),
        ("ket_a,ket_b\nH,secret.npy\n", "not a ket"),
        ("ket_a,ket_b,alpha\nH,H,10\n", "two ways"),
        ("alpha,beta,lcvr\n10,20,3\n", "lcvr.* not understood"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        measured(tmp_path, text)
    assert not (tmp_path / "run").exists()


def test_a_misspelt_set_gets_a_suggestion():
    with pytest.raises(InputError, match="tetrahedron"):
        labtomo.run("one-qubit", mock=True, projections="tetraeder")


def test_labels_may_be_in_one_column_or_in_one_for_each_arm(tmp_path):
    for text in ("projection\nHR\n", "B\tA\nR\tH\n"):
        (file := tmp_path / "labels.txt").write_text(text)
        assert read_projections(file, "minus") == [["H", "L"]]
