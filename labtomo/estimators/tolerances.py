"""What the bench's tolerances would add to the error bars of a method that ignores them."""

from dataclasses import replace

import numpy as np

from labtomo.data.apparatus import Analyser
from labtomo.data.dataset import DataSet
from labtomo.estimators.causes import with_analysers
from labtomo.estimators.likelihood import Likelihood, maximum_likelihood
from labtomo.estimators.result import Target
from labtomo.estimators.summary import state_figures

_BENCHES = 24


def apparatus_spread(data: DataSet, target: Target | None) -> dict[str, float]:
    """The r.m.s. error of each metric on benches drawn from the tolerances, to about 15 %.

    Empty if the data state no tolerance.
    """
    analysers = data.analysers or ()
    if not any(map(_is_uncertain, analysers)):
        return {}
    model, rng = Likelihood(data), np.random.default_rng(0)
    optimum = maximum_likelihood(data)
    states = [optimum.rho]
    for _ in range(_BENCHES):
        bench = with_analysers(data, {n: _drawn(arm, rng) for n, arm in enumerate(analysers)})
        counts = Likelihood(bench).expected(optimum.rho, optimum.expected)
        states.append(model.maximise(counts, tolerance=1e-2).rho)
    return {
        name: float(np.sqrt(np.mean((values[1:] - values[0]) ** 2)))
        for name, values in state_figures(np.array(states), data.dims, target).items()
    }


def _is_uncertain(arm: Analyser) -> bool:
    plates = any(r.angle_sd or r.retardance_sd for r in arm.retarders)
    return bool(plates or arm.splitter_sd or arm.efficiency_sd.any())


def _drawn(arm: Analyser, rng: np.random.Generator) -> Analyser:
    retarders = tuple(
        replace(
            r,
            angle=r.angle + rng.normal(0, r.angle_sd),
            retardance=r.retardance + rng.normal(0, r.retardance_sd),
        )
        for r in arm.retarders
    )
    return replace(
        arm,
        retarders=retarders,
        splitter=np.abs(rng.normal(arm.splitter, arm.splitter_sd)),
        efficiency=np.abs(rng.normal(arm.efficiency, arm.efficiency_sd)),
    )
