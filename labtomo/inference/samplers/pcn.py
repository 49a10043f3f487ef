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
from labtomo.inference.posterior.likelihood import PoissonArrays, log_likelihood, scratch_size
from labtomo.inference.posterior.priors import Prior
from labtomo.inference.posterior.pseudo import Pseudo, log_pseudo_likelihood
from labtomo.inference.posterior.whitening import Whitening
from labtomo.inference.samplers.convergence import Chains
from labtomo.options.methods import PriorName
from labtomo.physics.arrays import Complex, Real

_NAMES = get_args(PriorName)
_BURES, _ALPHA, _LUM = map(_NAMES.index, ("bures", "alpha", "lum"))

_RHO, _FACTOR, _WORK, _PRODUCT, _MATRICES = range(5)  # places in `matrices`, and their number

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
        u: The nuisance parameters' coordinates, and `root` a root of their covariance.
        sizes: The size of a step in `z` and of one in `u`.
        accepted: How many steps of each kind were accepted.
    """

    prior: int
    alpha: float
    z: Real
    u: Real
    root: Real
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
    """Write the state (for alpha, their Eq. 5); return the log prior of its weights (Eq. 6)."""
    size, density = matrices.shape[1], 0.0
    factor = matrices[_FACTOR]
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
                matrices[_WORK, i, k] = complex(z[place], z[place + 1])
        _orthonormalise(matrices[_WORK])
        for i in range(size):
            matrices[_WORK, i, i] += 1
        multiply(matrices[_WORK], factor, matrices[_PRODUCT])
        factor = matrices[_PRODUCT]
    square(factor, matrices[_WORK], matrices[_RHO])
    return density


@compiled
def walk(
    walker: Walker,
    arrays: PoissonArrays | None,
    pseudo: Pseudo | None,
    thinning: int,
    rng: np.random.Generator,
    states: Complex,
    nuisance: Real,
) -> None:
    """Fill `states` and `nuisance` with every `thinning`-th step of their Algorithm 1."""
    prior, alpha, z, u, root, sizes, accepted = walker
    size = states.shape[1]
    matrices = np.zeros((_MATRICES, size, size), np.complex128)
    parts = matrices.reshape((_MATRICES, size * size)).view(np.float64)
    rho, spare, nothing = parts[_RHO], parts[_PRODUCT], np.empty(0)
    new_z, new_u, grad_u = np.empty(len(z)), np.empty(len(u)), np.empty(len(u))
    normals = len(z) - size if prior == _ALPHA else len(z)
    if arrays is not None:
        scratch = np.empty(scratch_size(arrays))
    # The first step has no length, and finds the density at the start.
    log_density, started = -np.inf, 0.0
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
                    increment = length * rng.standard_normal()
                    for n in range(k, len(u)):
                        new_u[n] += root[n, k] * increment
            else:
                shrink = sqrt(1 - length**2)
                for n in range(len(z)):
                    kept = shrink * z[n] if n < normals else z[n]
                    new_z[n] = kept + length * rng.standard_normal()
            new = _generate(prior, alpha, new_z, matrices)
            if arrays is not None:
                new += log_likelihood(arrays, rho, new_u, 1.0, scratch, nothing, grad_u)
            if pseudo is not None:
                new += log_pseudo_likelihood(pseudo, rho, spare)
            if new >= log_density or log(rng.random()) < new - log_density:
                log_density = new
                accepted[kind] += started
                for n in range(len(z)):
                    z[n] = new_z[n]
                for n in range(len(u)):
                    u[n] = new_u[n]
            started = 1.0
        _generate(prior, alpha, z, matrices)
        for i in range(size):
            for k in range(size):
                states[draw, i, k] = matrices[_RHO, i, k]
        for n in range(len(u)):
            nuisance[draw, n] = u[n]


def start_walker(
    prior: Prior, rho: Complex, u: Real, root: Real, rng: np.random.Generator
) -> Walker:
    """A walker at the state `rho`, with the numbers that the state leaves open drawn at random."""
    size = len(rho)
    first, second = np.linalg.qr(rng.normal(size=(2, size, size, 2)) @ [1, 1j])[0]
    upper = np.linalg.cholesky(rho[::-1, ::-1] + 1e-14 * np.eye(size))[::-1, ::-1]
    factor, rest = upper @ first * size * sqrt(2), np.zeros(0)
    if prior.name == "lum":
        real, imaginary = erfinv(0.9 * np.array([upper.real, upper.imag]) / abs(upper).max())
        factor = sqrt(2) * (real + 1j * imaginary)
    elif prior.name == "alpha":
        lengths = np.linalg.norm(factor, axis=0)
        factor = factor / lengths * sqrt(2 * size)
        rest = np.log(lengths**2 * prior.alpha / size / 2)
    elif prior.name == "bures":
        # Half the angles of a random unitary keep 1 + U well away from singular.
        phases, vectors = np.linalg.eig(second)
        unitary = (vectors * np.sqrt(phases)) @ np.linalg.inv(vectors)
        factor = np.linalg.solve(np.eye(size) + unitary, factor) * sqrt(3)
        rest = np.ascontiguousarray(unitary * sqrt(2 * size)).view(float).ravel()
    z = np.r_[np.ascontiguousarray(factor.T).view(float).ravel(), rest]
    sizes = np.array([0.03, 1 / sqrt(len(u) + 1)])
    return Walker(_NAMES.index(prior.name), float(prior.alpha), z, u, root, sizes, np.zeros(2))


def sample(
    density: Density, whitening: Whitening, chains: int, draws: int, rng: np.random.Generator
) -> Iterator[Chains]:
    """Ever longer chains, thinned to the same number of draws. Steps adapt between rounds."""
    likelihood = density.likelihood
    arrays = likelihood.arrays if isinstance(likelihood, PoissonModel) else None
    pseudo = likelihood if isinstance(likelihood, Pseudo) else None
    size, root = density.chart.frame.shape[1], _conditional_root(density, whitening)
    starts = whitening.to_x(rng.normal(size=(chains, len(whitening.centre))) / 2)
    walkers = [
        start_walker(density.prior, density.states(x), density.nuisance(x).copy(), root, rng)
        for x in starts
    ]
    streams = rng.spawn(chains)

    def advance(chain: int, count: int, thinning: int) -> tuple[Complex, Real]:
        states, nuisance = np.empty((count, size, size), complex), np.empty((count, len(root)))
        walk(walkers[chain], arrays, pseudo, thinning, streams[chain], states, nuisance)
        return states, nuisance

    def run(chain: int, count: int, thinning: int) -> tuple[Complex, Real]:
        walker = walkers[chain]
        for _ in range(_ADAPTATIONS):
            walker.accepted[:] = 0
            advance(chain, 1, _ADAPTATION_STEPS)
            rates = walker.accepted / _ADAPTATION_STEPS * (2 if len(root) else 1)
            change = (rates > _ACCEPTANCE[1]) * 1.0 - (rates < _ACCEPTANCE[0])
            walker.sizes[:] = np.minimum(walker.sizes * 1.2**change, [1.0, 10.0])
        return advance(chain, count, thinning)

    states = np.empty((chains, 0, size, size), complex)
    nuisance = np.empty((chains, 0, len(root)))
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


def _conditional_root(density: Density, whitening: Whitening) -> Real:
    """The Cholesky factor of the nuisance coordinates' covariance at a fixed state."""
    places = density.nuisance(np.arange(len(whitening.centre), dtype=float)).astype(int)
    if not len(places):
        return np.zeros((0, 0))
    steps = whitening.to_z(whitening.centre + np.eye(len(whitening.centre))[places])
    return np.ascontiguousarray(np.linalg.cholesky(np.linalg.inv(steps @ steps.T)))
