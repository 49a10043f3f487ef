"""The answer to counts that darks and accidentals explain by themselves."""

from dataclasses import replace

import numpy as np

from labtomo.data.dataset import DataSet
from labtomo.inference.bootstrap import metric_range, state_metrics
from labtomo.inference.goodness import fit_test
from labtomo.inference.result import Estimate, Target
from labtomo.physics.coordinates import maximally_mixed
from labtomo.physics.states import projector

_ADVICE = (
    "Check that the source is on, the dark rates, and the detectors' delays, which "
    "`labtomo calibrate` measures."
)
_DRAWS = 200


def stands_out(data: DataSet, deviations: float) -> bool:
    """Whether the counts exceed the background by so many of its standard deviations."""
    background = data.background.sum()
    return bool(data.counts.sum() > background + deviations * np.sqrt(background))


def weak_signal_warnings(data: DataSet) -> list[str]:
    """One sentence if the counts are only a little above the background, or else none."""
    if stands_out(data, 6):
        return []
    return [f"The counts hardly exceed the background, so they may all be noise. {_ADVICE}"]


def ignorance(data: DataSet, method: str, target: Target | None, seed: int) -> Estimate:
    """The maximally mixed state, with random pure states as draws and every interval wide open."""
    d = data.dimension
    kets = np.random.default_rng(seed).normal(size=(_DRAWS, d, 2)) @ np.array([1, 1j])
    rho, draws = maximally_mixed(d), projector(kets / np.linalg.norm(kets, axis=1, keepdims=True))
    metrics = {}
    for name, metric in state_metrics(rho, draws, data.dims, target).items():
        low, high = metric_range(name, data.dims)
        metrics[name] = replace(metric, std=(high - low) / 2, interval=(low, high), draws=None)
    warning = (
        f"No signal, so this is not a measured state: the {data.counts.sum():,.0f} counts are what "
        f"darks and accidentals alone would give ({data.background.sum():,.0f}). {_ADVICE}"
    )
    test = fit_test(data.counts, data.background, data.counts.size)
    return Estimate(
        method, rho, metrics, test, data, draws, target, {}, {"no_signal": True}, (warning,)
    )
