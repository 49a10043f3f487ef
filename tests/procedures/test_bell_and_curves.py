"""Bell tests, fringes, dips and logs, from the simulated table to the report."""

import ast
import csv
import importlib
import runpy

import numpy as np
import pytest
from runs import command
from samples import ROOT, random_state

import labtomo
from labtomo.errors import InputError
from labtomo.mock_hardware import SimulatedTable
from labtomo.physics import density_matrix, largest_chsh
from labtomo.procedures import PROCEDURES
from labtomo.procedures.stability import StabilityLog
from labtomo.report import figure, figure_names

STUDY = runpy.run_path(str(ROOT / "benchmarks" / "bell_and_curves.py"))
ELLIPTICAL = 0.95 * density_matrix("0.6,0.2j,0.3,0.5+0.5j") + 0.05 * np.eye(4) / 4


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(procedure, table=None, **options):
    return labtomo.run(procedure, table, **{"report": False, **options})


def agrees(metric, truth, slack=0.0):
    return abs(metric.value - truth) < 4 * metric.std + slack


def test_the_command_measures_the_s_of_the_simulated_state(capsys):
    done = command(capsys, "run", "chsh", "--mock", "--target", "phi+", "--json", "--no-report")
    (result,) = done.objects
    s = result["metrics"]["bell_s"]
    # The splitters leak 0.1 % each, which takes 0.4 % off every correlation.
    assert s["value"] == pytest.approx(0.98 * 0.996 * 8**0.5, abs=4 * s["std"])
    assert s["std"] == pytest.approx(0.0092, rel=0.2)
    assert result["metrics"]["bell_s_corrected"]["value"] > s["value"]
    bell = result["details"]["bell"]
    assert bell["violated"]
    assert bell["sigmas"] == pytest.approx((s["value"] - 2) / s["std"])
    assert list(bell["settings"].values()) == ["0 deg", "45 deg", "22.5 deg", "67.5 deg"]


@pytest.mark.parametrize("name", ["elliptec", "polarizer", "kinesis"])
def test_arms_with_only_a_half_wave_plate_or_a_polarizer_do(name):
    with SimulatedTable(name, state=density_matrix("psi-"), linear_only=True) as table:
        assert agrees(run("chsh", table, target="psi-", dwell=0.2).bell_s, 2.81, 0.02)


@pytest.mark.slow
def test_an_earlier_tomogram_gives_the_best_angles():
    with SimulatedTable(state=ELLIPTICAL) as table, labtomo.Bench(table) as bench:
        run("two-qubit", bench, method="linear", resamples=20, out="first")
        usual, best = run("chsh", bench), run("chsh", bench, tomogram="first")
    assert agrees(best.bell_s, 0.996 * largest_chsh(ELLIPTICAL))
    assert usual.bell_s < best.bell_s - 0.2
    assert best.details["bell"]["violated"]


def test_a_hidden_imbalance_of_the_detectors_cancels():
    rho = density_matrix("0.9,0,0,0.436")
    with SimulatedTable("kinesis", state=rho, imbalance=0.5) as table:
        s = run("chsh", table, target=rho, noise="counting").bell_s
    assert s.value == pytest.approx(0.988 * largest_chsh(rho), abs=0.03)


@pytest.mark.slow
def test_fringes_of_an_asymmetric_state():
    rho = random_state(np.random.default_rng(5), 4, rank=1)
    with SimulatedTable("kinesis", state=rho) as table:
        result = run("fringe", table, points=13, dwell=0.5)
    for letter in "hvda":
        given = np.einsum("ji,ikjl->kl", density_matrix(letter), rho.reshape(2, 2, 2, 2))
        swing = (given[0, 0] - given[1, 1] + 2j * given[0, 1].real) / given.trace()
        assert agrees(result.metrics[f"visibility_{letter}_corrected"], abs(swing), 0.04)
        phase = result.metrics[f"phase_{letter}_deg"]
        miss = (phase.value - np.degrees(np.angle(swing)) / 2 + 90) % 180 - 90
        assert abs(miss) < 4 * phase.std + 1 / abs(swing)


