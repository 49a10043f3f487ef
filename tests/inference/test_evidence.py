"""Excess noise is learnt from the counts. It is simulated apart from the model."""

from dataclasses import replace

import numpy as np
import pytest
from left_out import ECMBI_COLUMNS, rms_z_score
from samples import EXAMPLES, measured_data
from sources import holds, pure, swept

import labtomo
from labtomo.data import from_labels

KET = np.array([0.8, 0.25j, -0.2 + 0.1j, 0.35 - 0.36j])
RHO = 0.9 * pure(KET) + 0.1 * np.eye(4) / 4


def analysed(data, **options):
    return labtomo.estimate(data, "mle", target=KET, resamples=100, **options)


def bright(seed, **table):
    return swept(np.random.default_rng(seed), RHO, 1e6, plates="known", singles=True, **table)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "name", "size", "words"),
    [
        ({"flicker": 0.02}, "flicker", 0.02, "a source that flickers"),
        ({"collection": 0.05}, "collection", 0.05, "efficiency that depends on the setting"),
        ({"jitter_deg": 0.2}, "jitter", np.radians(0.2), "do not return exactly"),
    ],
)
def test_the_singles_tell_the_kind_and_the_size(table, name, size, words):
    result = analysed(bright(0, **table))
    components = result.details["noise"]["components"]
    assert 0.45 < components[name]["std"] / size < 2
    assert words in " ".join(result.warnings)
    assert result.fit.scatter > 2
    assert result.fit.inflation == 1


def nine_bases(rng, rho=RHO, **table):
    return swept(rng, rho, 1e6, plates="known", ports=2, singles=True, **table)


def median_size(results, component):
    return np.median(
        [result.details["noise"]["components"][component]["std"] for result in results]
    )


@pytest.mark.slow
def test_singles_show_a_collection_that_whole_bases_hide():
    # Without polarization or correlations, uneven ports look exactly like another state.
    rng, white = np.random.default_rng(0), np.eye(4) / 4
    tables = [nine_bases(rng, white, collection=0.05) for _ in range(12)]
    seeing = [analysed(data) for data in tables]
    assert 0.5 < median_size(seeing, "collection") / 0.05 < 2
    assert sum(holds(result.metrics["fidelity"], 0.25) for result in seeing) >= 9


@pytest.mark.slow
def test_the_singles_of_two_ports_follow_a_plate_that_jitters():
    rng = np.random.default_rng(0)
    results = [analysed(nine_bases(rng, jitter_deg=0.5)) for _ in range(16)]
    assert 0.5 < median_size(results, "jitter") / np.radians(0.5) < 2
    assert median_size(results, "singles") < 3e-4  # Their counting noise is 6e-4.


@pytest.mark.slow
@pytest.mark.parametrize("harmless", ["flicker", "coupling that drifts", "room light"])
def test_what_does_no_harm_to_whole_bases_is_not_taken_for_noise(harmless):
    rng, detected = np.random.default_rng(0), 0
    for _ in range(8):
        data = nine_bases(rng, flicker=0.3 * (harmless == "flicker"))
        if harmless == "coupling that drifts":
            kept = rng.binomial(data.counts.astype(int), np.linspace(1, 0.98, 9)[:, None])
            data = replace(data, counts=kept.astype(float))
        elif harmless == "room light":
            data = replace(data, singles=tuple(s + rng.poisson(2e6, s.shape) for s in data.singles))
        detected += analysed(data).details["noise"]["detected"]
    assert detected <= 1


def test_a_basis_with_the_beam_blocked_widens_nothing():
    data = nine_bases(np.random.default_rng(0)).select(np.r_[np.arange(9), 4])
    is_lit = np.arange(10)[:, None] < 9
    singles = tuple(arm * is_lit for arm in data.singles)
    result = analysed(replace(data, counts=data.counts * is_lit, singles=singles))
    assert result.metrics["fidelity"].std < 0.002


