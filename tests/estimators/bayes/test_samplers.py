"""On a flat likelihood each sampler returns its prior, which is drawn here by its definition."""

import numpy as np
import pytest
from analysed_optics import bench_data
from marks import slow_but
from scipy.stats import unitary_group

from labtomo.data.build import from_labels, from_operators
from labtomo.estimators.bayes.choice import locate
from labtomo.inference.posterior.density import predict
from labtomo.inference.posterior.layout import poisson_model
from labtomo.inference.posterior.priors import Prior
from labtomo.inference.samplers import nuts, pcn
from labtomo.inference.samplers import slice as slice_sampler
from labtomo.inference.samplers.convergence import Chains, assess, quiet_import

PRIORS = [Prior(), Prior("bures"), Prior("alpha", 0.5), Prior("lum")]


def prior_draws(prior, d, rng, count=10_000):
    factor = rng.normal(size=(count, d, d, 2)) @ [1, 1j]
    if prior.name == "bures":
        factor = (np.eye(d) + unitary_group.rvs(d, count, random_state=rng)) @ factor
    if prior.name == "alpha":
        weights = rng.dirichlet([prior.alpha] * d, count)[:, None, :]
        factor = factor / np.linalg.norm(factor, axis=1, keepdims=True) * np.sqrt(weights)
    if prior.name == "lum":
        real, imaginary = rng.uniform(-1, 1, (2, count, d, d))
        factor = (np.tril(real) + 1j * np.tril(imaginary, -1)).conj().swapaxes(1, 2)
    rho = factor @ factor.conj().swapaxes(1, 2)
    return rho / np.einsum("nii->n", rho)[:, None, None]


def features(rho):
    values = np.linalg.eigvalsh(rho)
    return values[..., 0], values[..., -1], rho[..., 0, 0].real, abs(rho[..., 0, 1])


def assert_mean(drawn, mean, sd):
    effective = min(quiet_import("arviz").ess(drawn), drawn.size)
    assert effective > 100
    assert abs(drawn.mean() - mean) < 4 * sd / np.sqrt(effective)
    assert drawn.std() == pytest.approx(sd, rel=0.2)


@pytest.mark.parametrize(
    ("sampler", "prior", "d"),
    [(pcn, prior, 3) for prior in PRIORS]
    + [(nuts, PRIORS[0], 4)]
    + slow_but([(nuts, PRIORS[1], 2), (nuts, Prior("alpha"), 2), (nuts, PRIORS[3], 2)])
    + [(slice_sampler, PRIORS[0], 3)],
    ids=lambda value: getattr(value, "name", getattr(value, "__name__", "").split(".")[-1]),
)
def test_flat_likelihood_returns_the_prior(sampler, prior, d):
    rng = np.random.default_rng(7)
    model = poisson_model(from_operators([np.eye(d)], [0]))
    density, mode = locate(model, np.eye(d, dtype=complex) / d).under(prior, None)
    chains = next(sampler.sample(density, mode, 2, 500, rng))
    for drawn, wanted in zip(
        features(chains.states), features(prior_draws(prior, d, rng)), strict=True
    ):
        assert_mean(drawn, wanted.mean(), wanted.std())


@pytest.mark.slow
def test_nuts_reaches_the_purest_states_that_a_small_alpha_favours():
    rng, prior = np.random.default_rng(10), Prior("alpha", 0.3)
    data = from_labels("ZXY", [[239, 61], [152, 148], [270, 30]])
    # The exact posterior, by weighting draws of the prior with their likelihood.
    states = prior_draws(prior, 2, rng, 2_000_000)
    chances = np.einsum("skij,nji->nsk", data.operators, states).real
    log_weights = (data.counts * np.log(chances)).sum(axis=(1, 2))
    weights = np.exp(log_weights - log_weights.max())

    def log_impurity(rho):
        return np.log(abs(np.linalg.det(rho)) + 1e-12)

    mean = np.average(log_impurity(states), weights=weights)
    sd = np.sqrt(np.average((log_impurity(states) - mean) ** 2, weights=weights))
    density, mode = locate(poisson_model(data), np.eye(2, dtype=complex) / 2).under(prior, None)
    assert_mean(log_impurity(next(nuts.sample(density, mode, 4, 500, rng)).states), mean, sd)


@pytest.mark.parametrize("sampler", [nuts, pcn])
def test_flat_likelihood_returns_the_tolerances(sampler):
    rng = np.random.default_rng(8)
    model = poisson_model(bench_data(rng, np.eye(2) / 2, ports=2, flux=0))
    located = locate(model, np.eye(2, dtype=complex) / 2)
    chains = next(sampler.sample(located.density, located.mode, 2, 1000, rng))
    drawn = model.parameters(predict(model, *chains.flat())[1])
    half_mean, half_sd = 0.002 * np.sqrt(2 / np.pi), 0.002 * np.sqrt(1 - 2 / np.pi)
    for name, mean, sd in [
        ("A.qwp.angle_error_deg", 0, 0.5),
        ("A.hwp.retardance_error_deg", 0, 2),
        ("A.port0.share_h", 1 - half_mean, half_sd),
        ("A.port0.share_v", half_mean, half_sd),
        ("A.port1.efficiency", 1, 0.05),
    ]:
        assert_mean(drawn[name].reshape(2, -1), mean, sd)


def test_chains_that_disagree_or_diverge_have_not_converged():
    rng = np.random.default_rng(9)
    states = prior_draws(Prior(), 2, rng, 2000).reshape(4, 500, 2, 2)
    nuisance, metric = np.zeros((4, 500, 0)), rng.normal(size=(4, 500))
    assert assess(Chains(states, nuisance), {"a": metric, "constant": 0 * metric}).converged
    assert not assess(Chains(states, nuisance), {"a": metric + np.eye(4, 1)}).converged
    assert not assess(Chains(states, nuisance, divergences=40), {"a": metric}).converged
