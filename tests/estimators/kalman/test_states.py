from dataclasses import replace

import numpy as np
import pytest
from samples import poisson_data, random_state
from scipy.optimize import minimize
from sweeps import counted, plate_sweep, table, werner

from labtomo.data.build import from_labels
from labtomo.estimators.dispatch import estimate
from labtomo.estimators.kalman.region import ConfidenceRegion
from labtomo.estimators.kalman.states import StateFilter
from labtomo.inference.result import Target
from labtomo.physics.coordinates import to_matrix, to_vector
from labtomo.physics.metrics import entropy, trace_distance
from labtomo.physics.states import BASES, projector

KET = np.array([0.7, 0.1j, 0.05, 0.6 + 0.3j])


def posterior_of(data):
    states = StateFilter(data.dims)
    states.update(data)
    return states.posterior()


def as_projections(data):
    labels = [a + b for basis in data.labels for a in BASES[basis[0]] for b in BASES[basis[1]]]
    return from_labels(labels, data.counts.ravel())


def test_published_counts_with_one_update_per_basis():
    result = estimate(table("williams-2017"), "kalman", target="psi+")
    details, free = result.details, result.details["unrestricted"]
    assert (free["fidelity"], free["fidelity_std"]) == pytest.approx((0.97072, 0.00095), abs=6e-6)
    assert free["eigenvalues"] == pytest.approx([-0.0412, -0.0043, 0.0642, 0.9813], abs=6e-5)
    assert details["mahalanobis"] == pytest.approx(256.6, abs=0.05)
    assert details["confidence_bound"] == pytest.approx(28.17, abs=0.005)
    assert any("Mahalanobis" in warning for warning in result.warnings)
    assert np.linalg.eigvalsh(result.rho)[0] > -1e-12


def test_published_counts_as_one_update():
    data = as_projections(table("williams-2017"))
    result = estimate(data, "kalman", target="psi+", restriction="none")
    free = result.details["unrestricted"]
    assert (free["fidelity"], free["fidelity_std"]) == pytest.approx((0.97080, 0.00097), abs=6e-6)
    assert result.metrics["fidelity"].value == pytest.approx(free["fidelity"])

    # The distance again, by a general-purpose optimiser on the Dirichlet chi-square.
    total = data.counts.sum() + 36
    z = (data.counts + 1) / total

    def chi_square(rho):
        return (total + 1) * ((data.signal(rho) / 9 / np.trace(rho).real - z) ** 2 / z).sum()

    def of_factor(values):
        factor = values.reshape(4, 4, 2) @ [1, 1j]
        return chi_square(factor @ factor.conj().T)

    least = minimize(of_factor, np.random.default_rng(0).normal(size=32)).fun
    assert result.details["mahalanobis"] == pytest.approx(least - chi_square(result.rho), abs=0.05)
    assert result.details["mahalanobis"] == pytest.approx(275.05, abs=0.05)


@pytest.mark.parametrize(
    "design",
    [
        plate_sweep("HDR", ports=2),
        plate_sweep("HDR", ports=2, efficiency=(1, 0.3)),
        plate_sweep("HVDR"),
        replace(plate_sweep(), background=np.full((36, 1), 3000.0)),
    ],
    ids=["bases", "unequal ports", "uneven sum", "background"],
)
def test_the_covariance_is_the_true_scatter(design):
    rng, rho = np.random.default_rng(0), werner(KET, 0.8)
    regions = [ConfidenceRegion(posterior_of(counted(rng, design, rho))) for _ in range(80)]
    assert np.mean([region.distance(rho) for region in regions]) == pytest.approx(15, abs=2)
    assert np.mean([region.contains(rho) for region in regions]) >= 0.95


@pytest.mark.slow
@pytest.mark.parametrize(
    "design", [plate_sweep(), plate_sweep("HDR", ports=2, efficiency=(1, 0.5))]
)
def test_a_running_estimate_in_any_order(design):
    rng, rho = np.random.default_rng(1), werner(KET, 0.9)
    data, states, target = (
        counted(rng, design, rho),
        StateFilter((2, 2)),
        Target("", werner(KET, 1)),
    )
    assert not states.running(target).complete
    for row in rng.permutation(data.settings):
        states.update(data.select([row]))
        running = states.running(target)
        fidelity = running.metrics["fidelity"]
        assert abs(fidelity.value - 0.925) < 4 * fidelity.std
    assert running.complete
    assert fidelity.std < 0.005
    assert states.posterior().mean == pytest.approx(posterior_of(data).mean, abs=1e-9)


def test_the_marginal_restriction_leaves_every_ket_positive():
    rng = np.random.default_rng(2)
    data = poisson_data(rng, werner(KET, 1), 1000)
    restricted, converged = ConfidenceRegion(posterior_of(data)).restricted()
    small = np.linalg.eigh(to_matrix(restricted.mean))[1].T * [[1], [1], [1], [0.02]]
    rows = to_vector(projector(rng.normal(size=(5000, 4, 2)) @ [1, 1j] @ small))
    scores = rows @ restricted.mean / np.sqrt(((rows @ restricted.covariance) * rows).sum(axis=1))
    assert converged
    assert 1.55 < scores.min() < 1.8
    result = estimate(data, "kalman", restriction="marginal")
    assert result.rho == pytest.approx(to_matrix(restricted.mean))
    assert trace_distance(result.rho, werner(KET, 1)) < 0.08


def test_intervals_allow_for_the_free_counts():
    # One free count in each of the six dark outcomes lowers the fidelity a long way.
    result = estimate(
        poisson_data(np.random.default_rng(4), werner([1, 0, 0, 1], 0.9999), 1000),
        "kalman",
        target="phi+",
    )
    fidelity = result.metrics["fidelity"]
    assert fidelity.value < 0.998
    assert min(fidelity.interval[1], fidelity.value + 2 * fidelity.std) >= 0.999925


def test_the_maximum_entropy_state_of_a_qubit_is_the_shortest_bloch_vector():
    data = from_labels(list("ZXY"), [[799, 199], [499, 499], [499, 499]])
    result = estimate(data, "kalman")
    variance = (1 - 0.6**2) / 1001
    assert result.matrices["covariance"][3, 3] == pytest.approx(variance)
    assert min(result.details["covariance_spectrum"]) == pytest.approx(variance / 2)
    z = 0.6 - (result.details["confidence_bound"] * variance) ** 0.5
    assert result.matrices["maximum_entropy"] == pytest.approx(
        np.diag([1 + z, 1 - z]) / 2, abs=1e-4
    )


def test_no_state_in_the_region_has_more_entropy():
    rng = np.random.default_rng(3)
    region = ConfidenceRegion(posterior_of(poisson_data(rng, random_state(rng, 4, 2), 2000)))
    best = region.maximum_entropy()

    def state(values):
        factor = values.reshape(4, 4, 2) @ [1, 1j]
        return factor @ factor.conj().T / (abs(factor) ** 2).sum()

    inside = {
        "type": "ineq",
        "fun": lambda v: 1 - region.distance(state(v)) / region.physical_bound,
    }
    root = np.linalg.cholesky(0.99 * region.nearest + 0.0025 * np.eye(4))
    start = np.dstack([root.real, root.imag]).ravel()
    found = minimize(lambda v: -entropy(state(v)), start, constraints=inside, tol=1e-8)
    assert region.contains(best)
    assert entropy(best) == pytest.approx(-found.fun, abs=2e-4)
