"""Neal's slice sampler, as Williams and Lougovski use it: one coordinate after another."""

from collections.abc import Iterator

import numpy as np

from labtomo.inference.posterior.density import Density, LogDensity
from labtomo.inference.posterior.whitening import Whitening
from labtomo.inference.samplers.convergence import Chains
from labtomo.physics.arrays import Real

_ROUNDS = 4
_BURN_IN = 50
_WIDTH = 3.0
_MOST_WIDTHS = 30


def sample(
    density: Density, whitening: Whitening, chains: int, draws: int, rng: np.random.Generator
) -> Iterator[Chains]:
    """Ever longer chains, which move along the whitened coordinates."""
    size = len(whitening.centre)
    here = whitening.to_x(rng.normal(size=(chains, size)) / 2)
    kept, skipped = np.zeros((chains, 0, size)), _BURN_IN
    for _ in range(_ROUNDS):
        evaluate = density.whitened(whitening)
        sweeps = skipped + max(draws, kept.shape[1])
        new = whitening.to_x(
            np.array([_chain(evaluate, z, sweeps, rng) for z in whitening.to_z(here)])
        )
        kept, here, skipped = np.concatenate([kept, new[:, skipped:]], axis=1), new[:, -1], 0
        yield Chains(density.states(kept), density.nuisance(kept))
        whitening = whitening.matched_to(kept.reshape(-1, size))


def _chain(density: LogDensity, x: Real, sweeps: int, rng: np.random.Generator) -> Real:
    visited = np.empty((sweeps, len(x)))
    log_density = density(x)[0]
    for sweep in range(sweeps):
        for direction in np.eye(len(x)):
            x, log_density = _step(density, x, direction, log_density - rng.exponential(), rng)
        visited[sweep] = x
    return visited


def _step(
    density: LogDensity, x: Real, direction: Real, level: float, rng: np.random.Generator
) -> tuple[Real, float]:
    """A uniform point of the line through `x` where the density is above `level`."""
    low = -_WIDTH * rng.random()
    high = low + _WIDTH
    down = int(_MOST_WIDTHS * rng.random())
    up = _MOST_WIDTHS - 1 - down
    while down and density(x + low * direction)[0] > level:
        low, down = low - _WIDTH, down - 1
    while up and density(x + high * direction)[0] > level:
        high, up = high + _WIDTH, up - 1
    while True:
        offset = low + (high - low) * rng.random()
        candidate = x + offset * direction
        log_density = density(candidate)[0]
        if log_density >= level:
            return candidate, log_density
        low, high = (offset, high) if offset < 0 else (low, offset)
