"""A 95 % interval holds 95 %."""

import numpy as np
import pytest
from scipy.stats import beta, gamma, norm

from labtomo.data import from_labels
from labtomo.estimators.dispatch import estimate
from labtomo.inference.intervals import confidence_metric, posterior_metric

GRID = (np.arange(20_000) + 0.5) / 20_000


def test_normal_draws_give_1_96_standard_deviations_and_repeats_8_per_cent_more():
    draws = norm(3, 2).ppf(GRID)
    for metric, reach in (posterior_metric(draws), 3.92), (confidence_metric(3, [draws - 3]), 4.23):
        assert (metric.value, metric.std) == pytest.approx((3, 2), abs=1e-3)
        assert metric.interval == pytest.approx((3 - reach, 3 + reach), abs=5e-3)


def test_an_estimate_that_errs_low_gets_an_interval_above_it():
    biased, unbiased = norm(-5, 1).ppf(GRID), norm(0, 0.5).ppf(GRID)
    metric = confidence_metric(0.0, [biased, unbiased])
    assert metric.interval == pytest.approx(1.08 * np.array([-0.98, 6.96]), abs=0.01)
    assert metric.std == pytest.approx(26**0.5, abs=0.01)
    assert confidence_metric(0.0, [biased]).interval[0] == 0


def test_the_interval_of_a_skewed_posterior_is_the_shortest():
    shape = gamma(3)
    low, high = posterior_metric(shape.ppf(GRID)).interval
    assert shape.cdf(high) - shape.cdf(low) == pytest.approx(0.95, abs=1e-3)
    assert shape.pdf(low) == pytest.approx(shape.pdf(high), rel=0.02)


@pytest.mark.parametrize("method", ["bayes", "mle", "linear", "kalman"])
def test_each_methods_interval_is_that_of_a_binomial_count(method):
    data = from_labels("ZXY", [[2600, 1400], [2300, 1700], [1500, 2500]])
    low, high = estimate(data, method).metrics["stokes_z"].interval
    exact = 2 * np.array(beta(2601, 1401).interval(0.95)) - 1
    # An 80 % interval would be 0.65 times as wide.
    assert 0.85 < (high - low) / np.ptp(exact) < 1.4
    assert (low + high) / 2 == pytest.approx(0.3, abs=0.005)
