"""What repeated passes of a sweep show about a source that changes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.special import chdtrc

from labtomo.data.dataset import DataSet
from labtomo.inference.completeness import completeness
from labtomo.inference.goodness import deviance
from labtomo.inference.likelihood import Likelihood, maximum_likelihood
from labtomo.inference.problem import Problem
from labtomo.model.corrections import noted
from labtomo.model.counts import CountModel
from labtomo.model.flux import self_normalising
from labtomo.model.stand_in import StandIn
from labtomo.physics.arrays import LEAST_EXPECTED, TINY, Integer, Real
from labtomo.physics.coordinates import maximally_mixed
from labtomo.physics.metrics import trace_distance

#: A drift is reported when its p-value is below this.
DRIFT_LEVEL = 0.002

_LEAST_DRIFT_OF_READINGS = 0.01
_HIGHEST_DEGREE = 6
# A further term of the trend must lower the deviance by this much.
_TERM_COST = 6.0


@dataclass(frozen=True, eq=False)
class Brightness:
    """The relative brightness at each setting, shape (S,), and the probability that it is noise."""

    trend: Real
    p_value: float

    @property
    def change(self) -> float:
        """The span of the trend, as a fraction of its highest value."""
        return float(1 - self.trend.min() / self.trend.max())


def progress(data: DataSet) -> Real:
    """Each setting's place in the run, from -1 to 1: by the clock if known, or else by row."""
    time = np.arange(data.settings, dtype=float)
    if data.times_s is not None and np.ptp(data.times_s) > 0:
        time = data.times_s
    return np.asarray(2 * (time - time.min()) / max(float(np.ptp(time)), TINY) - 1)


def steadied(data: DataSet) -> tuple[DataSet, dict[str, Any], list[str]]:
    """Test the passes for a drifting brightness, and put one into the expected counts."""
    if (brightness := brightness_trend(data)) is None:
        return data, {"brightness": None}, []
    details = {"brightness": {"change": brightness.change, "p_value": brightness.p_value}}
    if brightness.p_value >= DRIFT_LEVEL or _is_of_the_mounts(data, brightness.change):
        return data, details, []
    remedy = "Each setting has its own flux, so the result is not affected."
    if not self_normalising(data).all():
        remedy = "The trend that the passes show was fitted and is allowed for."
        data = noted(data.reweighted(brightness.trend[:, None]), corrections=["brightness drift"])
    warning = f"The brightness drifted by {brightness.change:.1%} during the run. {remedy}"
    return data, details, [warning]


def change_between_passes(
    problem: Problem, subject: str
) -> tuple[dict[str, Any] | None, list[str]]:
    """The test of `state_change`, and its warning about what was measured, the `subject`."""
    change = state_change(problem.model) if problem.tomography else None
    if not change or change["p_value"] >= DRIFT_LEVEL:
        return change, []
    if _is_of_the_mounts(problem.data, change["trace_distance"]):
        return change, []
    return change, [
        f"The {subject} drifted during the run: the earlier and the later passes differ by a trace "
        f"distance of {change['trace_distance']:.3f}, more than counting noise explains. "
        "The result is an average over the run."
    ]


def _is_of_the_mounts(data: DataSet, change: float) -> bool:
    """A meter sees every plate that misses its angle. That is excess noise, and no drift."""
    return isinstance(data, StandIn) and change < _LEAST_DRIFT_OF_READINGS


def brightness_trend(data: DataSet) -> Brightness | None:
    """A smooth brightness that explains how repeats of a setting differ, whatever the state.

    Shapes that the repeats cannot tell from a difference between settings are left out.
    """
    labels = np.unique(data.labels, return_inverse=True)[1]
    # The state only corrects for the slightly different read-backs of the repeats.
    rho = 0.98 * maximum_likelihood(data).rho + 0.02 * maximally_mixed(data.dimension)
    counts, background, shape = data.totals(data.signal(rho))

    terms = np.zeros((data.settings, 0))
    best, steady = _fit_trend(counts, background, shape, labels, terms)
    best_cost, fitted, used = steady, steady, 1
    for column in legvander(progress(data), _HIGHEST_DEGREE).T[1:]:
        trial = np.column_stack([terms, column])
        visible = np.linalg.svd(
            within_repeats(trial, labels, np.ones(data.settings)), compute_uv=False
        )
        if len(visible) < trial.shape[1] or visible[-1] < 0.25 * np.linalg.norm(column):
            if not terms.size:
                return None
            continue
        terms = trial
        trend, value = _fit_trend(counts, background, shape, labels, terms)
        if (cost := value + _TERM_COST * terms.shape[1]) < best_cost or terms.shape[1] == 1:
            best, best_cost, fitted, used = trend, cost, value, terms.shape[1]
    return Brightness(best / best.mean(), float(chdtrc(used, max(steady - fitted, 0.0))))


def state_change(model: CountModel) -> dict[str, Any] | None:
    """A likelihood-ratio test of the earlier passes against the later ones."""
    data = model.data
    if data.passes is None:
        return None
    passes = np.unique(data.passes)
    early = data.passes < passes[len(passes) // 2]
    halves = [data.select(early), data.select(~early)]
    if not all(half.counts.sum() > half.background.sum() for half in halves):
        return None
    ranks = {completeness(half).rank for half in halves}
    if len(ranks) > 1:
        return None
    *fits, whole = (
        Likelihood(part, replace(model, data=part).groups).maximise() for part in (*halves, data)
    )
    apart = sum(deviance(h.counts, fit.expected) for h, fit in zip(halves, fits, strict=True))
    gain = max(deviance(data.counts, whole.expected) - apart, 0.0)
    dof = max(ranks.pop() - int(np.bincount(model.groups).max() == 1), 1)
    return {
        "trace_distance": float(trace_distance(fits[0].rho, fits[1].rho)),
        "p_value": float(chdtrc(dof, gain)),
    }


def within_repeats(columns: Real, labels: Integer, weights: Real) -> Real:
    """Each column less its weighted mean over the repeats of a setting."""
    totals = np.bincount(labels, weights).clip(TINY)
    means = np.column_stack([np.bincount(labels, weights * c) / totals for c in columns.T])
    return np.asarray(columns - means[labels])


def _fit_trend(
    counts: Real, background: Real, shape: Real, labels: Integer, terms: Real
) -> tuple[Real, float]:
    """Poisson regression on exp(terms @ values), with a free rate for each label."""
    values = np.zeros(terms.shape[1])
    net = np.bincount(labels, counts - background).clip(1e-9)
    for _ in range(30):
        trend = np.exp(terms @ values)
        signal = shape * trend * (net / np.bincount(labels, shape * trend).clip(TINY))[labels]
        expected = signal + background + LEAST_EXPECTED
        if not values.size:
            break
        jacobian = within_repeats(terms, labels, signal) * signal[:, None]
        # The unit matrix is a weak prior, which holds the trend where the source went dark.
        information = jacobian.T @ (jacobian / expected[:, None]) + np.eye(len(values))
        step = np.linalg.solve(information, jacobian.T @ (counts / expected - 1) - values)
        if np.abs(step).max() < 1e-7:
            break
        values = values + step / max(1.0, float(np.abs(step).max()))
    return trend, deviance(counts, expected)
