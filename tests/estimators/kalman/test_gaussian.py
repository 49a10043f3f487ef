import numpy as np
import pytest
from scipy.stats import chi2, dirichlet

from labtomo.estimators.kalman.gaussian import (
    Gaussian,
    LinearFilter,
    confidence_bound,
    dirichlet_moments,
)
from labtomo.estimators.kalman.restriction import MARGIN, restrict, restrict_marginal


def test_dirichlet_moments():
    counts = np.array([0.0, 7, 90])
    moments = dirichlet_moments(counts)
    assert moments.mean == pytest.approx(dirichlet(counts + 1).mean())
    assert moments.covariance == pytest.approx(dirichlet(counts + 1).cov())


def test_the_bound_is_cautious():
    assert confidence_bound(15) == pytest.approx(28.17, abs=0.005)
    assert all(0.95 < chi2.cdf(confidence_bound(dof), dof) < 0.99 for dof in (3, 15, 255))


def test_the_filter_equals_the_gain_form_and_keeps_its_constraint():
    rng = np.random.default_rng(0)
    start, ones = np.full(4, 0.25), np.ones((1, 4))
    flat = LinearFilter(start, ones)
    mean, covariance = start, 1e5 * (np.eye(4) - 0.25)
    for _ in range(3):
        rows, z, root = rng.normal(size=(2, 4)), rng.normal(size=2), rng.normal(size=(2, 2))
        noise = 0.01 * root @ root.T
        flat.update(rows, Gaussian(z, noise))
        gain = covariance @ rows.T @ np.linalg.inv(rows @ covariance @ rows.T + noise)
        mean, covariance = mean + gain @ (z - rows @ mean), covariance - gain @ rows @ covariance
    posterior = flat.posterior()
    assert posterior.mean == pytest.approx(mean, abs=1e-4)
    assert posterior.covariance == pytest.approx(covariance, abs=1e-6)
    assert posterior.draw(5, rng).sum(axis=1) == pytest.approx(np.ones(5), abs=1e-9)


def test_the_papers_marginal():
    assert restrict_marginal(-1, 1) == pytest.approx((0.62730, 0.38137), abs=1e-5)
    assert restrict_marginal(-100.001, 1) == pytest.approx(restrict_marginal(-99.999, 1), rel=1e-3)


def test_the_papers_two_variables_end_inside_the_orthant():
    start = Gaussian(np.array([-1.0, 2]), np.array([[1, -0.9], [-0.9, 1]]))
    end, converged = restrict(start, lambda _: np.eye(2))
    assert converged
    assert end.mean / np.sqrt(np.diag(end.covariance)) == pytest.approx([MARGIN] * 2, rel=0.01)
