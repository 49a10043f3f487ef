"""The steps of every analysis: signal check, drift, fit, fit test, diagnosis, intervals."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from labtomo.activity import activity
from labtomo.data.dataset import DataSet
from labtomo.inference import drift, readings, signal
from labtomo.inference.appraisal import appraise
from labtomo.inference.budget import budget_warnings, error_budget
from labtomo.inference.curves import appraise_curve, curve_cases
from labtomo.inference.derived import with_derived
from labtomo.inference.experiments import KINDS
from labtomo.inference.goodness import failed, misfit_warning
from labtomo.inference.problem import Estimator, Problem, Reconstruction
from labtomo.inference.result import Estimate, Fit, Target
from labtomo.inference.uncertainty import (
    Case,
    ErrorBars,
    error_bars,
    plain_case,
    simulated_cases,
    widened,
)
from labtomo.model.corrections import noted
from labtomo.physics.coordinates import clip_to_state


def analyse(
    data: DataSet,
    method: str,
    estimator: Estimator,
    options: Mapping[str, Any],
    target: Target | None,
    seed: int,
) -> Estimate:
    """Run an estimator, and add its error bars and all that a reader must know."""
    if data.analogue:
        numbers = readings.entering(data, options)
        result = analyse(numbers, method, estimator, options, target, seed)
        return readings.leaving(result, data, numbers)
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
        if kind.seeks_matrix and not completeness.complete:
            warnings.append(completeness.warning())
    if is_repeated:
        details["drift"]["state"], changes = drift.change_between_passes(problem, kind.subject)
        drift_warnings += changes
        details["drift"]["significant"] = bool(drift_warnings)

    steps = _tomography if tomography else _without_model
    result = with_derived(steps(problem, data, method, estimator, options))
    notes = [*data.origin.notes, *result.details.get("notes", ())]
    return replace(
        result,
        details={**result.details, **details, "notes": notes},
        warnings=(*warnings, *drift_warnings, *result.warnings),
    )


def _tomography(
    problem: Problem, data: DataSet, method: str, estimator: Estimator, options: Mapping[str, Any]
) -> Estimate:
    tomography = problem.tomography
    assert tomography
    corrects, with_apparatus = bool(options.get("correct")), options.get("apparatus", True)
    # An estimator that corrects needs the appraisal, and one with parameters of its own gives it.
    activity().begin("Fitting")
    found = None if corrects else estimator(problem)
    activity().begin("Testing the fit")
    source = found.source if found else None
    appraisal = appraise(
        problem, source, with_noise=options["noise"] == "fitted", corrects=corrects
    )
    if found is None:
        problem, data = appraisal.corrected, noted(data, corrections=appraisal.corrections())
        found = estimator(problem)

    widen = partial(widened, simulator=appraisal.simulator, rng=problem.rng, is_corrected=corrects)
    activity().begin("Finding the error bars")
    if found.refit:
        cases = simulated_cases(problem, found, appraisal.simulator, with_apparatus=with_apparatus)
        details = {"resamples": len(cases[0].fits)}
    else:
        assert found.draws is not None
        draws, details = widen(found.draws, with_apparatus=True), {}
        draws = clip_to_state(draws) if found.is_physical and draws is not found.draws else draws
        counts = np.broadcast_to(data.counts, (len(draws), *data.counts.shape))
        cases = [Case(found.unknown, draws, counts, is_signed=False)]
    bars = error_bars(problem, found, cases)

    kind, budget = KINDS[data.experiment], {}
    if kind.seeks_matrix:
        activity().begin("Drawing up the error budget")
        budget = error_budget(
            problem, appraisal.simulator, bars.metrics, kind.headline, is_corrected=corrects
        )
    result = replace(
        _estimate(
            method,
            bars,
            found.fit or appraisal.test,
            noted(data, corrections=found.corrections),
            problem.target,
        ),
        details={
            **found.details,
            **details,
            **tomography.details,
            **appraisal.details(),
            **budget,
        },
        warnings=(
            *appraisal.warnings(is_corrected=corrects, can_correct="correct" in options),
            *tomography.warnings,
            *found.warnings,
            *bars.warnings,
            *budget_warnings(data, budget),
        ),
    )
    if found.finish:
        return found.finish(result, partial(widen, with_apparatus=False, is_corrected=False))
    return result


def _without_model(
    problem: Problem, data: DataSet, method: str, estimator: Estimator, options: Mapping[str, Any]
) -> Estimate:
    """The estimator gives the fit test and the error bars, or else a `refit` for plain repeats."""
    found, details = estimator(problem), {}
    if found.curve:
        return _curve(problem, data, method, found, with_noise=options["noise"] == "fitted")
    test = found.fit or Fit(0.0, 0, None, data.counts)
    bars = ErrorBars(dict(found.metrics or {}), matrices=dict(found.matrices))
    if found.refit:
        case = plain_case(problem, found)
        bars, details = error_bars(problem, found, [case]), {"resamples": len(case.fits)}
    if failed(test) and options["noise"] == "fitted":
        bars, test = bars.stretched(test.scatter), replace(test, inflation=1.0)
    return replace(
        _estimate(method, bars, test, data, problem.target),
        details={**found.details, **details},
        warnings=(*([misfit_warning(test)] if failed(test) else []), *found.warnings),
    )


def _curve(
    problem: Problem, data: DataSet, method: str, found: Reconstruction, *, with_noise: bool
) -> Estimate:
    assert found.curve
    appraisal = appraise_curve(problem, found.curve, with_noise=with_noise)
    cases = curve_cases(problem, found, appraisal.evidence)
    bars = error_bars(problem, found, cases)
    return replace(
        _estimate(method, bars, appraisal.test, data, problem.target),
        details={**found.details, "resamples": len(cases[0].fits), **appraisal.details()},
        warnings=(*found.warnings, *appraisal.warnings(is_corrected=False, can_correct=False)),
    )


def _estimate(
    method: str, bars: ErrorBars, test: Fit, data: DataSet, target: Target | None
) -> Estimate:
    return Estimate(
        method,
        bars.rho,
        bars.metrics,
        test,
        data,
        bars.draws,
        target,
        bars.matrices,
        rho_std=bars.rho_std,
    )
