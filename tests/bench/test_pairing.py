import numpy as np
import pytest
from counts_files import CLEAN, LABELS, assert_same_model, lines, read, refusal
from samples import EXAMPLES

from labtomo.formats.bench_file import parse_bench
from labtomo.formats.counts import read_counts
from labtomo.physics.states import density_matrix

LUM = EXAMPLES / "lum-2022-bench.toml"
PLAIN = lines("{label},{n}", "projection,counts")


def plate_bench(*ports, counter=None, dark_rate_hz=0.0, **mount):
    arms = [
        {
            "name": "AB"[arm],
            "elements": [
                {"name": kind, "kind": kind, "rotator": {"driver": "manual"}, **mount}
                for kind in ("quarter-wave", "half-wave")
            ],
            "detectors": [
                {"channel": 2 * arm + n, "port": port, "dark_rate_hz": dark_rate_hz}
                for n, port in enumerate(("transmitted", "reflected")[:count])
            ],
        }
        for arm, count in enumerate(ports)
    ]
    return parse_bench({"counter": {"driver": "manual", **(counter or {})}, "arms": arms}, "bench")


def test_the_apparatus_of_lum_and_weinstein():
    data = read_counts(EXAMPLES / "lum-2022-high-flux.csv", handedness="minus", bench=LUM)
    assert data.counts.tolist() == [[2518, 123], [1335, 2291], [1234, 2314]]
    (optics,) = data.analysers
    retardances = np.degrees([cell.retardance for cell in optics.retarders]).T
    np.testing.assert_allclose(retardances, [[0, 0], [0, 180], [90, 0]], atol=1e-2)
    assert optics.efficiency_sd.tolist() == [0.03, 0.03]
    seen = data.signal(density_matrix("L", "minus"))[2]
    np.testing.assert_allclose(seen, [0.4195 * 0.973, 0.75 * 0.013], atol=1e-6)
    assert data.origin.corrections == ("bench optics", "port efficiencies", "splitter leakage")


@pytest.mark.parametrize(("ports", "settings"), [((1, 1), 36), ((2, 1), 18), ((2, 2), 9)])
def test_an_ideal_bench_changes_no_operator(tmp_path, ports, settings):
    data = read(tmp_path, PLAIN, bench=plate_bench(*ports, zero_deg=12.0, sense=-1))
    assert (data.settings, data.ports, len(data.analysers)) == (settings, ports, 2)
    assert_same_model(data, CLEAN)


def test_singles_follow_their_ports_and_give_accidentals(tmp_path):
    rate = dict(zip("HVDARL", range(1000, 7000, 1000), strict=True))
    rows = [f"{a}{b},50,{rate[a]},{10 * rate[b]},1" for a, b in LABELS]
    text = "\n".join(["projection,counts,singles_a,singles_b,time", *rows])
    data = read(tmp_path, text, bench=plate_bench(2, 2, counter={"half_window_ps": 500}))
    at = data.labels.index("DR")
    assert [arm[at].tolist() for arm in data.singles] == [[3000, 4000], [50000, 60000]]
    np.testing.assert_allclose(data.background[at], [0.15, 0.18, 0.2, 0.24])
    assert not read(tmp_path, text, bench=plate_bench(2, 2)).background.any()


def test_angles_are_the_readings_of_the_mounts(tmp_path):
    bench = plate_bench(1, zero_deg=10.0, sense=-1, dark_rate_hz=3.0)
    data = read(tmp_path, "hwp,qwp,counts,time\n10,-35,900,2\n-12.5,-35,400,2", bench=bench)
    np.testing.assert_allclose(data.effects[0][:, 0], [density_matrix(s) for s in "RD"], atol=1e-12)
    assert data.background.ravel().tolist() == [6, 6]


@pytest.mark.parametrize(
    ("text", "ports", "expected"),
    [
        (PLAIN, (1,), "has 2 arms and the bench has 1"),
        ("H,5\nV,6\nD,7", (2,), "the table has only D"),
        ("label,counts,time\nH,5,1\nV,6,2", (2,), "their times differ"),
        ("Z,5,6", (1,), "two detectors in every arm, but the bench does not"),
    ],
    ids=["arms", "opposite", "times", "ports"],
)
def test_a_bench_that_does_not_fit(tmp_path, text, ports, expected):
    assert expected in refusal(tmp_path, text, bench=plate_bench(*ports))
