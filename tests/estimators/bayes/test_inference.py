from dataclasses import replace

import numpy as np
import pytest
from analysed_optics import bench_data, paired_data, waveplate_arms
from samples import fixed_example, poisson_data, random_state

from labtomo.data.build import from_analysers, from_labels, from_operators
from labtomo.errors import InputError
from labtomo.estimators import bayes
from labtomo.estimators.dispatch import estimate
from labtomo.inference.goodness import failed
from labtomo.inference.posterior import mode
from labtomo.inference.posterior.pooling import pool
from labtomo.inference.samplers import nuts, pcn
from labtomo.inference.samplers.convergence import quiet_import
from labtomo.physics.metrics import trace_distance
from labtomo.physics.states import density_matrix


def quick(data, target=None, **options):
    return estimate(data, "bayes", target=target, **{"seed": 1, "chains": 2} | options)


def assert_holds(result, rho):
    """No element is more than four standard deviations from the truth."""
    error, spread = result.rho - rho, result.rho_std
    assert (abs(error.real) <= 4 * spread.real).all()
    assert (abs(error.imag) <= 4 * spread.imag + 1e-12).all()
    assert result.details["converged"]
    assert not failed(result.fit)


def test_apparatus_errors_widen_the_intervals_until_they_hold_the_truth():
    # The errors must be large enough to matter, which those of many random tables are not.
    rng = fixed_example(1)
    rho = random_state(rng, 4)
    data = bench_data(rng, rho, flux=30_000, background=20.0)
    result, ignored = quick(data, "phi+"), quick(data, "phi+", apparatus=False)
    assert_holds(result, rho)
    assert result.details["apparatus_uncertainty"]
    assert not result.details["notes"]
    assert result.metrics["fidelity"].std > 2 * ignored.metrics["fidelity"].std
    assert (abs((ignored.rho - rho).real) > 4 * ignored.rho_std.real).any()
    assert any("leave out" in warning for warning in ignored.warnings)


def test_optics_far_outside_their_tolerances_fail_the_check():
    rng = np.random.default_rng(2)
    data = bench_data(rng, random_state(rng, 2), flux=100_000, errors=False)
    (arm,) = data.analysers
    plates = (
        arm.retarders[0],
        replace(arm.retarders[1], retardance=arm.retarders[1].retardance + 0.4),
    )
    wrong = replace(arm, retarders=plates)
    assert not failed(quick(data).fit)
    assert failed(quick(replace(data, analysers=(wrong,), effects=(wrong.effects(6),))).fit)


def test_a_fading_source_and_stray_light_do_not_mislead_the_singles():
    # By chance, the singles of about 3 % of such tables are set aside.
    rng = fixed_example(3)
    rho = 0.8 * density_matrix("HR") + 0.2 * random_state(rng, 4)
    result = quick(paired_data(rng, rho, np.linspace(2e5, 1e5, 9), stray=0.5))
    assert result.details["likelihood"] == "lost-qubits"
    assert_holds(result, rho)
    assert result.details["parameters"]["A.stray_share"]["value"] == pytest.approx(0.38, abs=0.04)


def test_singles_that_contradict_the_coincidences_are_set_aside():
    rng = np.random.default_rng(4)
    rho = random_state(rng, 4)
    data = paired_data(rng, rho)
    flickering = data.singles[0] + rng.integers(0, 4000, (9, 2)), data.singles[1]
    result = quick(replace(data, singles=flickering))
    assert result.details["likelihood"] == "full"
    assert any("singles do not agree" in note for note in result.details["notes"])
    assert_holds(result, rho)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"singles": None}, "both ports"),
        ({"heralds": np.ones(9)}, "heralded"),
        ({"crosstalk": np.eye(4)}, "crosstalk"),
        ({"singles": (np.ones((9, 2)),) * 2}, "fewer singles"),
    ],
)
def test_lost_qubits_need_plain_singles(change, message):
    data = replace(paired_data(np.random.default_rng(5), np.eye(4) / 4), **change)
    with pytest.raises(InputError, match=message):
        quick(data, likelihood="lost-qubits")


@pytest.mark.parametrize(
    "options",
    [
        {"alpha": 0.5},
        {"prior": "alpha", "alpha": 0.0},
        {"prior": "flat"},
        {"likelihood": "pseudo", "efficiencies": "per-basis"},
        {"chains": 1},
        {"draws": 3},
    ],
)
def test_senseless_options_are_refused(options):
    with pytest.raises(InputError):
        quick(from_labels(["Z"], [[3, 1]]), **options)


@pytest.mark.parametrize("state", ["R", "HR", "phi+", "ghz3"])
def test_pure_states_converge_and_pass_the_check(state):
    result = quick(poisson_data(np.random.default_rng(6), density_matrix(state), 1e6), state)
    assert result.metrics["fidelity"].value > 0.9999
    assert result.details["converged"]
    assert result.metrics["fidelity"].interval[1] == 1
    assert all("no freedom" in warning for warning in result.warnings)


def test_counts_that_no_state_gives_fail_the_check():
    result = quick(from_labels("ZXY", [[950, 50], [950, 50], [500, 500]]))
    assert failed(result.fit)
    assert result.fit.scatter > 3