def test_singles_that_were_summed_from_the_coincidences_change_nothing():
    data = nine_bases(np.random.default_rng(0))
    joint = data.counts.reshape(9, 2, 2)
    summed = analysed(replace(data, singles=(joint.sum(axis=2), joint.sum(axis=1))))
    assert summed.metrics == analysed(replace(data, singles=None)).metrics


def test_noise_widens_every_error_bar_unless_it_is_turned_off():
    data = bright(1, flicker=0.03)
    fitted, counting = analysed(data), analysed(data, noise="counting")
    assert fitted.rho == pytest.approx(counting.rho)
    assert fitted.metrics["fidelity"].std > 5 * counting.metrics["fidelity"].std
    assert (abs(fitted.rho_std) > 2 * abs(counting.rho_std)).all()
    assert "too narrow" in counting.warnings[0]
    assert "allow for that" in fitted.warnings[0]


def test_flicker_that_the_singles_show_is_corrected_for():
    data = bright(2, flicker=0.03)
    plain, corrected = analysed(data), analysed(data, correct=True)
    assert np.linalg.norm(corrected.rho - RHO) < np.linalg.norm(plain.rho - RHO) / 3
    assert "a source that flickers" in corrected.data.origin.corrections
    assert not plain.data.origin.corrections
    assert "--correct" in " ".join(plain.warnings)


@pytest.mark.slow
def test_clean_data_are_hardly_widened_and_get_no_cause():
    ratios, named = [], 0
    for seed in range(12):
        # With one seed for the repeats, all twelve ratios would share their sampling error.
        fitted, counting = (
            analysed(bright(seed), noise=noise, seed=seed) for noise in ("fitted", "counting")
        )
        ratios.append(fitted.metrics["fidelity"].std / counting.metrics["fidelity"].std)
        named += bool(fitted.warnings)
    assert np.mean(ratios) < 1.15
    assert named <= 1


def test_settings_without_freedom_say_so():
    labels, counts = list("ZXY"), [[700, 300], [450, 550], [620, 380]]
    (warning,) = labtomo.estimate(from_labels(labels, counts), "mle").warnings
    assert "no freedom to test for excess noise" in warning
    assert not labtomo.estimate(from_labels(labels * 2, counts * 2), "mle").warnings


def test_a_handful_of_counts_says_so():
    few = swept(np.random.default_rng(0), RHO, 2)
    assert "too few for 15 unknowns" in analysed(few).warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["dropout", "spike", "shuffled", "background"])
def test_gross_faults_give_finite_numbers_and_a_warning(fault):
    rng = np.random.default_rng(4)
    data = swept(rng, RHO, 1e6, ports=2, singles=True)
    counts, background = data.counts.copy(), data.background
    if fault == "shuffled":
        counts = rng.permutation(counts)
    elif fault == "background":
        background = background + 2e5
    else:
        counts[4, 0] *= 30 if fault == "spike" else 0
    result = analysed(replace(data, counts=counts, background=background), correct=True)
    assert np.isfinite([result.rho, result.rho_std]).all()
    assert "do not fit" in result.warnings[0]


def test_repeats_show_noise_that_one_pass_cannot():
    rng = np.random.default_rng(3)
    bloch = np.tile([0.4, -0.1, 0.24], 8) + rng.normal(0, 0.03, 24)
    first = rng.binomial(100_000, (1 + bloch) / 2)
    result = labtomo.estimate(from_labels("ZXY" * 8, np.c_[first, 100_000 - first]), "mle")
    assert result.metrics["stokes_y"].std == pytest.approx(0.03 / 8**0.5, rel=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["williams", "bell_psi", "ecmbi"])
def test_measured_counts_that_are_left_out_are_predicted(name):
    data = {
        "williams": lambda: labtomo.load(EXAMPLES / "williams-2017.csv"),
        "bell_psi": lambda: labtomo.load(measured_data("kwiat-examples/bell_psi_data.txt")),
        "ecmbi": lambda: labtomo.load(
            measured_data("ecmbi-psi-plus/20mw.csv"), columns=ECMBI_COLUMNS
        ),
    }[name]()
    assert 0.7 < rms_z_score(data) < 1.5
