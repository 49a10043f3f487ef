"""The short version of benchmarks/coverage_study.py: the cells where other methods fail."""

import zlib
from dataclasses import replace

import numpy as np
import pytest
from analysed_optics import waveplate_arms
from scipy.stats import binom, poisson
from sources import BELL, STATES, ghz, holds, swept, true_metrics, two_qudits, whitened

from labtomo.data import from_labels
from labtomo.data.build import from_analysers
from labtomo.estimators.dispatch import estimate


def analysed(data, ket, **options):
    return estimate(data, "mle", target=ket, correct=True, **{"resamples": 100} | options)


def assert_covered(trials, make, **options):
    """Each metric misses no more often than a coverage of 93 % explains."""
    rng, misses = np.random.default_rng(0), []
    for _ in range(trials):
        data, rho, ket = make(rng)
        metrics = analysed(data, ket, **options).metrics
        misses.append([not holds(metrics[n], value) for n, value in true_metrics(rho, ket).items()])
    assert np.sum(misses, axis=0).max() <= binom(trials, 0.07).ppf(0.999)


def cell(state, counts, **table):
    def make(rng):
        rho = STATES[state](rng)
        return swept(rng, rho, counts, **table), rho, BELL

    return make


def test_the_default_has_the_values_and_error_bars_of_the_corrected_likeliest_state():
    rng = np.random.default_rng(0)
    data = swept(rng, STATES["Random, pure"](rng), singles=True, flicker=0.03)
    default = estimate(data, target=BELL, chains=2, draws=50)
    assert default.method == "bayes"
    assert default.metrics == analysed(data, BELL, resamples=None).metrics


@pytest.mark.parametrize(
    ("state", "counts", "plates"),
    [
        ("Bell, 0.999", 10_000, "default"),
        ("Bell, 0.999", 10_000, "perfect"),
        ("HH", 300, "perfect"),
        ("Maximally mixed", 20, "default"),
    ],
)
def test_states_on_a_boundary_are_held(state, counts, plates):
    assert_covered(16, cell(state, counts, plates=plates))


def test_a_splitter_that_leaks_less_than_is_stated_does_not_make_a_state_pure():
    # Each arm's leak is one tolerance below its stated value, which hides all of the white noise.
    rho = whitened(BELL, 0.995)
    data = swept(np.random.default_rng(0), rho, 1_000_000, plates="perfect", leak=0.008)
    stated = [replace(arm, splitter=np.array([[0.99, 0.01]])) for arm in data.analysers]
    metrics = analysed(from_analysers(stated, data.counts), BELL).metrics
    assert metrics["fidelity"].value > 0.999
    assert all(holds(metrics[name], truth) for name, truth in true_metrics(rho, BELL).items())
    assert metrics["fidelity"].interval[0] > 0.985


def test_a_detector_that_lengthens_a_bloch_vector_does_not_make_a_qubit_pure():
    rho, (_, [stated]) = whitened([0.88, 0.32 + 0.35j], 0.995), waveplate_arms(1, 2)
    true = from_analysers([replace(stated, efficiency=np.array([1, 0.95]))], np.zeros((3, 2)))
    data = from_analysers([stated], np.rint(1e6 * true.signal(rho)))
    purity = analysed(data, None, resamples=None).metrics["purity"]
    assert purity.value > 0.9999
    assert 0.8 < purity.interval[0] < np.vdot(rho, rho).real


def test_excess_noise_that_may_have_made_a_qubit_look_pure_is_allowed_for():
    # Counts of a Bloch vector 0.5 % too long, whose three bases differ by 1 % in brightness.
    bloch, brightness = 1.005 * np.array([0.64, 0.6, 0.48]), np.array([1.0, 1.01, 0.99])
    counts = np.rint(5e5 * brightness[:, None] * (1 + np.outer(bloch, [1, -1]))).ravel()
    purity = analysed(from_labels(list("HVDARL"), counts), None, resamples=None).metrics["purity"]
    assert purity.value > 0.9999
    assert 0.9 < purity.interval[0] < 0.99


