"""Smaller results of Williams and Lougovski: one qubit, one basis, and the likelihood's peak."""

from dataclasses import dataclass

import numpy as np
from scipy.special import roots_legendre, xlogy

from labtomo.data.dataset import DataSet
from labtomo.errors import InputError
from labtomo.estimators.bayes.choice import locate, require_singles
from labtomo.estimators.bayes.singles import maximise_tempered
from labtomo.inference.intervals import posterior_metric
from labtomo.inference.likelihood import maximum_likelihood
from labtomo.inference.posterior.born import components
from labtomo.inference.posterior.chart import Chart, with_adjoint
from labtomo.inference.posterior.density import Density, predict
from labtomo.inference.posterior.layout import LostQubits, poisson_model
from labtomo.inference.posterior.likelihood import BACKGROUND
from labtomo.inference.posterior.mode import find_mode
from labtomo.inference.posterior.priors import Prior
from labtomo.inference.result import Metric
from labtomo.inference.samplers import nuts
from labtomo.inference.samplers.convergence import until_converged
from labtomo.inference.threads import one_blas_thread
from labtomo.model.flux import flux_groups
from labtomo.options.methods import Efficiencies
from labtomo.physics.arrays import LEAST_EXPECTED, Complex, Real
from labtomo.physics.states import PAULI

_MOST_EXACT_COUNTS = 600


def exact_qubit_mean(data: DataSet) -> Complex:
    """The posterior mean of one qubit for a prior that is uniform on the Bloch ball, shape (2, 2).

    The likelihood of N counts is a polynomial of degree N in the Bloch vector, which Gaussian
    quadrature integrates without error. That needs whole counts, at most 600 of them, no
    background, and outcomes whose operators add up to a multiple of the identity.
    """
    if data.dims != (2,) or data.background.any() or (data.counts % 1).any():
        raise InputError("The exact mean is for whole counts of one qubit without background.")
    total = int(data.counts.sum())
    stokes = components(data.operators)
    sums = np.zeros((data.settings, 4))
    np.add.at(sums, flux_groups(data), stokes.sum(axis=1))
    if total > _MOST_EXACT_COUNTS or abs(sums[:, 1:]).max() > 1e-9 * sums.max():
        raise InputError(
            f"The exact mean takes at most {_MOST_EXACT_COUNTS} counts, from whole bases with "
            "equal efficiencies. Use the method bayes."
        )
    stokes, counts = stokes[data.counts > 0], data.counts[data.counts > 0]
    nodes, weights = roots_legendre(total // 2 + 3)
    azimuth = np.linspace(0, 2 * np.pi, total + 2, endpoint=False)
    ring = np.outer(np.sqrt(1 - nodes**2), np.exp(1j * azimuth))
    sphere = np.stack([ring.real, ring.imag, nodes[:, None] + 0 * azimuth], -1).reshape(-1, 3)
    areas, cosines = np.repeat(weights, len(azimuth)), sphere @ (stokes[:, 1:] / stokes[:, :1]).T
    moments = np.zeros(4)
    for radius, weight in zip((nodes + 1) / 2, weights, strict=True):
        # The likelihood is taken relative to that of the centre: at most 2**600, which fits.
        mass = weight * radius**2 * areas * np.exp(xlogy(counts, 1 + radius * cosines).sum(axis=1))
        moments += np.r_[mass.sum(), radius * mass @ sphere]
    return np.asarray(np.tensordot(moments / moments[0] / 2, PAULI, 1))


def fit_one_basis(data: DataSet, *, seed: int = 0) -> dict[str, Metric]:
    """What the singles and coincidences of the one basis ZZ say (their Eqs. 28 to 32).

    The result holds the joint probabilities `p00` to `p11`, the path efficiencies `a0`, `a1`,
    `b0` and `b1`, and the `pairs` emitted. `mean_pairs` is the mean of that number at given
    probabilities and efficiencies, so its spread lacks the counting noise of the unseen pairs.
    All priors are flat, and the singles are taken to hold no stray light. The efficiencies are
    well determined only if the outcomes are correlated.
    """
    require_singles(data)
    if data.settings != 1 or any(abs(arm[..., 0, 1]).max() > 1e-9 for arm in data.effects):
        raise InputError("Give the counts of one setting, and label its basis ZZ whichever it was.")
    rng = np.random.default_rng(seed)
    with one_blas_thread():
        model = poisson_model(data, apparatus=False, lost=LostQubits(stray_light=False))
        chart, start = _diagonal_chart(data.counts[0] + 1)
        density = Density(chart, model, Prior())
        rounds = nuts.sample(density, find_mode(density, np.r_[start, model.start]), 4, 1000, rng)
        chains, _, convergence = until_converged(rounds, lambda _: {})
        states, nuisance = chains.flat()
        expected, values = predict(model, states, nuisance)
    if not convergence.converged:
        raise InputError(convergence.warning("One basis does not determine the efficiencies."))
    probabilities = np.einsum("nii->ni", states).real
    paths = np.transpose(list(model.parameters(values).values()))
    missed = (1 - paths[:, :2, None]) * (1 - paths[:, None, 2:])
    seen = 1 - (missed.reshape(-1, 4) * probabilities).sum(axis=1)
    background = model.arrays.counts.outcomes[:, BACKGROUND]
    counted = np.rint((1 - background / expected.clip(LEAST_EXPECTED)) @ model.counts)
    unseen = rng.negative_binomial(counted + 1, seen)
    drawn: list[Real] = [*probabilities.T, *paths.T, counted + unseen, (counted + 1) / seen - 1]
    names = ["p00", "p01", "p10", "p11", "a0", "a1", "b0", "b1", "pairs", "mean_pairs"]
    return {name: posterior_metric(draws) for name, draws in zip(names, drawn, strict=True)}


def _diagonal_chart(weights: Real) -> tuple[Chart, Real]:
    """A chart of the diagonal states, uniform in their probabilities, and a start at `weights`."""
    size = len(weights)
    places = 2 * np.arange(1, size) * (size + 1)
    pivots = np.outer(weights[1:] / weights[0], [1.0, 0.0])
    return Chart(with_adjoint(np.eye(size)), places, pivots, float(size)), np.ones(size - 1) / 2


@dataclass(frozen=True, eq=False)
class LostQubitMaximum:
    """The state, shape (4, 4), and the path efficiencies by name."""

    rho: Complex
    efficiencies: dict[str, float]


def lost_qubit_maximum(data: DataSet, *, efficiencies: Efficiencies = "shared") -> LostQubitMaximum:
    """The peak of the lost-qubit likelihood, with the optics as stated and no stray light."""
    with one_blas_thread():
        require_singles(data)
        model = poisson_model(data, apparatus=False, lost=LostQubits(efficiencies, False))
        located = locate(model, maximum_likelihood(data).rho)
        density = located.density
        x = maximise_tempered(density, located.mode, 1e-4).centre[None]
        _, values = predict(located.model, density.states(x), density.nuisance(x))
    found = located.model.parameters(values)
    return LostQubitMaximum(density.states(x)[0], {name: float(v[0]) for name, v in found.items()})
