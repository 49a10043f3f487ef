"""Why a fit fails: the usual faults are fitted one by one, along with the state."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import fdtrc

from labtomo.inference.causes import Cause, usual_causes
from labtomo.inference.completeness import Completeness
from labtomo.inference.goodness import MISFIT_LEVEL, failed
from labtomo.inference.profile import Profile

_MOST_CLAIMS = 4
# Causes whose deviances differ by less than this many variances are not told apart.
_TIE = 6.0


@dataclass(frozen=True, eq=False)
class _Finding:
    cause: Cause
    deviance: float
    size: str
    identifiable: bool
    p_value: float
    trial: Profile | None


def diagnose(first: Profile, completeness: Completeness) -> tuple[dict[str, Any], str]:
    """Try the usual causes of a misfit. Returns the findings, fit for JSON, and a few sentences.

    A cause is claimed when it explains far more than chance would, in a way that no change of the
    state could. Claimed causes stay in the model while the others are tried again.
    """
    base, test, data = first, first.test(completeness), first.model.data
    causes, sentences = usual_causes(first.model), []
    findings = alone = _survey(base, causes)
    claimed: list[Cause] = []
    ties: list[list[str]] = []
    while failed(test) and len(claimed) < _MOST_CLAIMS:
        level = 4 * MISFIT_LEVEL / len(causes)
        proven = [f for f in findings if f.identifiable and f.p_value < level and f.trial]
        proven = [f for f in proven if not f.cause.last_resort] or proven
        if not proven or (best := proven[0]).trial is None:
            break
        base = best.trial
        claimed.append(best.cause)
        test = base.test(completeness)
        margin = _TIE * test.inflation**2
        ties.append([f.cause.name for f in proven[1:] if f.deviance < best.deviance + margin])
        if failed(test):
            findings = _survey(base, [cause for cause in causes if cause not in claimed])

    ends = np.cumsum([len(first.shifts), *(len(cause.parameters) for cause in claimed)])
    shifts = zip(claimed, np.split(base.shifts, ends)[1:], strict=False)
    sizes = {cause: cause.describe(size) for cause, size in shifts}
    if claimed:
        named = [
            ", or else ".join(filter(None, [f"{cause.name} ({sizes[cause]})", " or ".join(others)]))
            for cause, others in zip(claimed, ties, strict=True)
        ]
        sentences.append(
            f"{'Possible partial' if failed(test) else 'Likely'} cause: {'; and '.join(named)}. "
            "That lowers the deviance from "
            f"{first.deviance:.0f} to {base.deviance:.0f}, "
            + ("which is still a misfit." if failed(test) else "which counting noise explains.")
        )
    else:
        sentences.append(
            "No usual cause both explains the misfit and can be told apart from the state."
        )
    if failed(test):
        hidden = [
            f.cause.name
            for f in findings
            if not (f.identifiable or f.cause.last_resort) and f.deviance < base.deviance / 2
        ]
        if hidden:
            sentences.append(
                f"It could be, though these settings cannot show it, {' or '.join(hidden[:3])}."
            )
        if data.analysers is None and set(data.dims) == {2}:
            sentences.append("Plate errors were not tried, because no bench describes the plates.")
    report = {
        "deviance": first.deviance,
        "remaining_deviance": base.deviance,
        "explained": not failed(test),
        "causes": [
            {
                "cause": f.cause.name,
                "deviance": f.deviance,
                "explains": 1 - f.deviance / max(first.deviance, 1e-12),
                "size": sizes.get(f.cause, f.size),
                "identifiable": f.identifiable or f.cause in claimed,
                "claimed": f.cause in claimed,
            }
            for f in alone
        ],
    }
    return report, " ".join(sentences)


def _survey(base: Profile, causes: Sequence[Cause]) -> list[_Finding]:
    """Each cause on top of what `base` holds, the best first."""
    every = base.including(base.model.with_parameters(p for c in causes for p in c.parameters))
    sizes = [len(base.shifts), *(len(cause.parameters) for cause in causes)]
    owner = np.repeat(np.arange(-1, len(causes)), sizes)
    known = every.is_free & (owner < 0)
    freedom = len(base.residuals) - float(base.response.leverage.sum()) - known.sum()

    # What the tolerances have taken up of a fault is still evidence for it.
    residuals = base.residuals + base.jacobian @ np.where(base.is_free, 0, base.shifts)

    findings, scores = [], []
    for number, cause in enumerate(causes):
        distinct = every.distinct(owner == number, known)
        step, gain = every.step((owner < 0) | (owner == number))
        size, count = cause.describe(step[owner == number]), distinct.shape[1]
        findings.append(_Finding(cause, max(base.deviance - gain, 0.0), size, count > 0, 1.0, None))
        scores.append((float(((residuals @ distinct) ** 2).sum()), count))

    # The quadratic forecast stands for causes that promise little. The others get a full fit.
    full_fits = len(causes) if base.model.data.dimension <= 4 else 3
    for n in np.argsort([f.deviance for f in findings], kind="stable")[:full_fits]:
        cause, (score, count) = causes[n], scores[n]
        if findings[n].deviance > 0.95 * base.deviance:
            break
        trial = base.including(base.model.with_parameters(cause.parameters)).optimised()
        left = min(trial.deviance, base.deviance)
        # What is left over sets the noise: in a bad misfit any parameter explains something.
        rest = max(freedom - len(cause.parameters), 1.0)
        noise = max(1.0, left / rest)
        ratio = min(score, base.deviance - left) / max(count, 1) / noise
        p_value = float(fdtrc(max(count, 1), rest if noise > 1.5 else 1e6, ratio))
        size = cause.describe(trial.shifts[len(base.shifts) :])
        findings[n] = replace(findings[n], deviance=left, size=size, p_value=p_value, trial=trial)
    return sorted(findings, key=lambda finding: finding.deviance)
