"""The steps of every analysis: signal check, drift, fit, fit test, diagnosis, intervals."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from labtomo.data.dataset import DataSet
from labtomo.inference import drift, signal
from labtomo.inference.budget import apparatus_details
from labtomo.inference.diagnosis import diagnose
from labtomo.inference.experiments import KINDS
from labtomo.inference.goodness import failed, misfit_warning
from labtomo.inference.problem import Estimator, Problem, Reconstruction
from labtomo.inference.profile import Profile
from labtomo.inference.result import Estimate, Fit, Target
from labtomo.inference.uncertainty import summarise, with_draws

# Above four qubits each of the many fits behind a diagnosis would take seconds.
_LARGEST_DIAGNOSED = 16


def analyse(
    data: DataSet,
    method: str,
    estimator: Estimator,
    options: Mapping[str, Any],
    target: Target | None,
    seed: int,
) -> Estimate:
    """Run an estimator, and add its error bars and all that a reader must know."""
    kind, rng = KINDS[data.experiment], np.random.default_rng(seed)
    if kind.tomography and not signal.stands_out(data):
        return signal.ignorance(data, kind.tomography(data, options), method, target, rng)
    warnings = signal.signal_warnings(data)

    details: dict[str, Any] = {}
    drift_warnings: list[str] = []
    if is_repeated := data.passes is not None and np.ptp(data.passes) > 0:
        data, details["drift"], drift_warnings = drift.steadied(data)
    tomography = kind.tomography(data, options) if kind.tomography else None
    problem = Problem(tomography.model.data if tomography else data, tomography, target, rng)
    if tomography:
        completeness = problem.completeness
        details |= {"rank": completeness.rank, "unmeasured": list(completeness.names)}
        if not completeness.complete:
            warnings.append(completeness.warning())
    if is_repeated:
        details["drift"]["state"], changes = drift.change_between_passes(problem, kind.subject)
        drift_warnings += changes
        details["drift"]["significant"] = bool(drift_warnings)

    found = estimator(problem)
    test, diagnosis, misfits = _tested(problem, found)
    quantities, resampling = with_draws(problem, found)
    result = summarise(found, quantities, method, test, data, target)

    remarks = (tomography.details, tomography.warnings) if tomography else ({}, ())
    details = {"notes": [], **found.details, **resampling, **remarks[0], **details, **diagnosis}
    return replace(
        result,
        details=details | apparatus_details(problem, found, result),
        warnings=(
            *warnings,
            *drift_warnings,
            *misfits,
            *remarks[1],
            *found.warnings,
            *quantities.warnings,
        ),
    )


def _tested(problem: Problem, found: Reconstruction) -> tuple[Fit, dict[str, Any], list[str]]:
    """The fit test and, if it fails, the diagnosis and the warnings."""
    if problem.tomography is None:
        test = found.fit or Fit(0.0, 0, None, problem.data.counts)
        return test, {}, [misfit_warning(test)] if failed(test) else []
    if found.source and found.source.model is not problem.model:
        profile = Profile(found.source.model, found.source.shifts).optimised()
        test = profile.test(problem.completeness)
    else:
        profile, test = problem.profile, problem.test
    if not failed(test):
        return found.fit or test, {}, []
    if problem.data.dimension > _LARGEST_DIAGNOSED:
        return found.fit or test, {}, [misfit_warning(test)]
    report, causes = diagnose(profile, problem.completeness)
    return found.fit or test, {"diagnosis": report}, [misfit_warning(test), causes]
