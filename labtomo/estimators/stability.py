"""A log of the rates: their mean, and how far each detector's varies beyond counting noise."""

from statistics import NormalDist

import numpy as np

from labtomo.estimators import rates as mean_rates
from labtomo.inference.experiments.scans import logged_rates
from labtomo.inference.goodness import failed, fit_test
from labtomo.inference.problem import Problem, Reconstruction
from labtomo.inference.result import LEVEL, Metric
from labtomo.model.stand_in import StandIn
from labtomo.physics.arrays import TINY, Real


def fit(problem: Problem, **_: object) -> Reconstruction:
    """The fit test is that of a steady source. Of a meter's readings only the mean is given."""
    data = problem.data
    if isinstance(data, StandIn):
        return mean_rates.fit(problem, resamples=None)
    seconds = data.live_time_s
    rate, std = data.counts.sum() / seconds.sum(), np.sqrt(data.counts.sum() + 1) / seconds.sum()
    reach = NormalDist().inv_cdf((1 + LEVEL) / 2) * std
    steady = np.outer(seconds, data.counts.sum(axis=0) / seconds.sum())
    rates = {name: _summary(own, seconds) for name, own in logged_rates(data).items()}
    notes = [
        f"{name}: {own['mean_hz']:,.0f} per second, from {own['lowest_hz']:,.0f} to "
        f"{own['highest_hz']:,.0f}. {_verdict(own['excess_rms'])}"
        for name, own in rates.items()
    ]
    return Reconstruction(
        steady,
        metrics={"rate_hz": Metric(rate, std, (max(rate - reach, 0.0), rate + reach))},
        fit=fit_test(data.counts, steady, data.counts.size - data.counts.shape[1]),
        details={"rates": rates, "notes": notes},
    )


def _verdict(excess: float) -> str:
    if not excess:
        return "Counting noise explains that."
    return f"Beyond counting noise it varies by {100 * excess:.2g} % rms."


def _summary(rates: Real, seconds: Real) -> dict[str, float]:
    counts, mean = rates * seconds, rates @ seconds / seconds.sum()
    is_steady = not failed(fit_test(counts, mean * seconds, len(counts) - 1))
    excess = 0.0 if is_steady else rates.var(ddof=1) - np.mean(mean / seconds)
    return {
        "mean_hz": mean,
        "lowest_hz": rates.min(),
        "highest_hz": rates.max(),
        "excess_rms": np.sqrt(max(excess, 0.0)) / max(mean, TINY),
    }
