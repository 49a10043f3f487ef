from dataclasses import replace

import numpy as np
import pytest
from samples import measured_data, poisson_data, random_state
from scipy.optimize import minimize
from sweeps import counted, plate_sweep, table, werner

from labtomo.data.build import from_labels, from_operators
from labtomo.estimators.dispatch import estimate
from labtomo.formats.counts import read_counts
from labtomo.inference.goodness import deviance
from labtomo.inference.likelihood import Likelihood, maximum_likelihood
from labtomo.inference.solvers import poisson
from labtomo.model.flux import flux_groups
from labtomo.physics.metrics import stokes, trace_distance


@pytest.mark.parametrize(
    ("name", "hand", "target", "metrics", "element", "value", "fit"),
    [
        ("williams-2017", "plus", "psi+", (0.96722, 0.95469, 0.94741),
         (1, 2), 0.4824 - 0.0261j, (929, 12)),
        ("james-2001", "minus", "phi+", (0.95974, 0.93206, 0.92087),
         (0, 3), 0.4659 + 0.0227j, (701, 0)),
    ],
)  # fmt: skip
def test_published_tables(name, hand, target, metrics, element, value, fit):
    result = estimate(table(name, hand), "mle", target=target, resamples=20)
    found = [result.metrics[metric].value for metric in ("fidelity", "purity", "concurrence")]
    assert found == pytest.approx(metrics, abs=2e-4)
    assert result.rho[element] == pytest.approx(value, abs=2e-4)
    assert (round(result.fit.deviance), result.fit.dof) == fit
    assert result.fit.p_value < 1e-100
    assert result.fit.scatter > 5
    assert any("do not fit counting noise" in warning for warning in result.warnings)


def test_the_misfit_of_a_measured_two_detector_file():
    data = read_counts(measured_data("kwiat-examples/bell_psi_data.txt"))
    one_flux = from_operators(data.operators.reshape(-1, 4, 4), data.counts.ravel())
    fits = [estimate(d, "mle", resamples=20).fit for d in (one_flux, data)]
    assert [(round(fit.deviance), fit.dof) for fit in fits] == [(446, 20), (427, 12)]


def test_one_qubit_on_the_boundary():
    bloch = stokes(maximum_likelihood(table("williams-2017-one-qubit", "minus")).rho)[1:]
    assert bloch == pytest.approx([0.26315, -0.92817, 0.26315], abs=1e-5)


def least_deviance(data, groups):
    """A general-purpose optimiser on a factor of rho and the logarithms of the fluxes."""
    d = data.dimension

    def cost(values):
        factor = values[: 2 * d * d].reshape(d, d, 2) @ [1, 1j]
        flux = np.exp(values[2 * d * d :])[groups, None] * data.counts.mean()
        return deviance(data.counts, flux * data.signal(factor @ factor.conj().T) + data.background)

    start = np.concatenate(
        [np.dstack([np.eye(d), np.zeros((d, d))]).ravel(), np.zeros(max(groups) + 1)]
    )
    return minimize(cost, start, method="BFGS").fun


@pytest.mark.parametrize("background", [0.0, 15.0])
@pytest.mark.parametrize("complete", [False, True])
def test_a_qutrit_with_any_operators_reaches_the_optimum(complete, background):
    rng = np.random.default_rng(4)
    if complete:
        bases = np.linalg.qr(rng.normal(size=(5, 3, 3, 2)) @ [1, 1j])[0]
        operators = np.einsum("ski,skj,k->skij", bases, bases.conj(), [1.0, 0.4, 0.7])
        groups, flux = np.arange(5), rng.uniform(200, 900, (5, 1))
    else:
        operators = np.array([[random_state(rng, 3, 1) * rng.uniform(0.2, 1)] for _ in range(14)])
        groups, flux = np.zeros(14, dtype=int), 700
    signal = np.einsum("skij,ji->sk", operators, random_state(rng, 3, 1)).real
    data = from_operators(operators, rng.poisson(flux * signal + background), background=background)
    optimum = maximum_likelihood(data)
    assert (flux_groups(data) == groups).all()
    assert optimum.converged
    excess = deviance(data.counts, optimum.expected) - least_deviance(data, groups)
    assert -1e-2 < excess <= 2 * optimum.gap < 1e-3


@pytest.mark.parametrize("tolerance", [30.0, 1.0, 0.01])
def test_the_gap_bounds_what_is_left_to_gain(tolerance):
    data = table("james-2001")
    rough, best = Likelihood(data).maximise(tolerance=tolerance), maximum_likelihood(data)
    left = (deviance(data.counts, rough.expected) - deviance(data.counts, best.expected)) / 2
    assert 0 < left <= rough.gap < 1.01 * tolerance


@pytest.mark.parametrize("flux", [30, 1e4, 1e8])
@pytest.mark.parametrize("weight", [0.995, 0.99999, 1.0])
def test_nearly_pure_states_converge_in_few_steps(weight, flux):
    rng = np.random.default_rng(1)
    for ket in ([1, 0, 0, 1], [1, 0, 0, 0], [0.5, 0.2j, -0.4, 0.3 + 0.6j]):
        optimum = maximum_likelihood(poisson_data(rng, werner(ket, weight), flux, "HVDARL"))
        assert optimum.converged
        assert optimum.steps < 40
        assert trace_distance(optimum.rho, werner(ket, weight)) < 3 / flux**0.5