@pytest.mark.parametrize("name", ["concurrence", "negativity"])
def test_a_separable_fit_does_not_rule_out_a_little_entanglement(name):
    # A Werner state is separable up to a fidelity of 1/2, and its concurrence is 2 F - 1 beyond.
    labels = [a + b for a in "HVDARL" for b in "HVDARL"]
    ideal = from_labels(labels, np.ones(36))
    counts = np.rint(300 * ideal.signal(whitened(BELL, 0.49)))
    metric = analysed(from_labels(labels, counts[:, 0]), BELL).metrics[name]
    truth = {"concurrence": 0.04, "negativity": 0.02}[name]
    assert metric.value == 0
    assert truth < metric.interval[1] < 4 * truth


def test_a_fit_that_lands_on_its_target_is_no_more_certain_for_it():
    # Each Stokes parameter has a standard deviation of 0.01, so the truth may well lie 0.02 away.
    data = from_labels("ZXY", np.full((3, 2), 5000))
    metrics = estimate(data, "mle", target=np.eye(2) / 2).metrics
    assert 0.02 / 2 < metrics["trace_distance"].interval[1] < 0.04 / 2
    assert 0.02**2 / 4 < 1 - metrics["fidelity"].interval[0] < 0.04**2 / 4


@pytest.mark.slow
@pytest.mark.parametrize("state", STATES)
@pytest.mark.parametrize(
    ("counts", "plates"), [(20, "perfect"), (10_000, "default"), (1_000_000, "default")]
)
def test_each_state_is_held(state, counts, plates):
    assert_covered(20, cell(state, counts, plates=plates))


@pytest.mark.parametrize(
    "noise", [{"flicker": 0.03}, {"jitter_deg": 0.2}, {"collection": 0.05}], ids=str
)
def test_a_bright_noisy_source_is_held(noise):
    assert_covered(12, cell("Random, mixed", 1_000_000, plates="known", **noise))


def test_counting_noise_alone_would_not_hold_it():
    make = cell("Random, mixed", 1_000_000, plates="known", flicker=0.03)
    with pytest.raises(AssertionError):
        assert_covered(12, make, noise="counting")


@pytest.mark.slow
@pytest.mark.parametrize("fidelity", [0.98, 0.998])
@pytest.mark.parametrize(("qubits", "trials"), [(3, 12), (4, 4)])
def test_ghz_states_are_held(qubits, trials, fidelity):
    rho = whitened(ghz(qubits), fidelity)
    assert_covered(
        trials, lambda rng: (swept(rng, rho, plates="known"), rho, ghz(qubits)), resamples=None
    )


@pytest.mark.slow
def test_two_qutrits_are_held():
    assert_covered(12, lambda rng: two_qudits(rng, 3), resamples=None)


def test_intervals_are_not_merely_wide():
    rng = np.random.default_rng(1)
    results = [analysed(swept(rng, whitened(BELL, 0.99)), BELL, resamples=None) for _ in range(5)]
    assert np.mean([np.ptp(result.metrics["fidelity"].interval) for result in results]) < 0.025


@pytest.mark.parametrize("mean", [0.5, 1.5, 2.5, 5, 9])
def test_a_few_counts_in_a_dark_port_are_held_whatever_their_mean(mean):
    def is_held(dark):
        data = from_labels("ZXY", [[1000 - dark, dark], [500, 500], [500, 500]])
        return holds(analysed(data, "H", resamples=400).metrics["fidelity"], 1 - mean / 1000)

    darks = np.arange(poisson(mean).ppf(0.995) + 1)
    assert poisson(mean).pmf(darks) @ [is_held(dark) for dark in darks] > 0.9


def test_a_tolerance_alone_moves_no_value():
    rng = np.random.default_rng(2)
    data = swept(rng, whitened(BELL, 0.97), plates="perfect")
    plain = estimate(data, "mle", target=BELL, resamples=20).metrics["fidelity"]
    assert analysed(data, BELL).metrics["fidelity"].value == pytest.approx(plain.value, abs=1e-3)


@pytest.mark.slow
def test_a_pattern_that_was_fitted_to_flicker_does_not_move_the_value():
    # In these counts, plates that are far off would explain half of the misfit by chance.
    cell_name = b"flicker 3 %; 36 with singles; Bell, 0.99; known plates; 1000000"
    rng = np.random.default_rng([zlib.crc32(cell_name), 52, 0])
    rho = STATES["Bell, 0.99"](rng)
    data = swept(rng, rho, 1_000_000, plates="known", singles=True, flicker=0.03)
    assert analysed(data, BELL).metrics["fidelity"].value == pytest.approx(0.99, abs=5e-4)
