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
from labtomo.files import unused_name
from labtomo.inference.result import Estimate, Target, matrix_to_json
from labtomo.model.corrections import noted
from labtomo.options.analysis import AnalysisOptions, Method
from labtomo.options.declaration import checked_given
from labtomo.physics.states import Handedness, StateLike
from labtomo.report.waiting import shown_activity
from labtomo.store.analyses import save_analysis
from labtomo.store.records import Contents
from labtomo.store.writer import quoted

log = logging.getLogger(__name__)

REPORT = "report.html"


class AnalysisError(InputError):
    """A run ended well, but its counts give no estimate."""


def analysis_to_store(
    experiment: Experiment, dims: tuple[int, ...], **given: Any
) -> dict[str, Any]:
    """Check a run's analysis before there are any counts, and spell it out for the run to keep."""
    options: dict[str, Any] = dict(checked_given(AnalysisOptions, given, "The analysis"))
    method, target, seed = (options.pop(name, None) for name in ("method", "target", "seed"))
    handedness: Handedness = options.pop("handedness", None) or "plus"
    dispatch.check_options(experiment, dims, method, None, options)
    goal = dispatch.parse_target(experiment, dims, target, handedness)
    return {
        "method": dispatch.choose_method(experiment, method),
        **({"is_function": True} if callable(method) else {}),
        "target": goal and {"name": goal.name, **(matrix_to_json(goal.matrix) or {})},
        "seed": seed or 0,
        "handedness": handedness,
        "options": options,
    }


def stored_target(analysis: Mapping[str, Any]) -> Target | None:
    if not (target := analysis.get("target")):
        return None
    return Target(target["name"], np.array(target["real"]) + 1j * np.array(target["imag"]))


def analyse(
    data: DataSet,
    method: Method | None = None,
    *,
    target: StateLike | Target | None = None,
    seed: int | None = None,
    **options: Any,
) -> Estimate:
    """Estimate. For a run, whatever is not given is as it was in the run's own analysis."""
    stored = data.origin.analysis
    then, kept = stored.get("method"), stored.get("options", {})
    if method is None and stored.get("is_function"):
        method = dispatch.choose_method(data.experiment, None)
        options = {n: kept[n] for n in dispatch.method_options(method) if n in kept} | options
        warning = (
            f"This run was analysed by the function {then}, but a run stores no code, so this "
            f"result is from the method {method}. Give that function as the method to repeat it."
        )
        data = noted(data, warnings=[warning])
    elif method is None or dispatch.choose_method(data.experiment, method) == then:
        method, options = method or then, {**kept, **options}
    target = stored_target(stored) if target is None else target
    with shown_activity():
        return dispatch.estimate(data, method, target=target, seed=seed, **options)


def conclude(contents: Contents, folder: Path, method: Method | None, *, report: bool) -> Estimate:
    """Analyse an ended run, and leave the result and the report in its folder."""
    safe = f"The counts are safe; to analyse them again: labtomo replay {quoted(folder)}"
    try:
        estimate = analyse(run_dataset(contents, str(folder)), method)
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
    """Write a run's report, beside any that is there. Its failure is only a warning."""
    try:
        from labtomo.report.html import write_report

        write_report(estimate, unused_page(folder))
    except Exception as error:
        log.warning("The report was not written (%r). The counts are safe.", error)


def keep_analysis(folder: Path, estimate: Estimate) -> None:
    """Add a result to its run, unless the folder cannot be written."""
    try:
        save_analysis(folder, estimate)
    except LabtomoError as error:
        log.warning("The result was not added to %s. %s", folder, error)


def unused_page(source: Path) -> Path:
    """A free name for the report of a run or a file, such as `report-2.html`."""
    if source.is_dir() and source.suffix != ".zarr":
        first = source / REPORT
    else:
        first = (source if source.exists() else Path(source.name)).with_suffix(".html")
    return unused_name(first)
