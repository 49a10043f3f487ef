"""The error budget: how much of an error bar comes from counting, excess noise and each part."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from labtomo.data.dataset import DataSet
from labtomo.inference.advice import next_step
from labtomo.inference.bootstrap import Simulator
from labtomo.inference.problem import Problem, Reconstruction
from labtomo.inference.result import Metric, root_mean_square
from labtomo.inference.uncertainty import described
from labtomo.model.counts import CountModel
from labtomo.model.ordinary import ordinary_analysers
from labtomo.model.parameters import draw_shifts, tolerances
from labtomo.physics.arrays import Complex, Real

_DRAWS = 24
_COUNTING, _NOISE, _APPARATUS, _ORDINARY = (
    "counting",
    "excess_noise",
    "apparatus",
    "ordinary_plates",
)


def error_budget(
    problem: Problem,
    simulator: Simulator,
    metrics: Mapping[str, Metric],
    headline: str,
    *,
    is_corrected: bool,
) -> dict[str, Any]:
    """The details `budget` and `apparatus_std`: first-order r.m.s. errors, good to a fifth."""
    evidence, rng, rho = simulator.evidence, problem.rng, simulator.response.rho
    shifts, effects = evidence.draw(_DRAWS, rng)
    assumed = evidence.correction[0] * (is_corrected | evidence.held)
    quiet = [
        np.tile(own * (is_corrected and evidence.correction[1] is not None), (_DRAWS, 1))
        for own in evidence.means[1]
    ]
    parts = np.array([parameter.part for parameter in evidence.model.parameters], dtype=str)
    names = list(dict.fromkeys(parts[~evidence.held].tolist()))
    faults = parts[evidence.is_free].tolist()
    sources = {name: (np.where(parts == name, shifts, assumed), quiet) for name in names}
    if (~evidence.is_free).any():
        sources[_APPARATUS] = np.where(evidence.is_free, assumed, shifts), quiet
    if evidence.variances[:, evidence.on_counts].any():
        sources[_NOISE] = np.tile(assumed, (_DRAWS, 1)), effects
    changes = {_COUNTING: simulator.response.counting_noise(_DRAWS, rng)}
    if sources:
        all_shifts, all_effects = zip(*sources.values(), strict=True)
        stacked = [np.concatenate(own) for own in zip(*all_effects, strict=True)]
        each = simulator.changes(np.concatenate(all_shifts), stacked, is_corrected=is_corrected)
        changes |= dict(zip(sources, np.split(each, len(sources)), strict=True))
    if (of_plates := _of_ordinary_plates(problem, simulator)) is not None:
        changes[_ORDINARY] = of_plates

    matrices = np.concatenate([[rho], rho + np.concatenate(list(changes.values()))])
    linear = Reconstruction(rho, is_physical=False)
    values = described(problem, linear, matrices, problem.data.counts[None]).metrics
    errors = {
        metric: dict(zip(changes, _each_rms(own), strict=True))
        for metric, own in values.items()
        if metric in metrics
    }
    if not errors:
        return {}
    metric = next(name for name in (headline, "purity", *errors) if name in errors)
    own = errors[metric]
    budget: dict[str, Any] = {"metric": metric}
    budget |= {key: own.get(key, 0.0) for key in (_COUNTING, _NOISE, _APPARATUS)}
    budget["parts"] = dict(sorted(((name, own[name]) for name in names), key=lambda part: -part[1]))
    # Near a pure state, positivity turns errors of other components into a bias of this one.
    of_faults = [own[name] for name in names if name in faults]
    linear_sd = np.linalg.norm([budget[_COUNTING], budget[_NOISE], budget[_APPARATUS], *of_faults])
    std = metrics[metric].std
    budget["positivity"] = float(np.sqrt(std**2 - linear_sd**2)) if std > 1.5 * linear_sd else 0.0
    budget[_ORDINARY] = own.get(_ORDINARY)
    budget["next"] = next_step(budget, evidence)
    if _APPARATUS not in changes:
        return {"budget": budget}
    return {"budget": budget, "apparatus_std": {name: e[_APPARATUS] for name, e in errors.items()}}


def budget_warnings(data: DataSet, details: Mapping[str, Any]) -> list[str]:
    """One sentence for a file whose analysers are not described, or else none."""
    budget = details.get("budget", {})
    if budget.get(_ORDINARY) is None or not data.origin.source:
        return []
    return [
        "No bench describes the analysers, so they are taken to be perfect. Ordinary plates (zeros "
        f"to 0.5 and retardances to 2 degrees) would add an error of about {budget[_ORDINARY]:.1g} "
        f"to the {budget['metric'].replace('_', ' ')}. Give --bench to include yours."
    ]


def _each_rms(values: Real) -> list[float]:
    return [float(rms) for rms in root_mean_square((values[1:] - values[0]).reshape(-1, _DRAWS).T)]


def _of_ordinary_plates(problem: Problem, simulator: Simulator) -> Complex | None:
    data, response = problem.data, simulator.response
    if (
        data.has_bench
        or problem.model.ahead is not None
        or set(data.dims) != {2}
        or max(data.ports) > 2
    ):
        return None
    data = replace(data, analysers=ordinary_analysers(data), attenuations=())
    model = CountModel(data, tolerances(data))
    shifts = np.vstack(
        [np.zeros(len(model.parameters)), draw_shifts(model.parameters, _DRAWS, problem.rng)]
    )
    signals = response.flux * model.signal(response.rho, shifts)
    return response.to_changes(signals[1:] - signals[0])
