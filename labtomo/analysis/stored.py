"""Analysing a run: the same path whether it has just ended or is replayed years later."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from labtomo.analysis.runs import run_dataset
from labtomo.data.dataset import DataSet, Experiment
from labtomo.errors import InputError, LabtomoError
from labtomo.estimators import dispatch
from labtomo.inference.result import Estimate, Target, matrix_to_json
from labtomo.physics.states import Handedness, StateLike
from labtomo.store.analyses import save_analysis
from labtomo.store.records import Contents
from labtomo.store.writer import quoted

log = logging.getLogger(__name__)

REPORT = "report.html"


class AnalysisError(InputError):
    """A run ended well, but its counts give no estimate."""


def analysis_to_store(
    experiment: Experiment,
    dims: tuple[int, ...],
    method: Any = None,
    target: StateLike | Target | None = None,
    seed: int | None = None,
    handedness: Handedness | None = None,
    **options: Any,
) -> dict[str, Any]:
    """Check a run's analysis before there are any counts, and spell it out for the run to keep."""
    handedness = handedness or "plus"
    dispatch.check_options(experiment, dims, method, None, options | {"seed": seed})
    goal = dispatch.parse_target(experiment, dims, target, handedness)
    return {
        "method": dispatch.choose_method(experiment, method),
        "target": goal and {"name": goal.name, **(matrix_to_json(goal.matrix) or {})},
        "seed": int(seed or 0),
        "handedness": handedness,
        "options": options,
    }


def stored_target(analysis: Mapping[str, Any]) -> Target | None:
    if not (target := analysis.get("target")):
        return None
    return Target(target["name"], np.array(target["real"]) + 1j * np.array(target["imag"]))


def analyse(
    data: DataSet,
    method: Any = None,
    *,
    target: StateLike | Target | None = None,
    seed: int | None = None,
    **options: Any,
) -> Estimate:
    """Estimate. For a run, whatever is not given is as it was in the run's own analysis."""
    stored = data.origin.analysis
    if method in (None, stored.get("method")):
        method, options = stored.get("method"), {**stored.get("options", {}), **options}
    target = stored_target(stored) if target is None else target
    return dispatch.estimate(data, method, target=target, seed=seed, **options)


def conclude(contents: Contents, folder: Path, *, report: bool = True) -> Estimate:
    """Analyse an ended run, and leave the result and the report in its folder."""
    safe = f"The counts are safe; to analyse them again: labtomo replay {quoted(folder)}"
    try:
        estimate = analyse(run_dataset(contents, str(folder)))
    except InputError as error:
        raise AnalysisError(f"{error}\n{safe}") from error
    except BaseException as error:
        error.add_note(safe)
        raise
    keep_analysis(folder, estimate)
    if report:
        keep_report(folder, estimate)
    return estimate


def keep_report(folder: Path, estimate: Estimate) -> None:
    """Write a run's report. Its failure is only a warning."""
    try:
        from labtomo.report.html import write_report

        write_report(estimate, folder / REPORT)
    except Exception as error:
        log.warning("The report was not written (%r). The counts are safe.", error)


def keep_analysis(folder: Path, estimate: Estimate) -> None:
    """Add a result to its run, unless the folder cannot be written."""
    try:
        save_analysis(folder, estimate)
    except LabtomoError as error:
        log.warning("The result was not added to %s. %s", folder, error)
