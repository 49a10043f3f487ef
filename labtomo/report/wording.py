"""What every output says about a result, so that terminal, figures and page agree."""

import re
import unicodedata
from collections.abc import Mapping
from math import sqrt
from typing import Any

from labtomo.estimators.dispatch import METHODS
from labtomo.inference.experiments import KINDS
from labtomo.inference.result import LEVEL, Estimate
from labtomo.report.numbers import concise, counted, decimals, fixed, is_lopsided, of_metric

INTERVAL = f"{LEVEL * 100:g} % interval"
BRACKETS = "In brackets: one standard deviation, in units of the last digit."

_METRICS = {
    "fidelity": "Fidelity (squared)",
    "entropy": "Entropy (bits)",
    "process_fidelity": "Process fidelity (squared)",
    "one_photon_click_probability": "One-photon click probability",
    "rate_hz": "Counts per second",
    "rate_less_background_hz": "Counts per second, less background",
    "mean_reading_less_dark": "Mean reading, less dark",
    "total_variation_distance": "Total variation distance, counts to fit",
    "best_local_fidelity": "Best fidelity by local rotations",
    "chsh": "Largest CHSH value",
    "bell_s": "S, from the raw counts",
    "bell_s_corrected": "S, less accidentals",
    "correlation_a0_b0": "E(a, b)",
    "correlation_a0_b1": "E(a, b')",
    "correlation_a1_b0": "E(a', b)",
    "correlation_a1_b1": "E(a', b')",
    "visibility_corrected": "Visibility, less accidentals",
    "fidelity_bound": "Fidelity, at least",
    "fidelity_bound_corrected": "Fidelity, at least, less accidentals",
    "centre_mm": "Centre (mm)",
    "width_mm": "Full width at half depth (mm)",
    "baseline_hz": "Baseline (counts per second)",
    "stokes_x": "Stokes x (D - A)",
    "stokes_z": "Stokes z (H - V)",
}
_PORT_METRICS = {
    "povm_fidelity": "Port {port}{arm}: fidelity to nominal",
    "efficiency": "Port {port}{arm}: efficiency",
}
_AGAINST_TARGET = {
    "fidelity", "root_fidelity", "trace_distance", "process_fidelity", "average_gate_fidelity",
}  # fmt: skip
_MINOR = {
    "root_fidelity",
    "trace_distance",
    "entropy",
    "linear_entropy",
    "tangle",
    "chsh",
    "best_local_fidelity",
}
_HANDEDNESS = {"plus": "R = (H + iV)/sqrt2", "minus": "R = (H - iV)/sqrt2"}
_MOST_EIGENVALUES = 5
_NUMBERS = {1: "One", 2: "Two", 3: "Three", 4: "Four", 5: "Five", 6: "Six"}


def plain(text: object) -> str:
    """Users' text on one line, with control and direction characters replaced by spaces."""
    return "".join(
        " " if unicodedata.category(c) in ("Cc", "Cf", "Cs", "Zl", "Zp") else c for c in str(text)
    )


def shortened(text: str, longest: int) -> str:
    """`plain` text of at most `longest` characters."""
    return plain(text if len(text) <= longest else text[: longest - 3] + "...")


def title(estimate: Estimate) -> str:
    """Such as `Two-qubit state, maximum likelihood`."""
    dims, method = estimate.data.dims, METHODS.get(estimate.method)
    state = (
        f"{_NUMBERS[len(dims)]}-qubit state"
        if set(dims) == {2}
        else f"State of dimension {' x '.join(map(str, dims))}"
    )
    if estimate.details.get("point") == "likeliest":
        method = METHODS["mle"]
    how = method.title if method else estimate.method
    parts = (KINDS[estimate.data.experiment].title or state, how)
    if estimate.data.analogue and parts[0] == "Counts":
        parts = ("Readings", how)
    return plain(", ".join(filter(None, parts)))


def measured(estimate: Estimate) -> str:
    """What the result is from: counts or readings."""
    return "readings" if estimate.data.analogue else "counts"


def marks(estimate: Estimate) -> list[str]:
    """The stamps that every output carries."""
    origin = estimate.data.origin
    stamps = {"SIMULATED": origin.simulated, "PARTIAL RUN": origin.partial}
    return [stamp for stamp, applies in stamps.items() if applies]


