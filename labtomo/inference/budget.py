"""What the tolerances of the apparatus add to the error bars."""

from typing import Any

import numpy as np

from labtomo.inference.bootstrap import expected_repeats
from labtomo.inference.experiments import KINDS
from labtomo.inference.likelihood import Likelihood
from labtomo.inference.problem import Problem, Reconstruction
from labtomo.inference.result import Estimate
from labtomo.inference.uncertainty import described
from labtomo.model.parameters import limits

_BENCHES = 24


def apparatus_details(problem: Problem, found: Reconstruction, result: Estimate) -> dict[str, Any]:
    """The r.m.s. error of each metric on benches drawn from the tolerances, to about 15 %."""
    if not problem.tomography or not problem.model.parameters:
        return {}
    if found.details.get("apparatus_uncertainty"):
        return {}
    holds_tolerances = found.refit is not None
    if not holds_tolerances:
        found = Reconstruction(problem.optimum.rho, problem.maximise_each, details=found.details)
    counts = expected_repeats(found.source or problem.source, _BENCHES, problem.rng)
    assert found.refit
    unknowns = np.concatenate([found.unknown[None], found.refit(counts)])
    counts = np.concatenate([problem.data.counts[None], counts])
    spread = {
        name: float(np.sqrt(np.mean((values[1:] - values[0]) ** 2)))
        for name, values in described(problem, found, unknowns, counts).metrics.items()
    }
    larger = [
        f"{spread[name]:.2g} in {name}"
        for name in ("fidelity", "purity", "concurrence")
        if name in result.metrics and spread[name] > result.metrics[name].std
    ]
    if holds_tolerances or not larger:
        return {"apparatus_std": spread}
    note = (
        "These error bars hold counting noise only. The bench's tolerances matter more: about "
        f"{', '.join(larger)}. The methods bayes and mle include them."
    )
    return {"apparatus_std": spread, "notes": [*found.details.get("notes", ()), note]}


def most_harmful(estimate: Estimate) -> str | None:
    """The part whose tolerance adds most to the variance of the headline metric, if any has one.

    What the counts themselves tell about the apparatus is allowed for.
    """
    kind = KINDS[estimate.data.experiment]
    tomography = kind.tomography(estimate.data, estimate.options) if kind.tomography else None
    if tomography is None or not (parameters := tomography.model.parameters):
        return None
    model = tomography.model
    problem = Problem(model.data, tomography, estimate.target, np.random.default_rng(0))
    sd = np.array([parameter.sd for parameter in parameters])
    covariance = np.linalg.inv(problem.profile.hessian) / np.outer(sd, sd)
    lowest, highest = limits(parameters)
    steps = np.vstack([0 * sd, np.diag(sd), -np.diag(sd)]).clip(lowest, highest)
    states = np.array([Likelihood(model.at(step), model.groups).maximise().rho for step in steps])
    values = tomography.describe(states, model.data.counts[None], estimate.target).metrics
    up, down = np.split(values[kind.headline][1:] - values[kind.headline][0], 2)
    variance = np.diag(covariance)
    # At a fidelity near 1 the slope vanishes and the curvature decides.
    harm = (covariance @ (up - down) / 2) ** 2 / variance + ((up + down) * variance) ** 2 / 2
    return parameters[int(np.argmax(harm))].part