def test_perfect_fringes_at_h_and_d_alone_bound_no_entanglement():
    separable = (density_matrix("VD") + density_matrix("AH")) / 2
    result = run("fringe", mock=True, state=separable, points=13)
    assert min(result.visibility_h, result.visibility_d) > 0.98
    assert result.fidelity_bound.interval[0] < 0.5


@pytest.mark.slow
@pytest.mark.parametrize(("target", "bound"), [("phi+", 0.976), ("psi-", 0.0), (None, 0.976)])
def test_the_bound_is_on_the_fidelity_to_the_target(target, bound):
    with SimulatedTable() as table:
        assert agrees(run("fringe", table, points=9, target=target).fidelity_bound, bound, 0.002)


def test_a_stepped_retarder_gives_its_own_phase():
    result = run("fringe", mock="liquid-crystal", element="B.cell2", points=13)
    assert agrees(result.visibility_h, 0.976, 0.003)
    assert agrees(result.phase_h_deg, 0.0, 1.5)
    assert "fidelity_bound" not in result.metrics


def test_the_dip_is_found_and_the_stage_is_left_at_its_centre():
    with SimulatedTable(motors=["delay"], overlap=0.8, seed=4) as table:
        result = run("dip", table, park=True, start=1.84, stop=2.18, points=21)
        assert table.stages["delay.actuator"].motor_position() == pytest.approx(
            table.equal_paths_mm, abs=0.002
        )
    assert agrees(result.visibility_corrected, 0.8)
    assert agrees(result.centre_mm, table.equal_paths_mm)
    # 2 sqrt2 ln2 / pi times the square of 810 nm, over the filters' 5 nm.
    assert agrees(result.width_mm, 0.08189)


def test_without_a_dip_none_is_made_up_and_the_stage_is_not_parked():
    with SimulatedTable(motors=["delay"], overlap=0.0, flicker=0.03) as table:
        result = run("dip", table, park=True)
    assert list(result.metrics) == ["baseline_hz"]
    assert "not parked" in result.warnings[0]
    assert any("No dip stands out" in warning for warning in result.warnings)
    assert figure(result).axes


def test_a_scan_that_misses_the_baseline_says_so():
    with SimulatedTable(motors=["delay"]) as table:
        ends = {"start": table.equal_paths_mm - 0.05, "stop": table.equal_paths_mm + 0.15}
        assert "does not reach the baseline" in run("dip", table, **ends).warnings[0]


@pytest.mark.parametrize(
    ("procedure", "options", "message"),
    [
        ("dip", {"start": 1.9, "stop": 9.0}, "Nothing has moved"),
        ("dip", {"element": "stage"}, "no element 'stage'"),
        ("dip", {"state": "phi+"}, "give no state"),
        ("fringe", {"element": "B.hwp"}, "no cell or compensator"),
        ("fringe", {"element": "A.hwp"}, "stays at H and D"),
        ("fringe", {"stop": 30}, "scan 90 degrees or more"),
        ("chsh", {"target": "H"}, "dimension 2"),
        ("chsh", {"tomogram": "nowhere"}, "does not exist"),
    ],
)
def test_what_cannot_work_is_refused_beforehand(tmp_path, procedure, options, message):
    with pytest.raises(InputError, match=message):
        run(procedure, mock=True, **options)
    assert not (tmp_path / "runs").exists()


@pytest.mark.parametrize(
    ("name", "options", "picture"),
    [("chsh", {}, "bell"), ("fringe", {"points": 9}, "fringes"), ("dip", {"park": True}, "dip")],
)
def test_each_resumes_replays_and_exports(monkeypatch, name, options, picture):
    from labtomo.store.writer import RunWriter

    commit = RunWriter.commit

    def stop_at_the_fifth(writer, row):
        commit(writer, row)
        if len(writer.rows) == 5:
            raise KeyboardInterrupt

    monkeypatch.setattr(RunWriter, "commit", stop_at_the_fifth)
    with pytest.raises(labtomo.Interrupted):
        run(name, mock=True, out="run", passes=2, dwell=0.2, **options)
    if name != "fringe":
        with pytest.raises(InputError, match="resume it"):
            labtomo.estimate("run")
    result = labtomo.resume("run")
    labtomo.export("run", "counts.json")
    assert labtomo.estimate("run").metrics == result.metrics
    assert labtomo.estimate("counts.json").metrics.keys() == result.metrics.keys()
    assert not result.data.origin.partial
    assert figure_names(result) == [picture, "histograms", "counts"]
    assert figure(result, bare=True, width="single").axes


