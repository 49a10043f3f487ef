"""The short version of benchmarks/adaptive_gain.py, and what an adaptive run must survive."""

import numpy as np
import pytest
from runs import STATE, command, distance, exactly_known_table, note_kinds, stored, sweep
from sources import BELL, whitened

import labtomo
from labtomo import InputError
from labtomo.mock_hardware import SimulatedTable
from labtomo.physics import density_matrix, fidelity
from labtomo.procedures import precision
from labtomo.store.writer import RunWriter

NEARLY_PURE = 0.99 * density_matrix(STATE) + 0.01 * np.eye(4) / 4


def bell_table(seed=0, **options):
    return exactly_known_table(seed, state=whitened(BELL, 0.98), pair_rate_hz=10_000, **options)


def counted_s(result):
    return result.data.live_time_s.sum()


@pytest.mark.slow
def test_a_precision_takes_much_less_counting(tmp_path):
    goal = {"target": "phi+", "precision": 0.0006, "resamples": 200}
    with bell_table() as table:
        fixed = sweep(table, tmp_path / "fixed", dwell=2, **goal)
        adapted = sweep(table, tmp_path / "adapted", adaptive=True, **goal)
    assert adapted.metrics["fidelity"].std <= 0.0006
    assert adapted.metrics["fidelity"].value == pytest.approx(0.98, abs=0.003)
    assert counted_s(adapted) < 0.4 * counted_s(fixed)
    assert adapted.fit.dof >= 20
    assert labtomo.estimate(tmp_path / "adapted").metrics == adapted.metrics


@pytest.mark.slow
def test_the_same_counting_gives_a_better_state(tmp_path):
    losses = np.zeros((6, 2))
    for seed, adaptive in np.ndindex(losses.shape):
        with exactly_known_table(seed, state=NEARLY_PURE, pair_rate_hz=26_000) as table:
            result = sweep(table, tmp_path / f"{seed}-{adaptive}", adaptive=bool(adaptive))
        losses[seed, adaptive] = 1 - fidelity(result.rho, NEARLY_PURE)
    assert losses[:, 0].mean() > 2 * losses[:, 1].mean()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "state"),
    [("kinesis", STATE), ("liquid-crystal", "0.6,0.8j"), ("polarizer", "0.6,0.8j")],
)
def test_without_a_goal_it_counts_as_long_as_the_sweep_would(name, state, tmp_path):
    procedure = "two-qubit" if state == STATE else "one-qubit"
    with SimulatedTable(name, state=density_matrix(state)) as table:
        result = sweep(table, tmp_path, procedure, adaptive=True, dwell=2, passes=2)
    ordinary = len(stored(tmp_path).header.plan.steps)
    assert counted_s(result) == pytest.approx(4 * ordinary, rel=0.06)
    assert len(set(result.data.labels)) > ordinary
    assert distance(result, state) < 0.03


@pytest.mark.slow
def test_a_suspicion_of_excess_noise_gets_a_short_and_even_stage(tmp_path, monkeypatch):
    shares = iter([0.0, 0.8])
    monkeypatch.setattr(precision, "_suspected_share", lambda _: next(shares, 0.0))
    with bell_table() as table:
        data = sweep(table, tmp_path, adaptive=True, target="phi+", precision=0.0004).data
    _, usual, doubtful = (data.live_time_s[data.passes == number] for number in range(3))
    assert doubtful.sum() < 0.6 * data.live_time_s[data.passes < 2].sum()
    assert np.median(doubtful) > 0.7 * doubtful.mean()
    assert np.median(usual) < 0.3 * usual.mean()


@pytest.mark.slow
def test_a_time_limit_is_used_and_kept(tmp_path):
    with bell_table() as table:
        sweep(table, tmp_path, adaptive=True, target="phi+", time_limit=3600)
    contents = stored(tmp_path)
    assert 3200 < contents.rows[-1].end_unix_s - contents.header.started_unix_s < 3620
    assert max(row.dwell_s for row in contents.rows) <= 30


def test_without_a_target_the_precision_is_the_infidelity(tmp_path):
    with exactly_known_table(
        state=density_matrix("0.6,0.8j") * 0.9 + np.eye(2) / 20, pair_rate_hz=3000
    ) as table:
        result = sweep(table, tmp_path, "one-qubit", adaptive=True, precision=1e-4, resamples=200)
    assert "expected infidelity" in stored(tmp_path).notes[-1].text
    assert 0.3e-4 < 1 - fidelity(result.draws, result.rho).mean() <= 1e-4


