import importlib
import re
import sys

import numpy as np
import pytest
import zarr
from readings import QUBIT
from runs import distance, note_kinds, stored, sweep

import labtomo
from labtomo import HardwareError, InputError
from labtomo.clock import VirtualClock
from labtomo.drivers.roles import CountingRule
from labtomo.formats.bench_file import parse_bench
from labtomo.mock_hardware import SimulatedTable
from labtomo.mock_hardware.meters import offset_w
from labtomo.physics import density_matrix
from labtomo.procedures import runner
from labtomo.procedures.exercise import exercise_bench
from labtomo.procedures.meters import Meters


def laser(name="laser", **options):
    return SimulatedTable(name, **{"state": density_matrix(QUBIT), "seed": 2} | options)


def calibrated(table, out, what="all", calibration=None):
    with labtomo.Bench(table, calibration=calibration) as bench:
        return labtomo.calibrate(what, bench, out=out, dwell=0.2, report=False)


@pytest.mark.parametrize(
    ("name", "driver", "unit"),
    [("laser", "pm100", "W"), ("laser", "scpi", "V"), ("liquid-crystal", "pm100", "W")],
)
def test_each_meter_recovers_an_asymmetric_state_and_replays(name, driver, unit, tmp_path):
    events = []
    with laser(name, counter=driver) as table:
        result = sweep(table, tmp_path, "one-qubit", dwell=0.5, passes=2, listeners=[events.append])
        assert not table.counted_while_moving
    assert distance(result, QUBIT) < 0.03
    assert labtomo.estimate(tmp_path).metrics == result.metrics
    record = zarr.open_group(tmp_path / "counts.zarr", mode="r")
    assert record.attrs["layout"]["unit"] == result.data.unit == unit
    assert record["readings"][...].tolist() == result.data.readings.tolist()
    assert record["scatter"][...].all()
    assert not record["singles"].size
    assert (events[1].unit, events[1].rates_hz) == (unit, {})


def test_a_process_and_a_self_consistent_fit_take_readings(tmp_path):
    options = {"report": False, "resamples": 20, "dwell": 0.2}
    process = labtomo.run("process", mock="laser", out=tmp_path / "a", channel="t", **options)
    assert process.process_fidelity > 0.99
    with laser("compensator", counter="pm100", misaligned_detectors=True) as table:
        joint = labtomo.run("self-consistent", table, out=tmp_path / "b", **options)
    assert distance(joint, QUBIT) < 0.03


def test_the_report_speaks_of_readings(tmp_path):
    with laser() as table:
        sweep(table, tmp_path, "one-qubit", dwell=0.2, report=True)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "measured (W)" in page
    assert not re.search(r"\bcounts\b", re.sub(r"<[^>]*>", "", page), re.IGNORECASE)


