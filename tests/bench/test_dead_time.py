"""Dead time, from the simulated detectors through the bench key to every method."""

from dataclasses import replace

import numpy as np
import pytest
from samples import problem_of

import labtomo
from labtomo.bench.dead_time import with_dead_time
from labtomo.bench.spec import ArmSpec
from labtomo.data import from_labels
from labtomo.errors import InputError
from labtomo.inference.goodness import failed
from labtomo.mock_hardware import SimulatedTable
from labtomo.mock_hardware.light import Recording
from labtomo.physics import density_matrix, trace_distance

PARTLY_POLARIZED = 0.9 * density_matrix("0.85,0.1j,0.2,0.35+0.3j") + 0.1 * np.eye(4) / 4
BRIGHT_HZ = 1.6e6


def told_the_optics(table):
    """Put the true optics into the bench, so that only the dead time is left to explain."""
    truth = table.truth
    for stage in table.stages.values():
        stage.backlash = stage.noise = 0.0
    for arm in (*table.bench["arms"], *filter(None, [table.bench.get("preparation")])):
        for element in arm["elements"]:
            name = f"{arm.get('name', 'input')}.{element['name']}"
            element["zero_deg"] = truth.zeros_deg[name]
            element["zero_tolerance_deg"] = 0.01
            if name in truth.retardances_deg:
                element["retardance_tolerance_deg"] = 0.01
                element["retardance_deg"] = truth.retardances_deg[name]
        for detector in arm.get("detectors", ()):
            detector["efficiency"] = truth.efficiencies[detector["channel"]]
            detector["efficiency_tolerance"] = 1e-5
            arm["splitter"] = truth.splitters[arm["name"]] | {"tolerance": 1e-5}
    return table


def swept(folder, procedure, stated_ns, *, name="elliptec", tolerance_ns=1.0, dwell=1.0, **table):
    table = {"pair_rate_hz": BRIGHT_HZ, "dead_time_ns": 50.0} | table
    with told_the_optics(SimulatedTable(name, **table)) as simulated:
        for detector in (d for arm in simulated.bench["arms"] for d in arm["detectors"]):
            del detector["dead_time_ns"]
            if stated_ns:
                detector |= {"dead_time_ns": stated_ns, "dead_time_tolerance_ns": tolerance_ns}
        method = {"method": "linear"} if procedure.endswith("qubit") else {}
        return labtomo.run(procedure, simulated, out=folder, report=False, dwell=dwell, **method)


@pytest.fixture(scope="module")
def told(tmp_path_factory):
    return swept(tmp_path_factory.mktemp("told"), "two-qubit", 50.0, state=PARTLY_POLARIZED).data


def test_simulated_totals_lose_what_single_photons_lose():
    with SimulatedTable(state=PARTLY_POLARIZED, pair_rate_hz=5e6, dead_time_ns=50) as table:
        light = table._light
        recording = Recording(light, 0.0)
        blocks = [recording.until(end) for end in np.linspace(0.001, 0.4, 200)]
        singles, (pairs,) = light.totals(0, 400, [(1, 3)], 2000)
        light.dead_time_s = 0.0
        unblinded, (all_pairs,) = light.totals(0, 400, [(1, 3)], 2000)
    times, channels = map(np.concatenate, zip(*blocks, strict=True))
    first, second = times[channels == 1], times[channels == 3]
    assert np.diff(first).min() >= 50_000
    assert singles[1] == pytest.approx(unblinded[1] / (1 + unblinded[1] / 400 * 50e-9), rel=1e-3)
    assert len(first) == pytest.approx(singles[1] / 1000, rel=0.005)
    together = (
        second.searchsorted(first + 2000, "right") - second.searchsorted(first - 2000)
    ).sum()
    assert together == pytest.approx(pairs / 1000, rel=0.012)
    assert pairs < 0.92 * all_pairs


@pytest.mark.parametrize("method", ["bayes", "mle", "linear", "kalman"])
def test_with_the_key_every_method_fits_and_finds_the_state(told, method):
    assert np.mean([arm.mean() for arm in told.singles]) == pytest.approx(500_000, rel=0.1)
    result = labtomo.estimate(told, method)
    assert not failed(result.fit)
    assert trace_distance(result.rho, PARTLY_POLARIZED) < 0.004
    assert "dead time" in result.to_dict()["corrections"]


def test_without_the_key_the_fit_fails(tmp_path):
    result = swept(tmp_path, "two-qubit", None, state=PARTLY_POLARIZED)
    assert result.fit.p_value < 1e-6
    assert trace_distance(result.rho, PARTLY_POLARIZED) > 0.005


