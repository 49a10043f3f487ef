"""The preconditioned Crank-Nicolson sampler of Lukens et al.

Every prior is a function of standard normal numbers, whose distribution the proposal preserves.
The weights of the alpha family and the likelihood's nuisance parameters take random-walk steps.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from math import erf, exp, log, sqrt
from os import cpu_count
from typing import NamedTuple, get_args

import numpy as np
from scipy.special import erfinv

from labtomo._jit import compiled
from labtomo.inference.posterior.chart import multiply, square
from labtomo.inference.posterior.density import Density
from labtomo.inference.posterior.layout import PoissonModel
from labtomo.inference.posterior.likelihood import Measurement, log_likelihood, scratch_size
from labtomo.inference.posterior.priors import Prior, PriorName
from labtomo.inference.posterior.pseudo import Pseudo, log_pseudo_likelihood
from labtomo.inference.posterior.whitening import Whitening
from labtomo.inference.samplers.convergence import Chains
from labtomo.physics.arrays import Complex, Real

_NAMES = get_args(PriorName)
_BURES, _ALPHA, _LUM = map(_NAMES.index, ("bures", "alpha", "lum"))

_ACCEPTANCE = 0.1, 0.3
_ADAPTATIONS, _ADAPTATION_STEPS = 40, 200
_FIRST_THINNING = 32
# The thinning grows no further than this over d**2, which bounds the time for any dimension.
_MOST_WORK = 2**16


class Walker(NamedTuple):
    """One chain's position, which `walk` changes in place.

    Attributes:
        prior: The prior's place in `PriorName`, and `alpha` its parameter.
        z: The normal numbers, then the logarithms of the alpha family's weights.
        u: The nuisance parameters' coordinates, and `spread` the shape of their steps.
        sizes: The size of a step in `z` and of one in `u`.
        accepted: How many steps of each kind were accepted.
    """

    prior: int
    alpha: float
    z: Real
    u: Real
    spread: Real
    sizes: Real
    accepted: Real


@compiled
def _orthonormalise(matrix: Complex) -> None:
    """Gram-Schmidt on the rows, which makes a Gaussian matrix a uniform unitary."""
    size = len(matrix)
    for i in range(size):
        for earlier in range(i + 1):
            overlap = 0j
            for k in range(size):
                overlap += matrix[earlier, k].conjugate() * matrix[i, k]
            for k in range(size):
                if earlier < i:
                    matrix[i, k] -= overlap * matrix[earlier, k]
                else:
                    matrix[i, k] *= 1 / sqrt(overlap.real)


@compiled
def _generate(prior: int, alpha: float, z: Real, matrices: Complex) -> float:
    """Write the state to `matrices[0]`; return the log prior of the alpha family's weights."""
    size, density = matrices.shape[1], 0.0
    factor = matrices[1]
    for k in range(size):
        first, scale = 2 * size * k, 1.0
        if prior == _ALPHA:
            log_weight, length = z[2 * size * size + k], 0.0
            weight = exp(log_weight)
            density += alpha * log_weight - weight
            for place in range(first, first + 2 * size):
                length += z[place] ** 2
            scale = sqrt(weight / length)
        for i in range(size):
            real, imaginary = z[first + 2 * i], z[first + 2 * i + 1]
            if prior == _LUM:
                real = erf(real / sqrt(2)) if i <= k else 0.0
                imaginary = erf(imaginary / sqrt(2)) if i < k else 0.0
            factor[i, k] = complex(scale * real, scale * imaginary)
    if prior == _BURES:
        for i in range(size):
            for k in range(size):
                place = 2 * size * (size + i) + 2 * k
                matrices[2, i, k] = complex(z[place], z[place + 1])
        _orthonormalise(matrices[2])
        for i in range(size):
            matrices[2, i, i] += 1
        multiply(matrices[2], factor, matrices[3])
        factor = matrices[3]
    square(factor, matrices[2], matrices[0])
    return density


@compiled
def walk(
    walker: Walker,
    measurement: Measurement | None,
    pseudo: Pseudo | None,
    thinning: int,
    rng: np.random.Generator,
    states: Complex,
    nuisance: Real,
) -> None:
    """Fill `states` and `nuisance` with every `thinning`-th step, under either likelihood."""
    prior, alpha, z, u, spread, sizes, accepted = walker
    size = states.shape[1]
    matrices = np.zeros((4, size, size), np.complex128)
    parts = matrices.reshape((4, size * size)).view(np.float64)
    rho, spare, nothing = parts[0], parts[3], np.empty(0)
    new_z, new_u, by_u = np.empty(len(z)), np.empty(len(u)), np.empty(len(u))
    normals = len(z) - size if prior == _ALPHA else len(z)
    if measurement is not None:
        scratch = np.empty(scratch_size(measurement))
    # The first step has no length, and finds the height at the start.
    height, started = -np.inf, 0.0
    for draw in range(len(states)):
        for step in range(thinning):
            kind = step % 2 if len(u) else 0
            length = sizes[kind] * started
            for n in range(len(u)):
                new_u[n] = u[n]
            if kind:
                for n in range(len(z)):
                    new_z[n] = z[n]
                for k in range(len(u)):
                    push = length * rng.standard_normal()
                    for n in range(k, len(u)):
                        new_u[n] += spread[n, k] * push
            else:
                shrink = sqrt(1 - length**2)
                for n in range(len(z)):
                    kept = shrink * z[n] if n < normals else z[n]
                    new_z[n] = kept + length * rng.standard_normal()
            new = _generate(prior, alpha, new_z, matrices)
            if measurement is not None:
                new += log_likelihood(measurement, rho, new_u, 1.0, scratch, nothing, by_u)
            if pseudo is not None:
                new += log_pseudo_likelihood(pseudo, rho, spare)
            if new >= height or log(rng.random()) < new - height:
                height = new
                accepted[kind] += started
                for n in range(len(z)):
                    z[n] = new_z[n]
                for n in range(len(u)):
                    u[n] = new_u[n]
            started = 1.0
        _generate(prior, alpha, z, matrices)
        for i in range(size):
            for k in range(size):
                states[draw, i, k] = matrices[0, i, k]
        for n in range(len(u)):
            nuisance[draw, n] = u[n]


