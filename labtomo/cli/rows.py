"""A result in one line, for showing many."""

from collections.abc import Mapping
from typing import Any

from labtomo.inference.result import Metric
from labtomo.report.numbers import counted, of_metric

_HEADLINE_METRICS = (
    "fidelity", "process_fidelity", "povm_fidelity_0", "purity", "concurrence", "stokes_x",
    "stokes_y", "stokes_z", "bell_s", "visibility_h", "visibility_d", "fidelity_bound",
)  # fmt: skip


def result_line(name: str, summary: Mapping[str, Any]) -> str:
    """The headline of a result, given as the object that `--json` prints."""
    if "error" in summary:
        return f"{name}: FAILED: {summary['error']}"
    parts = [mark.upper() for mark in ("simulated", "partial") if summary[mark]]
    metrics = summary["metrics"]
    for key in [key for key in _HEADLINE_METRICS if key in metrics] or list(metrics)[:3]:
        label = key.replace("_", " ")
        if key in ("fidelity", "process_fidelity") and summary["target"]:
            label += f" to {summary['target']}"
        parts.append(f"{label} {of_metric(Metric(**metrics[key]))}")
    if warnings := len(summary["warnings"]):
        parts.append(counted(warnings, "warning").upper())
    return f"{name}: {', '.join(parts)}"
