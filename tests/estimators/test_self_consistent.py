import json
import runpy
from dataclasses import replace

import apparatus as lab
import numpy as np
import pytest
from samples import ROOT, poisson_data, random_state
from scipy.optimize import minimize

from labtomo.errors import InputError
from labtomo.estimators.dispatch import estimate
from labtomo.estimators.self_consistent import method, search
from labtomo.estimators.self_consistent.detector import Detector
from labtomo.inference.goodness import failed
from labtomo.inference.povm import povm_fidelity
from labtomo.physics.metrics import fidelity, stokes, trace_distance
from labtomo.physics.states import density_matrix

MIXED = lab.bloch_state([0.3, -0.5, 0.4])
PURE = density_matrix("0.6,0.48+0.64j")


def run(seed, stated, rho, flux=20_000, **options):
    rng = None if seed is None else np.random.default_rng(seed)
    return lab.measure(rng, stated, rho, flux, experiment="self-consistent", **options)


def point_fit(data, detector_model=None):
    """The state and each arm's POVM, without the cost of error bars."""
    model = method.build_model(data, detector_model)
    best, _, held = method.best_fit(model)
    povms = [a.povms(best[:, p])[0] for a, p in zip(model.detectors, model.parts, strict=True)]
    return model.states(best)[0], povms, held


