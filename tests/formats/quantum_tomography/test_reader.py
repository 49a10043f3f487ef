import json
from itertools import product

import numpy as np
import pytest
from counts_files import assert_same_model, read, refusal
from samples import measured_data

from labtomo.data.build import from_labels
from labtomo.estimators.dispatch import estimate
from labtomo.formats.counts import read_counts
from labtomo.physics.states import density_matrix

QUBIT = from_labels("HVDR", [90, 10, 55, 80])
MATRIX = "[[1,0,90,1,0],[1,0,10,0,1],[1,0,55,0.7071,0.7071],[1,0,80,0.7071,0.7071j]]"
# Singles in the order of the detectors 1, 2, 3, 4, which is A0, B0, A1, B1.
PAIRS = (
    "tomo_input = [[2,1e5,3e5,2e5,5e5,900,80,70,900,1,0,1,0],"
    "[2,2e5,6e5,1e5,2e5,500,400,300,200,1,1,1,1j]]\n"
)
STATES = {"H": [1, 0], "V": [0, 1], "D": [1, 1], "A": [1, -1], "R": [1, "1j"], "L": [1, "-1j"]}


@pytest.mark.parametrize(
    ("name", "target", "metrics", "element", "value"),
    [
        ("pythoneval_video", "1,0,0,1j", (0.94273, 0.91099, 0.92253), (0, 3), -0.0821 - 0.4514j),
        ("bell_psi_data", "psi+", (0.79708, 0.73826, 0.70794), (1, 2), 0.3685 - 0.0450j),
    ],
)
def test_the_packages_own_examples(name, target, metrics, element, value):
    result = estimate(
        read_counts(measured_data(f"kwiat-examples/{name}.txt")), "mle", target=target
    )
    found = [result.metrics[metric].value for metric in ("fidelity", "purity", "concurrence")]
    assert found == pytest.approx(metrics, abs=2e-4)
    assert result.rho[element] == pytest.approx(value, abs=2e-4)


def test_singles_in_either_order():
    data = read_counts(measured_data("kwiat-examples/bell_psi_data.txt"))
    assert data.singles[0][0].tolist() == [436147, 543650]
    assert data.origin.record["settings_file"].endswith("bell_psi_conf.txt")


@pytest.mark.parametrize(
    "text",
    [
        f"import numpy as np\n\nconf[ 'NQubits'] = 1;\ntomo_input = np.array({MATRIX})  # counts\n",
        f"conf.NQubits=1;conf.Method=MLE;conf.rhostart=];\ntomo_input={MATRIX};".replace(
            "0.7071j", "i0.7071"
        ),
        f"tomo_input = numpy.array(\n{MATRIX}, dtype=complex)".replace("],", "],\n  "),
        f"tomo_input={MATRIX}".replace("0.7071j", "(-0+0.7071j)").replace("55", "(55+0j)"),
        f"tomo_input={MATRIX}".replace(",", " "),
        MATRIX.strip("[]").replace("],[", "\n").replace("0.7071j", "0+0.7071i"),
        MATRIX.strip("[]").replace("],[", "\n").replace(",", ";").replace(".", ","),
    ],
)
def test_spellings(tmp_path, text):
    assert_same_model(read(tmp_path, text), QUBIT)


def test_nothing_is_executed(tmp_path):
    trap = f"open({str(tmp_path / 'touched')!r}, 'w')"
    assert "Line 1" in read(tmp_path, f"{trap}\ntomo_input={MATRIX}").origin.warnings[0]
    assert "never executed" in refusal(tmp_path, f"tomo_input={trap}")
    assert not (tmp_path / "touched").exists()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (f"tomo_input={MATRIX}".replace("55", ""), "row 3, column 3 of tomo_input is blank"),
        (f"tomo_input={MATRIX}".replace("55,", ""), "row 3 of tomo_input has 4 columns"),
        (f"tomo_input={MATRIX}".replace("55", "-5"), "row 3, column 3"),
        (f"tomo_input={MATRIX}"[:-9], "cut short"),
        (f"tomo_input={MATRIX}*2", "never executed"),
        (f"tomo_input={MATRIX}\ntomo_input[0,2] = 5", "line 2"),
        (f"tomo_input={MATRIX}\nconf['NQubits']=2", "conf.nqubits is 1"),
        (f"tomo_input={MATRIX}\nintensity=[1,2]", "each of the 4 rows"),
        ("tomo_input=[[1,0,9,0,0]]", "the ket of qubit 1 is zero"),
        ("tomo_input=" + "[" * 5000, "cannot read"),
        ("conf['NQubits']=2", "--settings-file"),
        ("1,0,90,1,0\n1,0,,0,1", "row 2, column 3: the cell is blank"),
        (PAIRS + "conf['Efficiency']=[1,2]", "needs 4 numbers"),
    ],
    ids=range(13),
)
def test_message(tmp_path, text, expected):
    assert expected in refusal(tmp_path, text)