def start_walker(
    prior: Prior, rho: Complex, u: Real, spread: Real, rng: np.random.Generator
) -> Walker:
    """A walker at the state `rho`, with the numbers that the state leaves open drawn at random."""
    size = len(rho)
    first, second = np.linalg.qr(rng.normal(size=(2, size, size, 2)) @ [1, 1j])[0]
    root = np.linalg.cholesky(rho[::-1, ::-1] + 1e-14 * np.eye(size))[::-1, ::-1]
    factor, rest = root @ first * size * sqrt(2), np.zeros(0)
    if prior.name == "lum":
        parts = erfinv(0.9 * root.real / abs(root).max()), erfinv(0.9 * root.imag / abs(root).max())
        factor = sqrt(2) * (parts[0] + 1j * parts[1])
    elif prior.name == "alpha":
        lengths = np.linalg.norm(factor, axis=0)
        factor, rest = (
            factor / lengths * sqrt(2 * size),
            np.log(lengths**2 * prior.alpha / size / 2),
        )
    elif prior.name == "bures":
        # Half the angles of a random unitary keep 1 + U well away from singular.
        phases, vectors = np.linalg.eig(second)
        unitary = (vectors * np.sqrt(phases)) @ np.linalg.inv(vectors)
        factor = np.linalg.solve(np.eye(size) + unitary, factor) * sqrt(3)
        rest = np.ascontiguousarray(unitary * sqrt(2 * size)).view(float).ravel()
    z = np.r_[np.ascontiguousarray(factor.T).view(float).ravel(), rest]
    sizes = np.array([0.03, 1 / sqrt(len(u) + 1)])
    return Walker(_NAMES.index(prior.name), float(prior.alpha), z, u, spread, sizes, np.zeros(2))


def sample(
    density: Density, whitening: Whitening, chains: int, draws: int, rng: np.random.Generator
) -> Iterator[Chains]:
    """Ever longer chains, thinned to the same number of draws. Steps adapt between rounds."""
    likelihood = density.likelihood
    measurement = likelihood.measurement if isinstance(likelihood, PoissonModel) else None
    pseudo = likelihood if isinstance(likelihood, Pseudo) else None
    size, spread = density.chart.frame.shape[1], _conditional_spread(density, whitening)
    starts = whitening.to_x(rng.normal(size=(chains, len(whitening.centre))) / 2)
    walkers = [
        start_walker(density.prior, density.states(x), density.nuisance(x).copy(), spread, rng)
        for x in starts
    ]
    streams = rng.spawn(chains)

    def advance(chain: int, count: int, thinning: int) -> tuple[Complex, Real]:
        states, nuisance = np.empty((count, size, size), complex), np.empty((count, len(spread)))
        walk(walkers[chain], measurement, pseudo, thinning, streams[chain], states, nuisance)
        return states, nuisance

    def run(chain: int, count: int, thinning: int) -> tuple[Complex, Real]:
        walker = walkers[chain]
        for _ in range(_ADAPTATIONS):
            walker.accepted[:] = 0
            advance(chain, 1, _ADAPTATION_STEPS)
            rates = walker.accepted / _ADAPTATION_STEPS * (2 if len(spread) else 1)
            change = (rates > _ACCEPTANCE[1]) * 1.0 - (rates < _ACCEPTANCE[0])
            walker.sizes[:] = np.minimum(walker.sizes * 1.2**change, [1.0, 10.0])
        return advance(chain, count, thinning)

    states, nuisance = (
        np.empty((chains, 0, size, size), complex),
        np.empty((chains, 0, len(spread))),
    )
    thinning = _FIRST_THINNING
    while thinning <= max(_FIRST_THINNING, _MOST_WORK // size**2):
        # Every second draw is kept, and the first third of them is given up as burn-in.
        older = slice(states.shape[1] // 3, None, 2)
        task = partial(run, count=draws - states[:, older].shape[1], thinning=thinning)
        with ThreadPoolExecutor(min(chains, cpu_count() or 1)) as pool:
            new_states, new_nuisance = zip(*pool.map(task, range(chains)), strict=True)
        states = np.concatenate([states[:, older], np.array(new_states)], axis=1)
        nuisance = np.concatenate([nuisance[:, older], np.array(new_nuisance)], axis=1)
        yield Chains(states, nuisance)
        thinning *= 2


def _conditional_spread(density: Density, whitening: Whitening) -> Real:
    """The Cholesky factor of the nuisance coordinates' covariance at a fixed state."""
    places = density.nuisance(np.arange(len(whitening.centre), dtype=float)).astype(int)
    if not len(places):
        return np.zeros((0, 0))
    steps = whitening.to_z(whitening.centre + np.eye(len(whitening.centre))[places])
    return np.ascontiguousarray(np.linalg.cholesky(np.linalg.inv(steps @ steps.T)))
