"""Many results in the terminal, one line each."""

from collections.abc import Iterable, Mapping
from typing import Any

from labtomo.cli.output import results_console, say
from labtomo.report.numbers import with_error

_HEADLINE_METRICS = ("fidelity", "process_fidelity", "povm_fidelity_0", "purity", "concurrence")


def print_rows(heading: str, results: Iterable[tuple[str, Mapping[str, Any]]]) -> None:
    for name, summary in results:
        say(result_line(f"{heading} {name}", summary), console=results_console())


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
