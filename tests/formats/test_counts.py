"""What the columns and options of a table mean."""

import subprocess
import sys

import numpy as np
import pytest
from counts_files import CLEAN, COUNTS, LABELS, ROWS, assert_same_model, lines, read, refusal
from samples import EXAMPLES

from labtomo.data.build import from_labels
from labtomo.estimators.dispatch import estimate
from labtomo.formats.counts import read_counts
from labtomo.physics.states import density_matrix

QUARTER_FIRST = {
    "H": "0,0",
    "V": "0,45",
    "D": "45,22.5",
    "A": "45,-22.5",
    "R": "45,0",
    "L": "45,45",
}
# Plates in the other order, with the quarter-wave plate's angle still written first.
HALF_FIRST = {"H": "0,0", "V": "0,45", "D": "0,22.5", "A": "0,-22.5", "R": "-45,0", "L": "45,0"}


def angles(positions, header="qwp_a,hwp_a,qwp_b,hwp_b,counts"):
    return "\n".join([header, *(f"{positions[a]},{positions[b]},{n}" for (a, b), n in ROWS)])


def test_singles_and_the_dark_row():
    data = read_counts(EXAMPLES / "williams-2017.csv")
    assert data.counts[0].tolist() == [189, 7302, 7903, 250]
    assert [arm[0].tolist() for arm in data.singles] == [[47718, 50367], [45793, 44942]]
    assert [arm.tolist() for arm in data.dark_rates_hz] == [[418, 460], [406, 440]]
    assert data.settings == 9


@pytest.mark.parametrize(("handedness", "element"), [("plus", -0.5j), ("minus", 0.5j)])
def test_the_sign_of_r(tmp_path, handedness, element):
    data = read(tmp_path, "H,500\nV,500\nD,500\nA,500\nR,1000\nL,0", handedness=handedness)
    assert estimate(data, "linear").rho[0, 1] == pytest.approx(element, abs=1e-3)
    assert data.origin.handedness == handedness
    assert data.counts[-1, 0] == 0


def test_darks_scale_with_each_time_and_leave_the_counts_alone(tmp_path):
    data = read(tmp_path, "projection,counts,time (ms)\ndark,30,10000\nH,100,2000\nV,7,500")
    assert data.counts.ravel().tolist() == [100, 7]
    assert data.background.ravel().tolist() == [6, 1.5]
    assert data.origin.corrections == ("dark counts",)


def test_unequal_times_and_repeats(tmp_path):
    times = np.resize([0.5, 2, 10], 36)
    rows = [f"{label};{n};{t}".replace(".", ",") for (label, n), t in zip(ROWS, times, strict=True)]
    data = read(tmp_path, "\n".join(["label;counts;Integration time [s]", *rows, *rows]))
    assert_same_model(data, from_labels(LABELS * 2, COUNTS * 2, live_time_s=np.tile(times, 2)))


def test_a_laboratory_log(tmp_path):
    text = lines("2024-03-01 10:00,{b},{a},2500,{n},77,21.5", "Stamp,P2,P1,Gate (ms),X12,counts,T")
    columns = "label_a=p1,label_b=P2,time=Gate,counts=X12,ignore=1,ignore=T"
    data = read(tmp_path, text, columns=columns)
    assert_same_model(data, CLEAN)
    assert set(data.live_time_s) == {2.5}
    assert "Not used: column 6 ('counts')" in data.origin.warnings[0]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("label,counts,time\nH,12.5,4", {"rates": True}),
        ("label,counts\nH,12.5", {"rates": True, "live_time_s": 4}),
        ("label,Coincidences (kHz),t/s\nH,0.0125,4", {}),
        ("label,counts/s,duration\nH,12.5,4 s", {}),
    ],
)
def test_rates(tmp_path, text, options):
    data = read(tmp_path, text, **options)
    assert (data.counts[0, 0], data.live_time_s[0], data.origin.warnings) == (50, 4, ())


def test_accidentals_enter_the_expected_counts(tmp_path):
    text = "basis,A0,A1,B0,B1,c00,c01,c10,c11,time\nZZ,1e5,2e5,3e5,5e5,900,80,70,900,2"
    data = read(tmp_path, text, half_window_ps=500)
    np.testing.assert_allclose(data.background, [[15, 25, 30, 50]])
    assert data.counts.tolist() == [[900, 80, 70, 900]]
    assert data.origin.corrections == ("accidentals",)
    assert "Check the units" in refusal(tmp_path, text, half_window_ps=500_000)


def test_stated_background_and_weights(tmp_path):
    data = read(tmp_path, "label,counts,accidentals,weight\nHH,90,2.5,0.9\nHV,5,3,1.1")
    assert data.background.ravel().tolist() == [2.5, 3]
    assert data.exposure.ravel().tolist() == [0.9, 1.1]
    assert data.origin.corrections == ("background", "weights")


@pytest.mark.parametrize(
    ("positions", "order"), [(QUARTER_FIRST, "qwp,hwp"), (HALF_FIRST, "HWP, QWP")]
)
def test_plate_angles(tmp_path, positions, order):
    header = "QWP 1 (deg),HWP 1 (deg),QWP 2 (deg),HWP 2 (deg),counts"
    assert_same_model(read(tmp_path, angles(positions, header), plates=order), CLEAN)


def test_the_order_of_the_plates_is_assumed_only_where_one_is_possible(tmp_path):
    data = read(tmp_path, angles(QUARTER_FIRST))
    assert_same_model(data, CLEAN)
    assert "order qwp,hwp" in data.origin.warnings[0]
    either = QUARTER_FIRST | {"L": "0,22.5"}
    assert "which plate the light meets first" in refusal(tmp_path, angles(either))


def test_radians(tmp_path):
    radians = {
        letter: ",".join(str(np.radians(float(angle))) for angle in pair.split(","))
        for letter, pair in QUARTER_FIRST.items()
    }
    assert "may be radians" in refusal(tmp_path, angles(radians))
    header = "qwp_a_rad,hwp_a_rad,qwp_b_rad,hwp_b_rad,counts"
    assert_same_model(read(tmp_path, angles(radians, header)), CLEAN)


def test_a_column_of_inputs_makes_a_process(tmp_path):
    data = read(tmp_path, lines("{a},{b},{n}", "input,projection,counts"))
    assert (data.experiment, data.prepared) == ("process", True)
    identity_channel = data.signal(density_matrix("phi+"))[:, 0]
    assert identity_channel[[LABELS.index("RR"), LABELS.index("RL")]] == pytest.approx([0.5, 0])


def test_photon_numbers(tmp_path):
    names = ",".join(f"n{n}" for n in range(11, -1, -1))
    data = read(tmp_path, f"{names},mean_photons\n" + ",".join(map(str, range(12))) + ",0.25")
    assert (data.experiment, data.mean_photons.tolist()) == ("photon-number", [0.25])
    assert data.counts[0].tolist() == list(range(11, -1, -1))
    assert data.effects[0].shape == (1, 12, 1, 1)


def test_a_text_file_needs_no_heavy_package():
    code = (
        "import sys; from labtomo.formats.counts import read_counts; read_counts(sys.argv[1]); "
        "print({'pandas', 'openpyxl', 'xarray', 'numba'} & set(sys.modules))"
    )
    command = [sys.executable, "-c", code, EXAMPLES / "james-2001.csv"]
    assert subprocess.check_output(command, text=True).strip() == "set()"
