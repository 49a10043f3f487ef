"""Tables that give the angles of polarizers, or of only some plates."""

from itertools import product

import numpy as np
import pytest
from counts_files import CLEAN, assert_same_model, lines, read, refusal
from samples import awkward_file

from labtomo.data.build import from_operators
from labtomo.formats.bench_file import parse_bench
from labtomo.formats.counts import read_counts
from labtomo.model.noise import arm_settings
from labtomo.physics.states import projector

PAIRS = np.array(list(product([-90, 0, 35, 90], [22.5, 67.5, 112.5])))
COUNTS = np.arange(len(PAIRS)) * 37 + 100


def linear(degrees):
    return np.stack([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))], axis=-1)


def table(header, angles=PAIRS):
    rows = np.column_stack([angles, COUNTS])
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)])


POLARIZED = from_operators(tuple(projector(linear(arm)) for arm in PAIRS.T), COUNTS)


@pytest.mark.parametrize(
    ("names", "factor", "is_assumed"),
    [
        ("pol_a,pol_b", 1, False),
        ("Polariser 1 (deg),Polariser 2 (deg)", 1, False),
        ("Alice pol (rad),Bob pol (rad)", np.pi / 180, False),
        ("hwp_a,hwp_b", 0.5, False),
        ("alpha_deg,beta_deg", 1, True),
        ("\u03b1,\u03b2", 1, True),
        ("theta_A,theta_B", 1, True),
        ("Analyzer 1,Analyzer 2", 1, True),
        ("A (deg),B (deg)", 1, True),
    ],
)
def test_linear_analysers(tmp_path, names, factor, is_assumed):
    data = read(tmp_path, table(f"{names},counts", PAIRS * factor))
    assert_same_model(data, POLARIZED)
    assert ["linear polarizers" in w for w in data.origin.warnings] == [True] * is_assumed
    assert not data.has_bench


def test_the_names_and_not_the_places_say_which_arm(tmp_path):
    assert_same_model(read(tmp_path, table("beta,alpha,N", PAIRS[:, ::-1])), POLARIZED)


def test_the_user_says_what_alpha_is(tmp_path):
    for columns, factor in (("hwp_a=alpha,hwp_b=beta", 0.5), ("pol_a=1,polarizer_b=2", 1)):
        data = read(tmp_path, table("alpha,beta,N", PAIRS * factor), columns=columns)
        assert_same_model(data, POLARIZED)
        assert data.origin.warnings == ()


def test_a_half_turn_is_another_position_of_the_mount(tmp_path):
    first, second = arm_settings(read(tmp_path, table("pol_a,pol_b,counts")))
    assert (len(set(first)), len(set(second))) == (4, 3)


def test_a_quarter_wave_plate_before_a_polarizer(tmp_path):
    fast, slow = projector(linear(PAIRS[:, 0])), projector(linear(PAIRS[:, 0] + 90))
    passed = np.einsum("sij,sj->si", (fast + 1j * slow).conj(), linear(PAIRS[:, 1]))
    data = read(tmp_path, table("qwp,polarizer,counts"))
    assert_same_model(data, from_operators(projector(passed), COUNTS))


def test_with_a_bench_the_angles_are_the_readings_of_the_mounts(tmp_path):
    mount = {"name": "pol", "kind": "polarizer", "rotator": {"driver": "manual"}}
    arms = [
        {"name": name, "elements": [mount | more], "detectors": [{"channel": ord(name)}]}
        for name, more in (("A", {"zero_deg": 17.0}), ("B", {"sense": -1}))
    ]
    bench = parse_bench({"counter": {"driver": "manual"}, "arms": arms}, "the bench")
    data = read(tmp_path, table("pol_a,pol_b,counts", PAIRS * [1, -1] + [17, 0]), bench=bench)
    assert_same_model(data, POLARIZED)
    assert "needs one half-wave element" in refusal(tmp_path, table("hwp_a,hwp_b,N"), bench=bench)


def test_labels_come_before_an_angle_of_unknown_meaning(tmp_path):
    data = read(tmp_path, lines("{label},{n},{i}0", "projection,counts,theta"))
    assert_same_model(data, CLEAN)
    assert "Not used: column 3 ('theta')" in data.origin.warnings[0]


def test_refusals(tmp_path):
    assert "Bloch sphere" in refusal(tmp_path, table("theta,phi,counts"))
    assert "same columns of angles" in refusal(tmp_path, table("hwp_a,pol_b,counts"))
    assert "may be radians" in refusal(tmp_path, table("alpha,beta,N", np.radians(PAIRS)))
    assert "--plates does not" in refusal(tmp_path, table("alpha,beta,N"), plates="qwp,hwp")


@pytest.mark.parametrize(
    ("polarizers", "plates"),
    [
        ("b-chsh-polarizer-angles.csv", "b2-chsh-as-plates.csv"),
        ("c-polarizer-scan.csv", "c2-scan-as-plates-steady-source.csv"),
    ],
)
def test_other_laboratories_bell_tests_and_scans(polarizers, plates):
    data = read_counts(awkward_file(polarizers))
    twin = read_counts(awkward_file(plates), plates="hwp,qwp")
    assert_same_model(data, twin)
    np.testing.assert_array_equal(data.singles, twin.singles)
    np.testing.assert_array_equal(arm_settings(data), arm_settings(twin))