def test_the_plates_make_the_ten_rotations_of_the_paper():
    rotations = Detector(lab.compensator_arm(), 0, 10, heralded=False).rotations
    # Eq. B1: the coefficient of p_i w_j in each expectation, as a signed "ij".
    equations = [
        (11, 22, 33), (31, 22, -13), (-11, 22, -33), (-11, -22, 33), (-21, 12, 33),
        (11, -32, 23), (11, -22, -33), (31, -22, 13), (-11, 32, 23), (21, 12, -33),
    ]  # fmt: skip
    expected = np.zeros((10, 3, 3))
    for setting, terms in enumerate(equations):
        for term in terms:
            expected[setting, abs(term) % 10 - 1, abs(term) // 10 - 1] = np.sign(term)
    assert rotations == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("arms", [1, 2])
def test_the_gradient_is_that_of_the_cost(arms):
    rng = np.random.default_rng(1)
    options = {"tolerant": True, "leak": 0.02, "efficiency": (1, 0.7)}
    stated = [lab.compensator_arm(**options)] if arms == 1 else lab.twenty_nine_settings(**options)
    data = run(1, stated, random_state(rng, 2**arms), 1000, heralding=0.5)
    model = method.build_model(data, "heralded" if arms == 1 else None)
    x = search.starts(model)[:1] + 0.03 * rng.normal(size=len(model.sd))
    steps, counts, free = 1e-6 * np.eye(x.size), model.counts[None], np.full(x.size, np.inf)
    rise = model.cost(x + steps, counts, free) - model.cost(x - steps, counts, free)
    assert model.derivatives(x, counts, free)[0][0] == pytest.approx(
        rise / 4e-6, rel=1e-4, abs=1e-2
    )


@pytest.mark.parametrize("rho", [MIXED, PURE], ids=["mixed", "pure"])
@pytest.mark.parametrize("detector_model", ["two-port", "heralded"])
def test_exact_counts_give_back_state_and_detector_despite_every_known_flaw(rho, detector_model):
    stated = lab.compensator_arm(efficiency=(0.6, 0.9), leak=0.03)
    true = lab.behind_plate(stated, 25, 70)
    flux = np.linspace(1e5, 3e5, 10)[:, None]
    data = run(None, [stated], rho, flux, true=[true], background=[2000, 5000], heralding=0.3)
    darks = 1e5 * data.live_time_s
    data = replace(data, heralds=data.heralds + darks, herald_dark_rate_hz=1e5)
    found, (povm,), _ = point_fit(data, detector_model)
    scale = 0.3 if detector_model == "heralded" else 1 / true.efficiency[:, None, None]
    assert found == pytest.approx(rho, abs=2e-4)
    assert povm[:2] == pytest.approx(true.effects(10)[0] * scale, abs=2e-4)
    assert povm.sum(axis=0) == pytest.approx(np.eye(2))


def test_the_fit_is_the_maximum_of_the_papers_likelihood():
    stated = lab.compensator_arm()
    data = run(2, [stated], MIXED, 500, true=[lab.behind_plate(stated, 30, 40)])
    rotations = Detector(stated, 0, 10, heralded=False).rotations

    def minus_log_likelihood(values):
        bias, state, axis = values[0], values[1:4], values[4:] / np.linalg.norm(values[4:])
        expectation = bias + (1 - abs(bias)) * axis @ (rotations @ state).T
        return -(
            data.counts.T * np.log(np.maximum([1 + expectation, 1 - expectation], 1e-99))
        ).sum()

    best = minimize(
        minus_log_likelihood, [0.01, 0.3, -0.5, 0.4, 0, 0, 1], method="Powell", tol=1e-12
    )
    found, (povm,), _ = point_fit(data)
    assert stokes(found)[1:] == pytest.approx(best.x[1:4], abs=1e-4)
    assert np.trace(povm[0]).real - 1 == pytest.approx(best.x[0], abs=1e-4)


def test_the_sign_follows_the_nominal_detector_and_its_fixed_plates():
    plain = lab.compensator_arm()
    reversed_ports = lab.behind_plate(plain, 45, 180)
    told, _, _ = point_fit(run(None, [reversed_ports], MIXED))
    not_told, _, _ = point_fit(run(None, [plain], MIXED, true=[reversed_ports]))
    assert told == pytest.approx(MIXED, abs=1e-4)
    assert not_told == pytest.approx(np.eye(2) - MIXED, abs=1e-4)


def test_a_detector_at_right_angles_leaves_the_sign_in_doubt():
    plain = lab.compensator_arm()
    result = estimate(run(0, [plain], MIXED, true=[lab.behind_plate(plain, 22.5, 180)]))
    assert "sign" in result.warnings[0]


def test_a_result_is_complete_and_repeats_for_its_seed():
    stated = lab.compensator_arm(rows=[*range(10)] * 2, tolerant=True)
    true = lab.behind_plate(stated, 45, 20)
    data = run(3, [stated], PURE, true=[true])
    result = estimate(data, target=PURE, seed=5)
    assert result.metrics["trace_distance"].value < 0.02
    low, high = result.metrics["povm_fidelity_0"].interval
    # The ports' ratio is stated only to 7 %, and any bias of the POVM lowers a port's fidelity.
    assert 0.95 < low < np.cos(np.radians(10)) ** 2 < high < low + 0.05
    assert result.metrics["axis_fidelity"].value == pytest.approx(0.9698, abs=0.003)
    assert result.details["detector_model"] == "two-port"
    assert "sign" in result.details["gauge"]
    assert (result.fit.dof, result.warnings) == (14, ())
    fractions = [table / table.sum(axis=1)[:, None] for table in (data.counts, result.fit.expected)]
    distance = np.abs(np.subtract(*fractions)).sum() / 2
    # The fit test finds the same optimum with another solver.
    assert result.metrics["total_variation_distance"].value == pytest.approx(distance, rel=1e-4)
    # Twenty fractions, each good to 0.004 at most, add up to a distance that is good to this.
    assert result.metrics["total_variation_distance"].std < 0.004 * 20**0.5
    again = estimate(data, target=PURE, seed=5)
    assert json.dumps(again.to_dict(), allow_nan=False) == json.dumps(result.to_dict())


def test_one_detector_and_a_herald_measure_the_efficiency():
    result = estimate(run(4, [lab.compensator_arm(ports=1)], MIXED, heralding=0.04), target=MIXED)
    efficiency = result.metrics["efficiency_0"]
    assert result.details["detector_model"] == "heralded"
    assert abs(efficiency.value - 0.04) < 3 * efficiency.std < 0.001
    assert result.metrics["trace_distance"].value < 0.015
    assert result.fit.expected.shape == (10, 1)


@pytest.mark.parametrize("length", [0, 0.015])
def test_a_state_near_the_centre_is_found_but_its_detector_is_not(length):
    rho = lab.bloch_state([0, length, 0])
    result = estimate(run(5, [lab.compensator_arm(tolerant=True)], rho), target=rho)
    assert result.metrics["trace_distance"].value < 0.015
    assert "undetermined" in result.warnings[0]
    assert not [name for name in result.matrices if name.startswith("povm")]
    assert not any(name.startswith("povm") for name in result.metrics)


def test_errors_within_the_tolerances_widen_the_bars_and_raise_no_alarm():
    tolerant = lab.compensator_arm(tolerant=True)
    true = [lab.as_built(np.random.default_rng(6), tolerant)]
    allowed, denied = (
        estimate(run(6, [arm], MIXED, 2e6, true=true), noise="counting")
        for arm in (tolerant, lab.compensator_arm())
    )
    assert not failed(allowed.fit)
    assert "do not fit" in denied.warnings[0]
    for axis, truth in zip("xyz", stokes(MIXED)[1:], strict=True):
        low, high = allowed.metrics[f"stokes_{axis}"].interval
        assert low < truth < high
        assert allowed.metrics[f"stokes_{axis}"].std > 5 * denied.metrics[f"stokes_{axis}"].std


def test_a_plate_far_outside_its_tolerance_is_a_misfit():
    stated = lab.compensator_arm(tolerant=True)
    first, *others = stated.retarders
    true = replace(stated, retarders=(replace(first, angle=first.angle + 0.2), *others))
    assert failed(estimate(run(7, [stated], PURE, true=[true])).fit)


def test_a_setting_without_counts_and_a_handful_of_counts_give_finite_results():
    data = run(8, [lab.compensator_arm()], PURE, np.array([0, *[4] * 9])[:, None])
    json.dumps(estimate(data, target=PURE).to_dict(), allow_nan=False)


def test_unstated_efficiencies_are_warned_of_or_with_a_herald_measured():
    true = [lab.compensator_arm(efficiency=(1, 0.7))]
    data = run(12, [lab.compensator_arm(tolerant=True)], MIXED, true=true, heralding=0.1)
    assert "differ in efficiency" in estimate(data, detector_model="two-port").warnings[-1]
    result = estimate(data, target=MIXED)
    assert result.metrics["trace_distance"].value < 0.01
    assert result.metrics["efficiency_1"].value == pytest.approx(0.07, abs=0.002)
    assert (result.matrices["povm"].shape, result.warnings) == ((3, 2, 2), ())


def test_seven_settings_give_the_solution_of_the_nominal_detector_and_a_warning():
    rho = density_matrix("0.6,0.8j")
    for seed in range(4):
        data = run(seed, [lab.compensator_arm(rows=range(7))], rho, heralding=0.1)
        assert trace_distance(point_fit(data)[0], rho) < 0.03
    assert "7 of ten independent rotations" in estimate(data).warnings[0]


def two_arms(seed, rho):
    stated = lab.twenty_nine_settings(tolerant=True)
    true = [lab.behind_plate(stated[0], 20, 25), lab.behind_plate(stated[1], 70, 35)]
    data = run(seed, stated, rho, true=true, background=5.0)
    shuffled = data.select(np.random.default_rng(seed).permutation(29))
    return shuffled, [arm.effects(29)[0] for arm in true]


@pytest.mark.parametrize("state", ["psi-", "HR", "0.5,0.3j,-0.4,0.2+0.6j", None])
def test_twenty_nine_settings_in_any_order_give_the_state_and_both_detectors(state):
    rho = density_matrix(state) if state else random_state(np.random.default_rng(9), 4)
    data, detectors = two_arms(9, rho)
    found, povms, held = point_fit(data)
    assert trace_distance(found, rho) < 0.03
    assert povm_fidelity(np.array(povms), np.array(detectors)).min() > 0.99
    assert np.abs(np.subtract(povms, detectors)).max() < 0.015  # The nominal ones are 0.14 off.
    assert held == [False, False]


@pytest.mark.slow
def test_a_bell_state_comes_with_both_povms_and_error_bars():
    data, detectors = two_arms(10, density_matrix("phi+"))
    result = estimate(data, target="phi+")
    assert result.metrics["fidelity"].value > 0.99
    assert (result.fit.dof, result.warnings) == (66, ())
    for name, detector in zip("AB", detectors, strict=True):
        error, std = result.matrices[f"povm_{name}"] - detector, result.matrices[f"povm_{name}_std"]
        assert (np.abs(error) < 3 * np.abs(std)).all()
        assert np.abs(std).max() < 0.03
        assert result.metrics[f"povm_fidelity_{name}_0"].interval[1] < 0.995


def test_only_the_arm_with_unpolarized_light_is_undetermined():
    rho = np.kron(PURE, np.eye(2) / 2)
    found, _, held = point_fit(two_arms(11, rho)[0])
    assert held == [False, True]
    assert fidelity(found, rho) > 0.99


def test_data_that_cannot_be_fitted_are_refused():
    both, one = (run(0, [lab.compensator_arm(ports=n)], MIXED) for n in (2, 1))
    bare = replace(poisson_data(np.random.default_rng(0), MIXED), experiment="self-consistent")
    for data, options, message in [
        (bare, {}, "rotation made at each setting"),
        (one, {}, "two detectors in each arm"),
        (both, {"detector_model": "heralded"}, "singles of a herald"),
        (replace(one, heralds=np.ones(10)), {}, "more coincidences than heralds"),
        (replace(both, counts=both.counts * [1, 0]), {}, "Port 1 of arm A counted nothing"),
        (both.select([0, 2, 3, 4]), {}, "Unmeasured: X, Y"),
        (both.select(list(lab.BASIS_ROWS)), {}, "bias of a detector"),
    ]:
        with pytest.raises(InputError, match=message):
            estimate(data, **options)


@pytest.mark.slow
def test_the_papers_study_is_met_with_its_angle_error_and_without():
    study = runpy.run_path(str(ROOT / "benchmarks" / "ten_settings.py"))["study"]
    states, axes, povms, _, distances = study(60, 0.05, "two-port", 2)
    assert np.mean(states >= 0.98) >= 0.92
    assert min(np.mean(axes >= 0.98), np.mean(povms >= 0.98)) >= 0.95
    assert distances.mean() == pytest.approx(0.13, abs=0.03)
    *fidelities, distances = study(20, 0.0, "two-port", 2)
    assert np.min(fidelities) >= 0.99
    assert distances.mean() == pytest.approx(0.016, abs=0.004)


@pytest.mark.slow
def test_a_fit_that_is_pure_does_not_rule_out_a_little_mixing():
    study = runpy.run_path(ROOT / "benchmarks" / "coverage_beyond_states.py")
    rng, misses = np.random.default_rng(0), 0
    for _ in range(50):
        result, truth, _ = study["self_consistent"](rng, 1, True, True, white=0.004)
        misses += not study["holds"](result.metrics["purity"], truth["purity"])
    # A coverage of 95 % exceeds this once in 1,000 seeds.
    assert misses <= 8