def sample(estimate: Estimate) -> str:
    """The user's name for what was measured, or nothing."""
    return plain(estimate.data.origin.record.get("sample") or "")


def metric_label(name: str, estimate: Estimate) -> str:
    """A metric's name for people, with the target if it refers to one."""
    if match := re.fullmatch(r"(povm_fidelity|efficiency)(?:_(.+))?_(\d+)", name):
        arm = f" of {match[2]}" if match[2] else ""
        return plain(_PORT_METRICS[match[1]].format(port=match[3], arm=arm))
    if match := re.fullmatch(r"axis_fidelity(?:_(.+))?", name):
        return plain(f"Axis of {match[1] or 'the detector'}: fidelity to nominal")
    if match := re.fullmatch(r"(visibility|phase)_([hvda]|\d+)(_corrected)?(_deg)?", name):
        unit, less = " (deg)" if match[4] else "", ", less accidentals" if match[3] else ""
        return f"{match[1].capitalize()} at {match[2].upper()}{unit}{less}"
    words = metric_words(name)
    label = _METRICS.get(name, words[:1].upper() + words[1:])
    if name.startswith("mean_reading"):
        label += f" ({estimate.data.unit})"
    if name == "stokes_y":
        label += f" ({' - '.join(circular_letters(estimate))})"
    if name == "negativity" and len(estimate.data.dims) > 2:
        label += " (first arm, rest)"
    if name == "best_local_fidelity" and not estimate.target:
        label = "Fidelity to the nearest Bell state"
    if name in _AGAINST_TARGET and estimate.target:
        label += f" to {estimate.target.name}"
    return plain(label)


def circular_letters(estimate: Estimate) -> str:
    """The user's letters for (H + iV)/sqrt2 and (H - iV)/sqrt2, the poles at y = 1 and -1."""
    return "RL" if estimate.data.origin.handedness == "plus" else "LR"


def main_metrics(estimate: Estimate) -> list[str]:
    """The metrics to show where there is no room for all."""
    minor = _MINOR | {"negativity"} if "concurrence" in estimate.metrics else _MINOR
    return [n for n in estimate.metrics if n not in minor and "_corrected" not in n]


def headline(estimate: Estimate) -> str:
    """The leading metric and the method, in a line."""
    if not (names := main_metrics(estimate)):
        return title(estimate)
    metric, label = estimate.metrics[names[0]], shortened(metric_label(names[0], estimate), 46)
    return f"{label}: {of_metric(metric)}.  {title(estimate)}"


def kind_of_draws(estimate: Estimate) -> str:
    """What the error bars were taken from."""
    is_posterior = estimate.details.get("point") == "mean" or "resamples" not in estimate.details
    return "Posterior" if is_posterior else "Bootstrap"


def two_sides(estimate: Estimate) -> str:
    """The key to lopsided error bars, if there are any."""
    if not any(map(is_lopsided, estimate.metrics.values())):
        return ""
    return "An error bar with two sides goes half of the way to each end of the interval."


def metric_words(name: str) -> str:
    return name.replace("_", " ")


def budget_entries(estimate: Estimate) -> dict[str, float]:
    """The main sources of error that are present, by their names for people."""
    names = ("counting", "excess_noise", "positivity", "apparatus")
    budget, own = (
        estimate.details["budget"],
        {"counting": "scatter"} if estimate.data.analogue else {},
    )
    return {own.get(name, metric_words(name)): budget[name] for name in names if budget[name]}


def conventions(estimate: Estimate) -> str:
    """The small print of a figure."""
    known = facts(estimate)
    return " ".join(f"{n}: {known[n]}." for n in ("Handedness", "Corrections") if n in known)