@pytest.mark.parametrize("name", ["chsh", "fringe", "dip"])
def test_each_is_a_short_file_on_the_public_api(name):
    source = (ROOT / "procedures" / f"{name}.py").read_text(encoding="utf-8")
    assert len(source.splitlines()) < 60
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("labtomo"):
            assert {n.name for n in node.names} <= set(importlib.import_module(node.module).__all__)
        assert not (isinstance(node, ast.Attribute) and node.attr.startswith("_"))
    assert PROCEDURES[name].__module__.endswith(name)


def test_the_manual_shows_the_bell_test_as_it_is():
    source = (ROOT / "procedures" / "chsh.py").read_text(encoding="utf-8")
    assert source in (ROOT / "docs" / "bell-and-curves.md").read_text(encoding="utf-8")


def test_a_log_moves_nothing_and_shows_a_fade_and_a_dropout():
    with SimulatedTable() as table:
        table.inject("fade", at_gate=10, duration_s=2, lasting=True)
        table.inject("dropout", at_gate=30, duration_s=2)
        result = run(StabilityLog, table, gates=40, dwell=0.5)
        assert not any(s.moves_between(0, table.clock.now()) for s in table.stages.values())
    singles = result.data.singles[0][:, 0]
    assert singles[20:29].mean() / singles[:9].mean() == pytest.approx(0.8, abs=0.02)
    assert result.details["rates"]["A0"]["lowest_hz"] < 400
    assert result.details["rates"]["A0"]["excess_rms"] > 0.2
    assert len(figure(result).axes) == 3


@pytest.mark.slow
def test_ctrl_c_ends_the_log_of_the_command(tmp_path, capsys, monkeypatch):
    next_step = StabilityLog.next_step

    def until_the_fourth(self, progress):
        if progress.done == 3:
            raise KeyboardInterrupt
        return next_step(self, progress)

    monkeypatch.setattr(StabilityLog, "next_step", until_the_fourth)
    done = command(capsys, "rates", "--mock", "--dwell", "0.02", "--out", "log", "--sample", "=BBO")
    assert done.code == 0
    assert "PARTIAL" not in done.out
    assert {"rates.pdf", "report.html"} < {file.name for file in (tmp_path / "log").iterdir()}
    rows = list(csv.DictReader((tmp_path / "log" / "rates.csv").read_text().splitlines()))
    stored = labtomo.load("log")
    rates = stored.counts[:, 0] / stored.live_time_s
    assert [float(row["coincidences_hz"]) for row in rows] == pytest.approx(rates)
    assert done.out.count("A0 & B0") == len(rows) == 3
    assert rows[0]["sample"] == "'=BBO"


def test_a_meters_readings_are_logged_too():
    with SimulatedTable("laser") as table:
        result = run(StabilityLog, table, gates=5, dwell=0.1)
    assert result.mean_reading.value == pytest.approx(result.data.readings.mean())
    assert figure(result).axes[0].lines[0].get_ydata() == pytest.approx(result.data.readings[:, 0])


@pytest.mark.parametrize(
    ("study", "runs"),
    [
        ("fringe-0.999", 5),
        pytest.param("werner-one-faults", 40, marks=pytest.mark.slow),
        pytest.param("werner-two-faults", 40, marks=pytest.mark.slow),
        pytest.param("polarized-one-faults", 40, marks=pytest.mark.slow),
        pytest.param("fringe-faults", 40, marks=pytest.mark.slow),
        pytest.param("dip", 30, marks=pytest.mark.slow),
        pytest.param("dip-0.999", 60, marks=pytest.mark.slow),
    ],
)
def test_a_short_version_of_the_study(study, runs):
    cases = [STUDY["shares"](case, range(runs)) for case in STUDY["STUDIES"][study]]
    shares = {name: np.mean([case[name] for case in cases]) for name in cases[0]}
    assert shares.pop("claimed", 0) < 0.04
    assert shares.pop("above 2", 0) < 0.11
    assert min(shares.values()) > 0.85
