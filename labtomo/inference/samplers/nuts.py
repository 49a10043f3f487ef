"""The No-U-Turn sampler, run by nutpie on the whitened posterior."""

from collections.abc import Callable, Iterator
from ctypes import pythonapi
from os import cpu_count
from threading import get_ident
from time import monotonic, sleep

import numpy as np
from arro3.core import list_flatten

from labtomo._lazy import deferring
from labtomo.activity import activity
from labtomo.inference.posterior.density import Density
from labtomo.inference.posterior.whitening import Whitening
from labtomo.inference.samplers.convergence import Chains
from labtomo.inference.samplers.stretch import Stretch
from labtomo.physics.arrays import Real

# nutpie needs these only to convert a trace, and they take longer to import than it takes to draw.
with deferring("nutpie", ["arviz", "pandas", "pyarrow", "xarray"], ["InferenceData", "DataTree"]):
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

#: Each round's tuning draws, the acceptance to aim for, and its length in units of `draws`. Most
#: chains that fall short do so narrowly, so the second round is brief.
_ROUNDS = ((70, 0.8, 1.0), (40, 0.8, 0.4), (100, 0.9, 1.0), (150, 0.95, 2.0))
_PILOT = 80
_DEEPEST_TREE = 9
# With fewer coordinates, threads spend longer waiting for the interpreter than they save.
_FEWEST_FOR_THREADS = 200


def sample(
    density: Density, whitening: Whitening, chains: int, draws: int, rng: np.random.Generator
) -> Iterator[Chains]:
    """Ever longer chains. A pilot run, and then each round, preconditions the next."""
    size = len(whitening.centre)
    stretch = Stretch(density, whitening.centre)
    visited, _ = _run(stretch, whitening, np.zeros((1, size)), chains, _PILOT, *_ROUNDS[0][:2], rng)
    kept, divergences = np.zeros((chains, 0, size)), 0
    for tune, acceptance, share in _ROUNDS:
        if share < 1 and not kept.size:  # A brief round cannot replace chains that diverged.
            continue
        whitening = whitening.matched_to(visited.reshape(-1, size))
        starts = whitening.to_z(visited.reshape(-1, size))
        length = round(share * draws)
        y, divergent = _run(stretch, whitening, starts, chains, length, tune, acceptance, rng)
        visited = kept = np.concatenate([kept, y], axis=1)
        divergences += divergent
        x = stretch.to_x(kept)
        result = Chains(density.states(x), density.nuisance(x), divergences)
        yield result
        if result.diverged:
            kept, divergences = kept[:, :0], 0


class _Holders:
    """Keeps each of nutpie's threads known to Python while it runs a chain.

    Otherwise each call from such a thread builds and destroys a thread state, which takes longer
    than the gradient does. Only the thread itself can let go, so it does that as it records a draw:
    its chain's last, or the first after `let_go`.
    """

    def __init__(self) -> None:
        self.states: dict[int, int] = {}
        self.is_stopping = False
        self._activity = activity()

    def let_go(self) -> None:
        """Wait for each chain's next draw; but not for long, since a chain may have failed."""
        self.is_stopping, deadline = True, monotonic() + 2
        while self.states and monotonic() < deadline:
            sleep(0.001)

    def recorder(self, draws: int) -> Callable[[Real], dict[str, Real]]:
        """What nutpie calls with each of one chain's `draws`, those of the tuning included."""
        left = draws

        def record(z: Real) -> dict[str, Real]:
            nonlocal left
            left -= 1
            self._activity.done += 1
            if get_ident() not in self.states:
                self.states[get_ident()] = pythonapi.PyGILState_Ensure()
            if left <= 0 or self.is_stopping:
                pythonapi.PyGILState_Release(self.states.pop(get_ident()))
            return {"z": z}

        return record


def _run(
    stretch: Stretch,
    whitening: Whitening,
    starts: Real,
    chains: int,
    draws: int,
    tune: int,
    acceptance: float,
    rng: np.random.Generator,
) -> tuple[Real, int]:
    size, holders = len(whitening.centre), _Holders()
    step = "Tuning the sampler" if len(starts) == 1 else "Sampling the posterior"
    activity().begin(step, chains * (tune + draws))

    def start(seed: int) -> Real:
        own = np.random.default_rng(seed)
        point = np.asarray(own.choice(starts))
        return point + own.normal(size=size) / 2 if len(starts) == 1 else point

    model = from_pyfunc(
        size,
        lambda: stretch.whitened(whitening),
        lambda *_: holders.recorder(tune + draws),
        [np.dtype(float)],
        [(size,)],
        ["z"],
        make_initial_point_fn=start,
    )
    running = nutpie.sample(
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
        return_raw_trace=True,
        # A blocking call would swallow Ctrl+C and return the draws so far.
        blocking=False,
    )
    try:
        trace = running.wait()
    except BaseException:
        try:
            holders.let_go()
        finally:
            running.cancel()
        raise
    points, statistics = trace.get_arrow_trace()
    divergent = sum(int(chain.column("diverging").to_numpy()[tune:].sum()) for chain in statistics)
    z = np.array([list_flatten(chain.column("z")).to_numpy() for chain in points])
    return whitening.to_x(np.ascontiguousarray(z.reshape(chains, -1, size)[:, tune:])), divergent