def fit_summary(estimate: Estimate) -> str:
    """The goodness-of-fit test in a line."""
    if not estimate.data.has_known_noise:
        return "not tested, because the readings have no scatter to compare with"
    if (fit := estimate.fit).p_value is None:
        name = measured(estimate)
        return f"not tested, because the {name} leave nothing over to test the model with"
    chance = "p < 0.0001" if fit.p_value < 1e-4 else f"p = {fit.p_value:.2g}"
    freedom = f"for {counted(fit.dof, 'degree')} of freedom" if fit.dof else "from any state"
    # A reader who looks p up in a chi-squared table must see why that differs.
    mean = fit.expected_deviance
    if mean is not None and abs(mean - fit.dof) > 0.1 * sqrt(2 * max(fit.dof, 1)):
        freedom += f" ({mean:.1f} is expected here)"
    text = f"deviance {fit.deviance:.1f} {freedom}, {chance}"
    if fit.inflation > 1:
        text += f"; the intervals are about {fit.inflation:.1f} times too narrow"
    elif fit.scatter > 1:
        text += f"; the error bars allow for {fit.scatter:.1f} times the scatter"
    return text


def facts(estimate: Estimate) -> dict[str, str]:
    """What a reader needs beside the numbers: their source, fit, corrections and conventions."""
    data, origin = estimate.data, estimate.data.origin
    total = counted(data.counts.sum(), "count")
    if data.analogue:
        total = (
            f"{counted(data.counts.size, 'reading')} of up to {data.counts.max():.3g} {data.unit}"
        )
    note = KINDS[data.experiment].corrections_note if origin.corrections else "none"
    entries = {
        "Sample": sample(estimate),
        "Run" if origin.is_run else "Source": origin.source,
        "Data": f"{total} in {counted(data.settings, 'setting')}",
        "Fit": fit_summary(estimate),
        "Corrections": ", ".join(origin.corrections) + note,
        **_budget_facts(estimate),
        "Posterior": _posterior_model(estimate.details),
        "Handedness": f"{origin.handedness}, {_HANDEDNESS[origin.handedness]}",
        "Gauge": estimate.details.get("gauge"),
        "Scale": estimate.details.get("scale"),
    }
    if data.dimension == 1:
        del entries["Handedness"]
    return {name: plain(text) for name, text in entries.items() if text}


def derived_facts(estimate: Estimate) -> dict[str, str]:
    """The eigenvalues and the visibilities, each with its error bar in brackets."""

    def entries(name: str) -> list[str]:
        if (values := estimate.matrices.get(name)) is None:
            return []
        pairs = zip(values.real, estimate.matrices[f"{name}_std"].real, strict=True)
        return [concise(v[None, None], s[None, None], max(decimals(s), 1))[0][0] for v, s in pairs]

    eigenvalues = entries("eigenvalues")
    if eigenvalues[_MOST_EIGENVALUES:]:
        eigenvalues[_MOST_EIGENVALUES - 2 : -1] = ["..."]
    visibilities = map(" ".join, zip(("H/V", "D/A", "R/L"), entries("visibilities"), strict=False))
    found = {"Eigenvalues": ", ".join(eigenvalues), "Visibilities": ", ".join(visibilities)}
    return {name: text for name, text in found.items() if text}


def _budget_facts(estimate: Estimate) -> dict[str, str]:
    if not (budget := estimate.details.get("budget")):
        return {}
    entries = ", ".join(f"{name} {_rough(sd)}" for name, sd in budget_entries(estimate).items())
    if largest := next(iter(budget["parts"].items()), None):
        entries += f"; the largest part is {largest[0]}, {_rough(largest[1])}"
    return {"Error budget": f"{metric_words(budget['metric'])}: {entries}", "Next": budget["next"]}


def _rough(sd: float) -> str:
    return fixed(sd, max(decimals(sd) - 1, 1))


def _posterior_model(details: Mapping[str, Any]) -> str:
    if "prior" not in details:
        return ""
    model = f"Bayesian, prior {details['prior']}, likelihood {details['likelihood']}"
    is_mean = details["point"] == "mean"
    return f"{model}; {'the values are' if is_mean else '--prior reports'} its means"


def notes(estimate: Estimate) -> list[str]:
    """The analysis's remarks that are milder than warnings."""
    return [plain(note) for note in estimate.details.get("notes", ())]


def warnings(estimate: Estimate) -> list[str]:
    """The warnings of the data and of the analysis, each once."""
    return list(dict.fromkeys(map(plain, (*estimate.data.origin.warnings, *estimate.warnings))))
