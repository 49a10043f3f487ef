"""The answer to counts that darks and accidentals explain by themselves."""

import numpy as np

from labtomo.data.dataset import DataSet
from labtomo.inference.experiments import KINDS
from labtomo.inference.experiments.kind import Tomography
from labtomo.inference.goodness import fit_test
from labtomo.inference.metrics import metric_range
from labtomo.inference.problem import Problem, Reconstruction
from labtomo.inference.result import Estimate, Metric, Target
from labtomo.inference.uncertainty import Case, error_bars
from labtomo.model.stand_in import StandIn
from labtomo.physics.coordinates import maximally_mixed
from labtomo.physics.states import projector

_ADVICE = (
    "Check that the source is on, the dark rates, and the detectors' delays, which "
    "`labtomo calibrate` measures."
)
_DRAWS = 200
_FEWEST_EACH = 3


def stands_out(data: DataSet, deviations: float = 3) -> bool:
    """Whether the counts exceed the background by so many of its standard deviations."""
    reach = deviations * np.sqrt(data.background_variance)
    return bool(data.counts.sum() > data.background.sum() + reach)


def signal_warnings(data: DataSet) -> list[str]:
    """One sentence if the counts are very few or little more than the background, or else none."""
    if stands_out(data, 6):
        return _few_counts_warning(data)
    if isinstance(data, StandIn):
        verdict = (
            "Little signal, so this may not be" if stands_out(data) else "No signal, so this is not"
        )
        return [
            f"{verdict} a measured {KINDS[data.experiment].subject}: the readings hardly exceed "
            "the dark reading. Check that the light is on, and the meter's sign and range."
        ]
    if stands_out(data):
        return [f"The counts hardly exceed the background, so they may all be noise. {_ADVICE}"]
    return [
        f"No signal, so this is not a measured {KINDS[data.experiment].subject}: the "
        f"{data.counts.sum():,.0f} counts are what darks and accidentals alone would give "
        f"({data.background.sum():,.0f}). {_ADVICE}"
    ]


def _few_counts_warning(data: DataSet) -> list[str]:
    total, unknowns = data.counts.sum() - data.background.sum(), data.dimension**2 - 1
    if total >= _FEWEST_EACH * unknowns:
        return []
    return [
        f"{total:,.0f} counts are too few for {unknowns} unknowns, and even these error bars may "
        "be too narrow. Count for longer."
    ]


def ignorance(
    data: DataSet,
    tomography: Tomography,
    method: str,
    target: Target | None,
    rng: np.random.Generator,
) -> Estimate:
    """The maximally mixed state, with random pure states as draws and every interval wide open."""
    d = tomography.model.data.dimension
    kets = rng.normal(size=(_DRAWS, d, 2)) @ np.array([1, 1j])
    draws = projector(kets / np.linalg.norm(kets, axis=1, keepdims=True))
    problem, rho = Problem(tomography.model.data, tomography, target, rng), maximally_mixed(d)
    counts = np.broadcast_to(data.counts, (_DRAWS, *data.counts.shape))
    bars, metrics = error_bars(problem, Reconstruction(rho), [Case(rho, draws, counts)]), {}
    for name, metric in bars.metrics.items():
        low, high = metric_range(name, data.dims)
        metrics[name] = Metric(metric.value, (high - low) / 2, (low, high))
    test = fit_test(data.counts, data.background, data.counts.size)
    return Estimate(
        method, bars.rho, metrics, test, data, bars.draws, target, bars.matrices,
        {"no_signal": True}, tuple(signal_warnings(data)),
    )  # fmt: skip