@pytest.mark.parametrize("switch", ["'yes'", "yes", "1", "True"])
def test_accidentals(tmp_path, switch):
    settings = f"conf['Window']=[1,1,2,2]\nconf['DoAccidentalCorrection']={switch}"
    data = read(tmp_path, PAIRS + settings)
    np.testing.assert_allclose(data.background[0], [15, 25, 60, 100])
    assert data.origin.corrections == ("accidentals",)


def test_efficiency_intensity_and_crosstalk(tmp_path):
    crosstalk = [[9, 1, 0, 0], [0, 1, 0, 0], [1, 0, 3, 0], [0, 0, 0, 1]]
    settings = f"intensity=[1,3]\nconf['Efficiency']=[1,1,0.5,1]\nconf['Crosstalk']={crosstalk}"
    data = read(tmp_path, PAIRS + settings)
    expected = data.signal(density_matrix("HH"))
    np.testing.assert_allclose(expected[0] / expected[0, 0] * 0.9, [0.9, 0, 0.125, 0])
    assert expected[1, 1] / expected[0, 0] * 0.9 == pytest.approx(3 * 0.25)
    assert data.origin.corrections == ("intensity", "efficiencies", "crosstalk")


@pytest.mark.parametrize(
    ("row", "dims"), [([0.72, 0.18, 0.08, 0.02], (2, 2)), ([0.9, 0.05, 0.05, 0], (4,))]
)
def test_one_detector_sees_the_first_row_of_the_crosstalk(tmp_path, row, dims):
    crosstalk = [row, *np.eye(4)[1:].tolist()]
    data = read(tmp_path, f"tomo_input=[[1,0,0,9,1,0,1,0]]\nconf['Crosstalk']={crosstalk}")
    np.testing.assert_allclose(data.operators[0, 0], np.diag(row), atol=1e-12)
    assert data.dims == dims


def test_times_count_once(tmp_path):
    timed = f"conf['NQubits']=1\ntomo_input={MATRIX}\n".replace("[1,0,10", "[4,0,10")
    reference = from_labels("HVDR", QUBIT.counts, live_time_s=[1, 4, 1, 1])
    assert_same_model(read(tmp_path, timed + "intensity=[2,8,2,2]"), reference)
    assert_same_model(data := read(tmp_path, timed + "intensity=[1,1,1,1]"), reference)
    assert "Quantum-Tomography ignores them" in data.origin.warnings[0]


def test_a_ket_is_taken_as_listed_whatever_its_phase(tmp_path):
    data = read(tmp_path, f"tomo_input={MATRIX}".replace("0.7071,0.7071j", "0.7071j,-0.7071"))
    assert_same_model(data, QUBIT)
    assert "complex H amplitude" in data.origin.warnings[0]


def test_json_with_two_detectors_and_settings_beside_it(tmp_path):
    counts = np.arange(36).reshape(9, 2, 2) + 500
    bases = list(product(["HV", "DA", "RL"], repeat=2))
    records = [
        {
            "basis": [first[a], second[b]],
            "detectors_used": [2 * a, 2 * b + 1],
            "counts": [1000 * (a + 1), 50_000 * (b + 1), int(counts[n, a, b])],
            "integration_time": 2,
        }
        for n, (first, second) in enumerate(bases)
        for a, b in [(1, 0), (0, 0), (1, 1), (0, 1)]
    ]
    efficiency = np.ones((4, 4))
    efficiency[2, 1] = 0.5
    document = {
        "n_qubits": 2,
        "n_detectors_per_qubit": 2,
        "measurement_states": STATES,
        "coincidence_window": np.full((4, 4), 4).tolist(),
        "relative_efficiency": efficiency.tolist(),
        "data": records,
    }
    data = read(tmp_path, json.dumps(document), "data.json")
    assert data.counts.tolist() == counts.reshape(9, 4).tolist()
    assert data.labels[:3] == ("HH", "HD", "HR")
    assert data.weights[0].tolist() == [1, 1, 0.5, 1]
    assert "leave accidental correction off" in data.origin.warnings[0]

    (tmp_path / "conf.toml").write_text("do_accidental_correction = true\nwindwo = 1", "utf-8")
    data = read_counts(tmp_path / "data.json")
    np.testing.assert_allclose(data.background[0], [0.1, 0.2, 0.2, 0.4])
    assert "conf.toml" in data.origin.warnings[0]
    assert "Did you mean 'window'" in data.origin.warnings[1]

    (tmp_path / "off.toml").write_text("do_accidental_correction = false", "utf-8")
    data = read_counts(tmp_path / "data.json", settings_file=tmp_path / "off.toml")
    assert not data.background.any()
    del records[5]
    assert "must be one of 4" in refusal(tmp_path, json.dumps(document), "data.json")


def test_json_with_one_detector(tmp_path):
    records = [{"basis": [s], "counts": [n]} for s, (n,) in zip("HVDR", QUBIT.counts, strict=True)]
    document = {"n_qubits": 1, "n_detectors_per_qubit": 1, "measurement_states": STATES}
    assert_same_model(read(tmp_path, json.dumps(document | {"data": records})), QUBIT)
    records[2]["counts"] = [None]
    assert "data[2].counts[0]" in refusal(tmp_path, json.dumps(document | {"data": records}))