def test_a_loose_tolerance_lets_the_counts_find_the_dead_time(tmp_path):
    data = swept(tmp_path, "two-qubit", 30.0, tolerance_ns=25.0, state=PARTLY_POLARIZED).data
    result = labtomo.estimate(data, "bayes")
    found = result.details["parameters"]["A.port0.dead_time_ns"]
    assert not failed(result.fit)
    assert abs(found["value"] - 50) < 4 * found["std"] < 40
    assert trace_distance(result.rho, PARTLY_POLARIZED) < 0.008


@pytest.mark.slow
def test_the_singles_of_lost_qubits_lose_it_too(tmp_path):
    options = {"name": "compensator", "state": PARTLY_POLARIZED}
    told, untold = (
        labtomo.estimate(
            swept(tmp_path / str(ns), "two-qubit", ns, **options).data, "bayes", stray_light=False
        )
        for ns in (50.0, None)
    )
    assert (told.details["likelihood"], told.warnings) == ("lost-qubits", ())
    assert untold.details["likelihood"] == "full" or failed(untold.fit)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("procedure", "table"),
    [
        ("process", {"preparation": True}),
        ("detector", {"preparation": True, "name": "compensator"}),
        ("self-consistent", {"name": "compensator", "state": density_matrix("0.8,0.36+0.48j")}),
    ],
)
def test_it_enters_the_other_experiments(tmp_path, procedure, table):
    told, untold = (
        swept(tmp_path / str(ns), procedure, ns, dwell=10, **table) for ns in (50.0, None)
    )
    assert not failed(told.fit)
    assert failed(untold.fit)


def test_an_export_keeps_the_tolerance_and_a_table_the_loss(told, tmp_path):
    for name in ("counts.json", "counts.npz", "counts.csv"):
        labtomo.export(told, tmp_path / name)
        assert labtomo.load(tmp_path / name).exposure == pytest.approx(told.exposure)
    again = labtomo.load(tmp_path / "counts.npz")
    assert problem_of(again).test.deviance == pytest.approx(problem_of(told).test.deviance)
    assert [loss.sd for loss in again.attenuations] == [1.0, 1.0]


def test_a_table_of_singles_takes_the_dead_time_from_its_bench(tmp_path):
    plates = ", ".join(
        f'{{name = "{kind}", kind = "{kind}", rotator = {{driver = "manual"}}}}'
        for kind in ("quarter-wave", "half-wave")
    )
    (tmp_path / "bench.toml").write_text(
        f'counter = {{driver = "tdc1"}}\n[[arms]]\nname = "A"\nelements = [{plates}]\n'
        "detectors = [{channel = 1, dead_time_ns = 50}]\n"
    )
    rho = 0.8 * density_matrix("0.8,0.36+0.48j") + 0.1 * np.eye(2)
    photons = [2e6 * np.trace(density_matrix(letter) @ rho).real for letter in "HVDARL"]
    rows = [
        f"{label},{n / (1 + n * 50e-9):.0f}" for label, n in zip("HVDARL", photons, strict=True)
    ]
    (tmp_path / "counts.csv").write_text("\n".join(["projection,counts", *rows]))
    files = {"source": tmp_path / "counts.csv", "bench": tmp_path / "bench.toml"}
    assert labtomo.estimate(**files, method="mle", live_time_s=1).rho == pytest.approx(
        rho, abs=1e-5
    )
    assert "dead times were not used" in labtomo.load(**files).origin.warnings[-1]


def test_a_rate_that_the_dead_time_forbids_is_refused():
    arm = ArmSpec(name="A", detectors=[{"channel": 4, "dead_time_ns": 1000.0}])
    data = replace(from_labels("HV", [2e6, 10]), singles=None)
    with pytest.raises(InputError, match="Channel 4 counts faster than its dead time of 1000 ns"):
        with_dead_time(data, [arm], None, [data.counts])


@pytest.mark.slow
def test_a_calibration_measures_and_stores_it(tmp_path):
    options = {"pair_rate_hz": BRIGHT_HZ, "dead_time_ns": 50.0, "miscalibrated": True}
    with SimulatedTable(state=PARTLY_POLARIZED, **options) as table:
        with labtomo.Bench(table) as bench:
            found = labtomo.calibrate("all", bench, out=tmp_path / "first", report=False)
        calibrated = {"calibration": found.folder, "method": "mle", "report": False}
        result = labtomo.run("two-qubit", table, out=tmp_path / "run", **calibrated)
    for channel in ("channel 1", "channel 3"):
        stored = found.calibration.values[channel]
        assert abs(stored["dead_time_ns"] - 50) < 4 * stored["dead_time_tolerance_ns"] < 10
    assert "dead time" in result.data.origin.corrections
    assert not failed(result.fit)
