"""The checks that every estimate of a state gets, whatever its method."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from labtomo.data.dataset import DataSet
from labtomo.inference.causes import reweighted
from labtomo.inference.completeness import completeness
from labtomo.inference.diagnosis import diagnose
from labtomo.inference.drift import DRIFT_LEVEL, brightness_trend, state_change
from labtomo.inference.goodness import failed, misfit_warning
from labtomo.inference.likelihood import Likelihood
from labtomo.inference.metrics import state_figures
from labtomo.inference.offsets import Tolerances
from labtomo.inference.result import Estimate, Target
from labtomo.inference.signal import ignorance, stands_out, weak_signal_warnings
from labtomo.model.flux import self_normalising

# Above four qubits each of the many fits behind a diagnosis would take seconds.
_LARGEST_DIAGNOSED = 16
_BENCHES = 24


def reviewed(
    data: DataSet, method: str, fit: Callable[..., Estimate], target: Target | None, seed: int
) -> Estimate:
    """Run `fit`, and add what a reader must know: gaps in the settings, drift and misfit."""
    if not stands_out(data, 3):
        return ignorance(data, method, target, seed)
    warnings = weak_signal_warnings(data)
    coverage = completeness(data)
    details: dict[str, Any] = {"rank": coverage.rank, "unmeasured": list(coverage.names)}
    if not coverage.complete:
        warnings.append(coverage.warning())
    if data.passes is not None and np.ptp(data.passes) > 0:
        data, details["drift"], drifts = _steadied(data)
        warnings += drifts

    result = fit(data, target=target, seed=seed)
    if failed(result.fit):
        warnings.append(misfit_warning(result.fit))
        if data.dimension <= _LARGEST_DIAGNOSED:
            details["diagnosis"], causes = diagnose(data, coverage)
            warnings.append(causes)
    if not result.details.get("apparatus_uncertainty"):
        details |= _tolerance_details(data, result)
    return replace(
        result, details={**result.details, **details}, warnings=(*warnings, *result.warnings)
    )


def _steadied(data: DataSet) -> tuple[DataSet, dict[str, Any], list[str]]:
    """Test the passes for drift, and put a drifting brightness into the expected counts."""
    drift: dict[str, Any] = {"brightness": None}
    warnings = []
    if brightness := brightness_trend(data):
        significant = brightness.p_value < DRIFT_LEVEL
        drift["brightness"] = {"change": brightness.change, "p_value": brightness.p_value}
        if significant:
            remedy = "Each setting has its own flux, so the state is not affected."
            if not self_normalising(data).all():
                remedy = "The trend that the passes show was fitted and is allowed for."
                corrections = (*data.origin.corrections, "brightness drift")
                data = replace(
                    reweighted(data, brightness.trend[:, None]),
                    origin=replace(data.origin, corrections=corrections),
                )
            warnings.append(
                f"The brightness drifted by {brightness.change:.1%} during the run. {remedy}"
            )
    drift["state"] = state = state_change(data)
    if state and state["p_value"] < DRIFT_LEVEL:
        warnings.append(
            "The state drifted during the run: the earlier and the later passes differ by a trace "
            f"distance of {state['trace_distance']:.3f}, more than counting noise explains. "
            "The result is an average over the run."
        )
    return data, drift | {"significant": bool(warnings)}, warnings


def _tolerance_details(data: DataSet, result: Estimate) -> dict[str, Any]:
    """The r.m.s. error of each metric on benches drawn from the tolerances, to about 15 %."""
    tolerances = Tolerances(data, lambda same: same, tuple(range(len(data.dims))))
    if not tolerances.size:
        return {}
    model, rng = Likelihood(data), np.random.default_rng(0)
    optimum = model.maximise()
    counts = (tolerances.drawn(model, optimum, rng) for _ in range(_BENCHES))
    states = np.array([optimum.rho, *(model.maximise(c, tolerance=1e-2).rho for c in counts)])
    spread = {
        name: float(np.sqrt(np.mean((values[1:] - values[0]) ** 2)))
        for name, values in state_figures(states, data.dims, result.target).items()
    }
    details: dict[str, Any] = {"apparatus_std": spread}
    larger = [
        f"{spread[name]:.2g} in {name}"
        for name in ("fidelity", "purity", "concurrence")
        if name in result.metrics and spread[name] > result.metrics[name].std
    ]
    if larger:
        note = (
            "These error bars hold counting noise only. The bench's tolerances matter more: about "
            f"{', '.join(larger)}. The method bayes can include them."
        )
        details["notes"] = [*result.details.get("notes", ()), note]
    return details