@pytest.mark.slow
def test_what_is_not_measured_keeps_its_prior():
    result = quick(
        from_labels("ZXY", [[5000, 5000], [5000, 5000], [0, 0]]), prior="hilbert-schmidt", chains=4
    )
    # A width's Monte Carlo error is that of the mean of the squares, for a uniform and a normal.
    for name, width, kurtosis in (("stokes_y", np.sqrt(1 / 3), 1.8), ("stokes_x", 0.01, 3.0)):
        squares = result.metrics[name].draws.reshape(4, -1) ** 2
        error = np.sqrt((kurtosis - 1) / quiet_import("arviz").ess(squares)) / 2
        assert error < 0.05
        assert result.metrics[name].std == pytest.approx(width, rel=4 * error)
    assert result.fit.p_value is None


@pytest.mark.slow
def test_many_passes_of_a_fading_source():
    rng = np.random.default_rng(7)
    rho = random_state(rng, 4)
    data = bench_data(rng, rho, 2, np.linspace(400, 200, 270), passes=30, background=3.0)
    result = quick(replace(data, passes=np.repeat(np.arange(30), 9)))
    assert_holds(result, rho)
    assert result.details["distinct_settings"] == 9
    assert result.fit.expected.sum(axis=1) == pytest.approx(data.counts.sum(axis=1), rel=0.01)


def test_pooling_keeps_the_expected_counts_and_tells_positions_apart():
    rng = np.random.default_rng(11)
    rho = random_state(rng, 2)
    labels, (arm,) = waveplate_arms(1, 1, passes=4)
    quarter, half = arm.retarders
    # A half turn changes nothing. A quarter turn of this plate changes how its errors act.
    turned = half.angle + np.repeat([0, np.pi, 0, np.pi / 2], 6) + rng.normal(0, 3e-4, 24)
    arm = replace(arm, retarders=(quarter, replace(half, angle=turned)))
    data = from_analysers([arm], np.ones(24), live_time_s=rng.uniform(1, 3, 24), labels=labels)
    pooled = pool(data)
    assert pooled.data.settings == 12
    summed = np.bincount(pooled.pools, data.signal(rho)[:, 0])
    rebuilt = replace(pooled.data, effects=(pooled.data.analysers[0].effects(12),))
    assert rebuilt.signal(rho)[:, 0] == pytest.approx(summed, abs=1e-4)
    assert pooled.spread(rebuilt.signal(rho)) == pytest.approx(data.signal(rho), abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", ["full", "pseudo"])
def test_pcn_agrees_with_nuts_on_a_qutrit(likelihood):
    rng = np.random.default_rng(8)
    blank = from_operators(bayes.mub_operators(3), np.zeros((4, 3)), background=2.0)
    data = replace(blank, counts=rng.poisson(100 * blank.signal(random_state(rng, 3)) + 2) * 1.0)
    first, second = (quick(data, likelihood=likelihood, sampler=name) for name in ("nuts", "pcn"))
    assert trace_distance(first.rho, second.rho) < 0.012
    assert second.rho_std == pytest.approx(first.rho_std, rel=0.15)


def test_states_too_large_for_a_dense_hessian(monkeypatch):
    rng = np.random.default_rng(12)
    rho = random_state(rng, 4)
    monkeypatch.setattr(mode, "_MOST_DENSE", 0)
    assert_holds(quick(poisson_data(rng, rho, 2000)), rho)


def test_short_chains_are_extended_and_hopeless_ones_flagged(monkeypatch):
    data = poisson_data(np.random.default_rng(9), density_matrix("phi+"), 1e6)
    extended = quick(data, draws=150)
    assert extended.details["draws"] > 150
    assert extended.details["converged"]
    monkeypatch.setattr(pcn, "_MOST_WORK", 0)
    flagged = quick(data, sampler="pcn", draws=50)
    assert not flagged.details["converged"]
    assert any("not converged" in warning for warning in flagged.warnings)


@pytest.mark.parametrize("sampler", ["nuts", "pcn"])
def test_the_seed_alone_decides_the_result(sampler, monkeypatch):
    data = from_labels("ZXY", [[30, 10], [25, 15], [3, 37]])
    monkeypatch.setattr(nuts, "_FEWEST_FOR_THREADS", 0)
    results = []
    for cores, seed in (1, 5), (3, 5), (3, 6):
        for module in nuts, pcn:
            monkeypatch.setattr(module, "cpu_count", lambda cores=cores: cores)
        results.append(quick(data, sampler=sampler, seed=seed, prior="hilbert-schmidt").to_dict())
    assert results[0] == results[1]
    assert results[0]["rho"] != results[2]["rho"]


def test_export_to_arviz():
    data = bench_data(np.random.default_rng(10), density_matrix("R"), flux=1000)
    result = quick(data, "R")
    exported = bayes.to_arviz(result)
    posterior = exported["posterior"]
    assert posterior["rho_imag"].dims == ("chain", "draw", "row", "column")
    assert float(posterior["rho_imag"][..., 0, 1].mean()) == pytest.approx(-0.5, abs=0.01)
    mean = result.details["posterior"]["fidelity"]["value"]
    assert float(posterior["fidelity"].mean()) == pytest.approx(mean, abs=1e-3)
    assert posterior["A.qwp.angle_error_deg"].shape == (2, result.details["draws"])
    predicted = exported["posterior_predictive"]["counts"].mean(("chain", "draw")).values
    assert predicted == pytest.approx(data.counts, abs=80)
    with pytest.raises(InputError, match="bayes"):
        bayes.to_arviz(estimate(data, "linear"))
