"""The No-U-Turn sampler, run by nutpie on the whitened posterior."""

from collections.abc import Iterator
from functools import partial
from os import cpu_count

import numpy as np

from labtomo.estimators.bayes.convergence import Chains, quiet_import
from labtomo.estimators.bayes.density import Density
from labtomo.estimators.bayes.mode import Whitening
from labtomo.physics.arrays import Real

#: The tuning draws and the acceptance to aim for, in each round.
_ROUNDS = ((120, 0.8), (120, 0.9), (200, 0.95), (300, 0.98))
_DEEPEST_TREE = 9
# With fewer coordinates, threads spend longer waiting for the interpreter than they save.
_FEWEST_FOR_THREADS = 200


def sample(
    density: Density, whitening: Whitening, chains: int, draws: int, rng: np.random.Generator
) -> Iterator[Chains]:
    """Ever longer chains. Each round learns its preconditioning from the one before."""
    kept = np.zeros((chains, 0, len(whitening.centre)))
    divergences = 0
    starts = np.zeros((1, len(whitening.centre)))
    for tune, acceptance in _ROUNDS:
        length = max(draws, kept.shape[1])
        x, divergent = _run(density, whitening, starts, chains, length, tune, acceptance, rng)
        kept, divergences = np.concatenate([kept, x], axis=1), divergences + divergent
        result = Chains(density.states(kept), density.unknowns(kept), divergences)
        yield result
        visited = kept.reshape(-1, kept.shape[-1])
        whitening = whitening.matched_to(visited)
        starts = whitening.to_z(visited)
        if result.diverged:
            kept, divergences, draws = kept[:, :0], 0, kept.shape[1]


def _run(
    density: Density,
    whitening: Whitening,
    starts: Real,
    chains: int,
    draws: int,
    tune: int,
    acceptance: float,
    rng: np.random.Generator,
) -> tuple[Real, int]:
    size = len(whitening.centre)

    def start(seed: int) -> Real:
        own = np.random.default_rng(seed)
        return np.asarray(own.choice(starts) + own.normal(size=size) * (len(starts) == 1) / 2)

    model = quiet_import("nutpie.compiled_pyfunc").from_pyfunc(
        size,
        lambda: partial(whitening.evaluate, density),
        lambda *_: lambda z: {"z": z},
        [np.dtype(float)],
        [(size,)],
        ["z"],
        make_initial_point_fn=start,
    )
    running = quiet_import("nutpie").sample(
        model,
        draws=draws,
        tune=tune,
        chains=chains,
        cores=min(chains, cpu_count() or 1) if size >= _FEWEST_FOR_THREADS else 1,
        seed=int(rng.integers(2**63)),
        target_accept=acceptance,
        maxdepth=_DEEPEST_TREE,
        save_warmup=False,
        progress_bar=False,
        # A blocking call would swallow Ctrl+C and return the draws so far.
        blocking=False,
    )
    try:
        trace = running.wait()
    except BaseException:
        running.cancel()
        raise
    divergent = int(trace["sample_stats"]["diverging"].values.sum())
    return whitening.to_x(trace["posterior"]["z"].values), divergent