@pytest.mark.slow
def test_a_run_that_dies_within_a_stage_goes_on_with_it(tmp_path, monkeypatch):
    commit = RunWriter.commit

    def commit_then_die(writer, row):
        commit(writer, row)
        if len(writer.rows) == 45:
            raise SystemExit

    with bell_table() as table:
        with monkeypatch.context() as patch, pytest.raises(SystemExit):  # noqa: PT012
            patch.setattr(RunWriter, "commit", commit_then_die)
            sweep(table, tmp_path, adaptive=True, target="phi+")
        result = labtomo.resume(tmp_path, table)
    contents = stored(tmp_path)
    gates = [g for note in contents.notes if note.kind == "stage" for g in note.details["gates"]]
    assert [[list(row.goals), row.dwell_s] for row in contents.rows[36:]] == gates
    assert counted_s(result) == pytest.approx(36, rel=0.06)


@pytest.mark.slow
def test_a_fading_source_is_seen_and_allowed_for(tmp_path):
    with bell_table() as table:
        table.inject("fade", at_s=0, depth=0.12, duration_s=150, lasting=True)
        result = sweep(table, tmp_path, adaptive=True, target="phi+", dwell=4, resamples=100)
    assert any("brightness drifted" in warning for warning in result.warnings)
    assert result.metrics["fidelity"].value == pytest.approx(0.98, abs=0.003)


def test_a_goal_beyond_the_tolerances_ends_after_the_first_pass(tmp_path):
    options = {"mock": True, "target": "phi+", "precision": 1e-4, "adaptive": True}
    result = sweep(None, tmp_path, **options)
    assert "stage" not in note_kinds(tmp_path)
    assert any("out of reach" in text and "Calibrate" in text for text in result.warnings)


@pytest.mark.parametrize(
    ("procedure", "options", "message"),
    [
        ("three-qubit", {}, "adaptive"),
        ("two-qubit", {"passes": 2, "precision": 0.01}, "chooses its own passes"),
        ("one-qubit", {"mock": "laser"}, "With meters"),
    ],
)
def test_what_cannot_adapt_is_refused_unmoved(procedure, options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        sweep(None, tmp_path / "run", procedure, **{"mock": True, "adaptive": True} | options)
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
@pytest.mark.parametrize("adaptive", [False, True])
def test_the_forecast_is_the_time_that_the_run_takes(adaptive, tmp_path, capsys):
    def run(*words):
        goal = ("--target", "phi+", "--method", "mle", "--dwell", 0.05, "--no-report", "--json")
        return command(capsys, "run", "two-qubit", "--mock", *goal, *words).objects[0]

    run("--out", tmp_path / "earlier")
    words = ("--precision", 0.0011, *["--adaptive"] * adaptive)
    foreseen = run(*words, "--dry-run", "--like", tmp_path / "earlier")["forecast"]["time_s"]
    run(*words, "--out", tmp_path / "run")
    contents = stored(tmp_path / "run")
    taken = contents.rows[-1].end_unix_s - contents.header.started_unix_s
    assert 0.5 < foreseen / taken < 2


@pytest.mark.slow
def test_a_forecast_from_a_rate_scales_with_it_and_knows_its_limit(capsys):
    def forecast(rate, precision):
        goal = ("--target", "phi+", "--precision", precision, "--rate", rate, "--dwell", 10)
        words = ("run", "two-qubit", "--mock", "--dry-run", "--json", *goal)
        return command(capsys, *words).objects[0]["forecast"]

    assert forecast(10, 0.003)["time_s"] / forecast(30, 0.003)["time_s"] == pytest.approx(
        3, rel=0.35
    )
    hopeless = forecast(1000, 1e-4)
    assert hopeless["time_s"] is None
    assert "Calibrate" in hopeless["reason"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--precision 0.01 --rate 5", "needs --dry-run"),
        ("--dry-run --rate 5", "--precision"),
        ("--dry-run --precision 0.01 --rough-state phi+", "give --rate"),
        ("--dry-run --precision 0.01 --rate 5 --rough-state H", "dimension 2"),
    ],
)
def test_a_forecast_says_what_it_lacks(words, message, capsys):
    done = command(capsys, "run", "two-qubit", "--mock", *words.split())
    assert done.code == 2
    assert message in done.err
