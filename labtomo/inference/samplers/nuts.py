"""The No-U-Turn sampler, run by nutpie on the whitened posterior."""

from collections.abc import Iterator
from ctypes import pythonapi
from os import cpu_count
from threading import get_ident

import numpy as np

from labtomo.inference.posterior.density import Density
from labtomo.inference.posterior.whitening import Whitening
from labtomo.inference.samplers.convergence import Chains, quiet_import
from labtomo.physics.arrays import Real

#: The tuning draws and the acceptance to aim for, in each round.
_ROUNDS = ((70, 0.8), (100, 0.9), (150, 0.95))
_PILOT = 80
_DEEPEST_TREE = 9
# With fewer coordinates, threads spend longer waiting for the interpreter than they save.
_FEWEST_FOR_THREADS = 200


def sample(
    density: Density, whitening: Whitening, chains: int, draws: int, rng: np.random.Generator
) -> Iterator[Chains]:
    """Ever longer chains. A pilot run, and then each round, preconditions the next."""
    size = len(whitening.centre)
    visited, _ = _run(density, whitening, np.zeros((1, size)), chains, _PILOT, *_ROUNDS[0], rng)
    kept, divergences = np.zeros((chains, 0, size)), 0
    for tune, acceptance in _ROUNDS:
        whitening = whitening.matched_to(visited.reshape(-1, size))
        starts = whitening.to_z(visited.reshape(-1, size))
        length = max(draws, kept.shape[1])
        x, divergent = _run(density, whitening, starts, chains, length, tune, acceptance, rng)
        visited = kept = np.concatenate([kept, x], axis=1)
        divergences += divergent
        result = Chains(density.states(kept), density.nuisance(kept), divergences)
        yield result
        if result.diverged:
            kept, divergences, draws = kept[:, :0], 0, kept.shape[1]


class _Recorder:
    """Passes on each draw of one chain, and keeps the chain's thread known to Python meanwhile.

    Otherwise each call from nutpie's thread builds and destroys a thread state, which takes
    longer than the gradient does.
    """

    def __init__(self, draws: int) -> None:
        self._left = draws
        self._held: tuple[int, int] | None = None

    def __call__(self, z: Real) -> dict[str, Real]:
        if self._held is None:
            self._held = get_ident(), pythonapi.PyGILState_Ensure()
        self._left -= 1
        if not self._left and self._held[0] == get_ident():
            pythonapi.PyGILState_Release(self._held[1])
        return {"z": z}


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
    size, evaluate = len(whitening.centre), density.whitened(whitening)

    def start(seed: int) -> Real:
        own = np.random.default_rng(seed)
        return np.asarray(own.choice(starts) + own.normal(size=size) * (len(starts) == 1) / 2)

    model = quiet_import("nutpie.compiled_pyfunc").from_pyfunc(
        size,
        lambda: evaluate,
        lambda *_: _Recorder(tune + draws),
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
