"""A result in one line, for showing many."""

from collections.abc import Mapping
from typing import Any

from labtomo.report.numbers import with_error

_HEADLINE_METRICS = ("fidelity", "process_fidelity", "povm_fidelity_0", "purity", "concurrence")


def result_line(name: str, summary: Mapping[str, Any]) -> str:
    """The headline of a result, given as the object that `--json` prints."""
    if "error" in summary:
        return f"{name}: FAILED: {summary['error']}"
    parts = [mark.upper() for mark in ("simulated", "partial") if summary[mark]]
    for key in _HEADLINE_METRICS:
        if metric := summary["metrics"].get(key):
            is_to_target = key in ("fidelity", "process_fidelity")
            label = key.replace("_", " ") + f" to {summary['target']}" * is_to_target
            parts.append(f"{label} {with_error(metric['value'], metric['std'])}")
    if warnings := len(summary["warnings"]):
        parts.append(f"{warnings} WARNING{'S' * (warnings > 1)}")
    return f"{name}: {', '.join(parts)}"