@pytest.mark.parametrize("driver", ["pm100", pytest.param("scpi", marks=pytest.mark.slow)])
@pytest.mark.parametrize("lasting", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_every_fault_gives_true_readings_or_a_stop_that_resumes(
    driver, lasting, tmp_path, monkeypatch
):
    monkeypatch.setattr(runner, "LONGEST_PAUSE_S", 30.0)
    monkeypatch.setattr("labtomo.procedures.measurement.conclude", lambda *_, **__: None)
    monkeypatch.setattr("labtomo.report.html.write_report", lambda *_: None)
    with laser(counter=driver) as table:
        sweep(table, tmp_path / "healthy", "one-qubit", dwell=0.3)
    healthy = np.array([row.readings for row in stored(tmp_path / "healthy").rows])
    for fault in sorted(set(table.faults) - {"fade"}):
        folder, stop = tmp_path / fault, ""
        with laser(counter=driver) as table:
            table.inject(fault, at_gate=1, lasting=lasting)
            try:
                sweep(table, folder, "one-qubit", dwell=0.3)
            except HardwareError as error:
                stop = str(error)
        # A reply that is late, but within the driver's patience, does no harm.
        assert bool(stop) == lasting or fault == "late", fault
        if stop:
            with laser(counter=driver) as table:
                assert distance(labtomo.resume(folder, table), QUBIT) < 0.03
        found = np.array([row.readings for row in stored(folder).rows])
        assert found == pytest.approx(healthy, abs=0.01 * healthy.max()), fault


def test_light_that_drops_out_pauses_the_sweep(tmp_path):
    with laser() as table:
        table.inject("dropout", at_gate=1, duration_s=60)
        result = sweep(table, tmp_path, "one-qubit", dwell=0.3)
    assert "pause" in note_kinds(tmp_path)
    assert distance(result, QUBIT) < 0.03


def test_a_precision_adds_passes_or_says_why_not(tmp_path):
    with laser() as table:
        result = sweep(table, tmp_path, "one-qubit", dwell=0.2, target="H", precision=1e-4)
    assert "out of reach" in " ".join(result.warnings)


@pytest.mark.slow
@pytest.mark.parametrize(("fades", "verdict"), [(False, "ok"), (True, "warning")])
def test_an_exercise_compares_the_gates_with_their_own_scatter(fades, verdict):
    with laser() as table, labtomo.Bench(table) as bench:
        if fades:
            table.inject("fade", depth=0.1, duration_s=60, lasting=True)
        found = list(exercise_bench(bench, ["counter"]))
    assert [v.verdict for v in found if "100 gates" in v.text] == [verdict] * 2


def test_a_laboratorys_own_function_serves_as_the_meter(tmp_path, monkeypatch):
    (tmp_path / "our_meter.py").write_text("def power(channel):\n    return read(channel)\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module("our_meter")
    monkeypatch.setitem(sys.modules, "our_meter", module)
    with laser() as table:
        light, rng = table.emulators["counter"].light, np.random.default_rng(0)

        def read(channel):
            table.clock.sleep(0.01)
            return 2e-5 * light.arriving_hz(table.clock.now())[channel] + rng.normal(0, 1e-3)

        module.read = read
        table.bench["counter"] = {"driver": "python", "read": "our_meter:power", "unit": "mW"}
        for detector in table.bench["arms"][0]["detectors"]:
            detector |= {"address": None, "dark_reading": 0.0}
        result = sweep(table, tmp_path / "run", "one-qubit", dwell=0.2)
        module.read = lambda _: float("nan")
        with pytest.raises(HardwareError, match="returned nan"):
            sweep(table, tmp_path / "failed", "one-qubit")
    assert result.data.unit == "mW"
    assert distance(result, QUBIT) < 0.03


def test_samples_that_correlate_are_worth_fewer():
    class Slow:
        """Its samples remember nine tenths of the last one's noise."""

        rng, value = np.random.default_rng(0), 0.0

        def configure(self, *_):
            pass

        def sample(self, _):
            self.value = 0.9 * self.value + self.rng.normal()
            return self.value

    meters = Meters({1: Slow()}, "V", None, VirtualClock())
    meters.configure(CountingRule((1,), (0,), (), 1000))
    gates = [meters.count(0.5) for _ in range(100)]
    errors = [
        gate.readings[0] * gate.independent_samples[0] ** 0.5 / gate.scatter[0] for gate in gates
    ]
    assert np.std(errors) == pytest.approx(1, abs=0.3)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "driver"), [("laser", "scpi"), ("elliptec", "pm100")])
def test_a_table_is_calibrated_with_a_laser(name, driver, tmp_path):
    with laser(name, counter=driver, miscalibrated=True) as table:
        before = sweep(table, tmp_path / "before", "one-qubit", dwell=0.2)
        result = calibrated(table, tmp_path / "calibration")
        after = sweep(table, tmp_path / "after", "one-qubit", dwell=0.2, calibration=result.folder)
    truth = {"zero": table.truth.zeros_deg, "retardance": table.truth.retardances_deg}
    plates = [q for q in result.findings["optics-A"].quantities if q.name in truth]
    assert len(plates) == 4
    for quantity in plates:
        assert abs(quantity.value - truth[quantity.name][quantity.part]) < 4 * quantity.std < 1
    dark = result.findings["darks"].quantities[0]
    per_watt = 2500 if driver == "scpi" else 1
    assert abs(dark.value - per_watt * offset_w(table.truth.dark_rates_hz[1])) < 4 * dark.std
    assert distance(before, QUBIT) > 0.05 > 0.01 > distance(after, QUBIT)
    assert "no dark reading" in before.warnings[0]
    assert not any("dark" in warning or "alibrat" in warning for warning in after.warnings)


@pytest.mark.slow
def test_a_lasers_calibration_gives_photon_counters_its_optics_but_not_its_gains(tmp_path):
    with laser(miscalibrated=True) as table:
        calibration = calibrated(table, tmp_path).calibration
    with SimulatedTable("kinesis", arms=1, miscalibrated=True) as photons:
        counting = parse_bench(photons.bench, "The bench")
    arm = calibration.apply(counting).arms[0]
    assert arm.elements[0].zero_deg == calibration.values["A.qwp"]["zero_deg"] != 0
    assert arm.detectors == counting.arms[0].detectors
    (warning,) = calibration.mismatches(counting, {"counter": "another"}, simulated=True)
    assert "only its optics apply" in warning


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda bench: bench.update(herald={"channel": 5}), "leave out the herald"),
        (
            lambda bench: bench["arms"][0]["detectors"][0].update(dark_rate_hz=9.0),
            "apply to a meter",
        ),
        (lambda bench: bench["arms"][0]["detectors"][1].pop("address"), "its own meter"),
        (lambda bench: bench["counter"].update(driver="scpi"), "apply to a counter"),
    ],
)
def test_a_bench_that_mixes_meters_and_counters_is_refused(change, cause, tmp_path):
    with laser() as table:
        change(table.bench)
        with pytest.raises(InputError, match=cause):
            sweep(table, tmp_path, "one-qubit")