def test_awkward_measurements_converge():
    """Few, lopsided operators under a strong background make the cost far from convex."""
    rng = np.random.default_rng(0)
    for _ in range(200):
        d, flux = rng.integers(2, 5), 10 ** rng.uniform(1.5, 5)
        operators = np.array([random_state(rng, d, 1) for _ in range(rng.integers(2, 12))])
        background = flux * 10 ** rng.uniform(-4, -0.5)
        counts = rng.poisson(flux * rng.uniform(0.1, 1, len(operators)) + background)
        assert maximum_likelihood(
            from_operators(operators, counts, background=background)
        ).converged


def test_a_fit_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(poisson, "MOST_STEPS", 0)
    result = estimate(from_labels(list("ZXY"), [[9, 1], [5, 5], [4, 6]]), "mle", resamples=20)
    assert result.details["converged"] is False
    assert any("could not be proved" in warning for warning in result.warnings)


@pytest.mark.parametrize("letters", ["ZXY", "HVDARL"])
@pytest.mark.parametrize("qubits", [1, 2, 3, 4])
def test_both_layouts_up_to_four_qubits(qubits, letters):
    rng = np.random.default_rng(qubits)
    rho = random_state(rng, 2**qubits, 2)
    assert trace_distance(maximum_likelihood(poisson_data(rng, rho, 1e5, letters)).rho, rho) < 0.01


def test_a_zero_is_data_and_a_missing_setting_is_not():
    data = from_labels(list("HVDARL"), [40, 0, 30, 30, 30, 30])
    assert maximum_likelihood(data).rho[1, 1] == pytest.approx(0, abs=1e-6)
    assert maximum_likelihood(data.select([0, 2, 3, 4, 5])).rho[1, 1] == pytest.approx(
        1 / 3, abs=1e-3
    )


def test_a_flux_per_basis_with_unequal_ports():
    rng, rho = np.random.default_rng(2), werner([0.7, 0.1j, 0, 0.6 + 0.3j], 0.9)
    data = counted(
        rng, plate_sweep("HDR", ports=2, efficiency=(1, 0.4)), rho, rng.uniform(2e4, 2e5, 9)
    )
    result = estimate(data, "mle", resamples=20)
    assert trace_distance(result.rho, rho) < 0.015
    assert (result.fit.dof, result.warnings) == (12, ())


@pytest.mark.parametrize("method", ["mle", "linear", "kalman"])
@pytest.mark.parametrize("correction", ["background", "weights", "crosstalk", "live_time_s"])
def test_each_correction_changes_the_answer(correction, method):
    rng, rho = np.random.default_rng(3), werner([0.8, 0.6j], 0.95)
    plain = poisson_data(rng, rho, letters="HVDARL" if correction == "live_time_s" else "ZXY")
    values = {
        "background": np.full((3, 2), 2e4),
        "weights": np.tile([1.0, 0.6], (3, 1)),
        "crosstalk": np.array([[0.9, 0.1], [0.1, 0.9]]),
        "live_time_s": np.array([1.0, 2, 1, 1, 0.5, 1]),
    }
    true = replace(plain, **{correction: values[correction]})
    assert trace_distance(estimate(counted(rng, true, rho, 1e5), method).rho, rho) < 0.01
    assert trace_distance(estimate(counted(rng, plain, rho, 1e5, true), method).rho, rho) > 0.03


@pytest.mark.parametrize("method", ["mle", "linear", "kalman"])
def test_error_bars_match_the_binomial_formula(method):
    data = from_labels(list("ZXY"), [[8000, 2000], [300, 700], [2000, 2000]])
    metrics = estimate(data, method).metrics
    for axis, value, pairs in (("z", 0.6, 10_000), ("x", -0.4, 1000), ("y", 0.0, 4000)):
        metric, std = metrics[f"stokes_{axis}"], ((1 - value**2) / pairs) ** 0.5
        assert metric.value == pytest.approx(value, abs=1e-3)
        assert metric.std == pytest.approx(std, rel=0.12)
        assert np.ptp(metric.interval) == pytest.approx(3.92 * std, rel=0.2)


@pytest.mark.parametrize("method", ["mle", "kalman"])
def test_a_dark_port_without_counts_leaves_an_error_bar(method):
    data = from_labels(list("ZXY"), [[1000, 0], [500, 500], [500, 500]])
    low, high = estimate(data, method, target="H").metrics["fidelity"].interval
    # No count in 1000 allows a rate of up to 3 in 1000, at 95 %.
    assert 0.994 < low < 0.9985
    assert high == pytest.approx(1, abs=1e-6)


def test_intervals_hold_a_nearly_pure_truth():
    rng, rho = np.random.default_rng(5), werner([0.8, 0.6j], 0.99)
    held = 0
    for seed in range(40):
        result = estimate(
            poisson_data(rng, rho, 1000), "mle", target="0.8,0.6j", seed=seed, resamples=40
        )
        low, high = result.metrics["fidelity"].interval
        held += low <= 0.995 <= high
        assert high - low < 0.06
    assert held >= 36


def test_the_handedness_of_the_labels_conjugates_the_state():
    plus, minus = (maximum_likelihood(table("james-2001", hand)).rho for hand in ("plus", "minus"))
    assert plus == pytest.approx(minus.conj(), abs=1e-6)
    assert abs(plus.imag).max() > 0.02
