import numpy as np
import pytest
from samples import poisson_data, problem_of, random_state
from scipy.stats import chi2, poisson

import labtomo
from labtomo.data.build import from_labels
from labtomo.inference.goodness import deviance, failed, fit_test
from labtomo.report.wording import fit_summary


def test_the_deviance_is_twice_a_log_likelihood_ratio():
    counts, expected = np.array([0.0, 3, 40]), np.array([0.7, 5, 33])
    ratio = (poisson.logpmf(counts, counts) - poisson.logpmf(counts, expected)).sum()
    assert deviance(counts, expected) == pytest.approx(2 * ratio)


@pytest.mark.parametrize("excess", [100, 300])
def test_high_counts_give_the_chi_square_test(excess):
    expected = np.full((6, 2), 1e4)
    fit = fit_test(expected + np.array([excess, -excess]), expected, 9)
    assert fit.p_value == pytest.approx(chi2.sf(fit.deviance, 9))
    assert fit.inflation == pytest.approx((fit.deviance / 9) ** 0.5 if excess == 300 else 1)


def test_a_saturated_fit_has_nothing_to_test():
    fit = problem_of(from_labels(list("HVDR"), [600, 400, 450, 700])).test
    assert (fit.dof, fit.p_value, fit.inflation) == (0, None, 1.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rank", "letters", "flux"),
    [(4, "ZXY", 1e4), (1, "ZXY", 1e4), (1, "HVDR", 1e4), (2, "HVDARL", 8)],
)
def test_p_values_are_even_on_well_modelled_data(rank, letters, flux):
    rng = np.random.default_rng(rank)
    runs = [poisson_data(rng, random_state(rng, 4, rank), flux, letters) for _ in range(250)]
    fits = [problem_of(data).test for data in runs]
    assert np.mean([failed(fit) for fit in fits]) <= 0.02
    p_values = np.array([1 if fit.p_value is None else fit.p_value for fit in fits])
    assert np.mean(p_values < 0.2) == pytest.approx(0.2, abs=0.08)


@pytest.mark.parametrize(("dark", "is_shown"), [(0, True), (3000, False)])
def test_a_printed_fit_can_be_checked_against_a_chi_squared_table(dark, is_shown):
    """A pure state pins parameters at their bound, and a count of none cannot deviate."""
    counts = [10_000, dark, 4990 + dark / 2, 5140 + dark / 2, 4930 + dark / 2, 5010 + dark / 2]
    result = labtomo.estimate(from_labels(list("HVDARL"), counts), "mle", resamples=20)
    fit = result.fit
    assert (f"({fit.expected_deviance:.1f} is expected here)" in fit_summary(result)) == is_shown
    freedom = fit.expected_deviance if is_shown else fit.dof
    assert fit.p_value == pytest.approx(chi2.sf(fit.deviance, freedom), abs=0.02)
