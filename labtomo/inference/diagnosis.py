"""Why a fit fails: the usual faults are fitted one by one, along with the state."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import fdtrc

from labtomo.inference.causes import Cause, usual_causes
from labtomo.inference.completeness import Completeness
from labtomo.inference.goodness import MISFIT_LEVEL, failed
from labtomo.inference.mistakes import Mistake, possible_mistakes
from labtomo.inference.profile import Profile

NO_CAUSE = "No usual cause both explains the misfit and can be told apart from the state."
_MOST_CLAIMS = 4
# Causes whose deviances differ by less than this many variances are not told apart.
_TIE = 6.0
# What a further parameter must explain, in variances, for its cause to be preferred.
_PRICE = 4.0


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """`report` is fit for JSON. `profile` is the best fit with the parameters of the `fitted`.

    `mend` is the option that mends a mistake, if one was found.
    """

    report: dict[str, Any]
    sentences: list[str]
    fitted: list[Cause]
    profile: Profile
    mend: str


@dataclass(frozen=True, eq=False)
class _Trial:
    """A cause on top of a fit. It can mimic no change of the state in `distinct` directions."""

    cause: Cause
    deviance: float
    size: str
    distinct: int
    p_value: float = 1.0
    profile: Profile | None = None
    option: str = ""


def diagnose(
    first: Profile, completeness: Completeness, among: Collection[str] | None = None
) -> Diagnosis:
    """Try the usual causes of a misfit.

    A cause is claimed when it explains far more than chance would, in a way that no change of the
    state could. Claimed causes stay in the model while the others are tried again. Of those
    that would be fitted, only the ones named in `among` may be claimed, if that is given.
    """
    base, test, causes = first, first.test(completeness), usual_causes(first.model)
    mistakes = [_mended(first, mistake) for mistake in possible_mistakes(first, test.dof)]
    trials = alone = sorted(_survey(base, causes) + mistakes, key=lambda trial: trial.deviance)
    claims: list[tuple[_Trial, list[_Trial]]] = []
    while failed(test) and len(claims) < _MOST_CLAIMS:
        allowed = [
            t for t in trials if among is None or t.cause.name in among or not t.cause.is_fitted
        ]
        if not (proven := _proven(allowed, 4 * MISFIT_LEVEL / len(causes), test.dof)):
            break
        best, *others = proven
        assert best.profile
        base = best.profile
        test = base.test(completeness)
        margin = _TIE * test.scatter**2
        rivals = [
            t for t in others if t.deviance < best.deviance + margin and t.distinct <= best.distinct
        ]
        claims.append((best, rivals))
        if best.option:
            break
        if failed(test):
            trials = _survey(base, [c for c in causes if all(c is not t.cause for t, _ in claims)])

    ends = np.cumsum([len(first.shifts), *(len(trial.cause.parameters) for trial, _ in claims)])
    shifts = zip(claims, np.split(base.shifts, ends)[1:], strict=False)
    sizes = {trial.cause: trial.cause.describe(size) for (trial, _), size in shifts}
    sentences = [_verdict(claims, sizes, first.deviance, base.deviance, is_misfit=failed(test))]
    if failed(test):
        sentences += _doubts(first, [t for t in trials if t.deviance < base.deviance / 2])
    report = {
        "deviance": first.deviance,
        "remaining_deviance": base.deviance,
        "explained": not failed(test),
        "causes": [
            {
                "cause": trial.cause.name,
                "deviance": trial.deviance,
                "explains": 1 - trial.deviance / max(first.deviance, 1e-12),
                "size": sizes.get(trial.cause, trial.size),
                "identifiable": bool(trial.distinct) or trial.cause in sizes,
                "claimed": trial.cause in sizes,
            }
            for trial in alone
        ],
    }
    fitted = [t.cause for t, _ in claims if t.cause.is_fitted]
    if len(fitted) < len(claims):
        base = first.including(first.model.with_parameters(p for c in fitted for p in c.parameters))
        base = base.optimised() if fitted else first
    return Diagnosis(report, sentences, fitted, base, claims[0][0].option if claims else "")


def _proven(trials: Sequence[_Trial], level: float, dof: int) -> list[_Trial]:
    """The causes that chance cannot explain, the one that does most with least first."""
    proven = [t for t in trials if t.profile and t.p_value < level]
    proven = [t for t in proven if not t.cause.last_resort] or proven
    noise = max(1.0, min((t.deviance / max(dof - t.distinct, 1) for t in proven), default=1.0))
    return sorted(
        proven, key=lambda t: (not t.cause.is_evident, t.deviance + _PRICE * noise * t.distinct)
    )


def _verdict(
    claims: Sequence[tuple[_Trial, Sequence[_Trial]]],
    sizes: dict[Cause, str],
    before: float,
    after: float,
    *,
    is_misfit: bool,
) -> str:
    if not claims:
        return NO_CAUSE
    named = []
    for trial, rivals in claims:
        text = f"{trial.cause.name} ({sizes[trial.cause]})"
        others = [f"{t.cause.name} ({t.size})" if t.option else t.cause.name for t in rivals]
        named.append(f"{text}, or else {' or '.join(others)}" if others else text)
    ending = "which is still a misfit." if is_misfit else "which counting noise explains."
    return " ".join(
        [
            f"{'Possible partial' if is_misfit else 'Likely'} cause: {'; and '.join(named)}.",
            f"That lowers the deviance from {before:.0f} to {after:.0f}, {ending}",
            *dict.fromkeys(trial.cause.remedy for trial, _ in claims if trial.cause.remedy),
        ]
    )


def _doubts(first: Profile, promising: Sequence[_Trial]) -> list[str]:
    data, sentences = first.model.data, []
    hidden = [t.cause for t in promising if not (t.distinct or t.option or t.cause.last_resort)]
    if names := [cause.name for cause in hidden[:3] if not cause.is_evident]:
        sentences.append(
            f"It could be, though these settings cannot show it, {' or '.join(names)}."
        )
    if data.analysers is None and set(data.dims) == {2}:
        sentences.append("Plate errors were not tried, because no bench describes the plates.")
    return sentences


def _mended(base: Profile, mistake: Mistake) -> _Trial:
    size, left = f"mended by {mistake.option}", mistake.profile.deviance
    gain = base.deviance - left
    # Most excess noise hits the bright rows hardest, and must not be taken for a few bad ones.
    p_value = _p_value(
        base, gain / 2 if mistake.freedom else gain, left, mistake.freedom, bool(mistake.freedom)
    )
    cause = Cause(mistake.name, (), lambda _: size)
    return _Trial(
        cause,
        left,
        size,
        mistake.freedom,
        p_value * mistake.alternatives,
        mistake.profile,
        mistake.option,
    )


def _survey(base: Profile, causes: Sequence[Cause]) -> list[_Trial]:
    """Each cause on top of what `base` holds, the best first."""
    every = base.including(base.model.with_parameters(p for c in causes for p in c.parameters))
    sizes = [len(base.shifts), *(len(cause.parameters) for cause in causes)]
    owner = np.repeat(np.arange(-1, len(causes)), sizes)
    # What the tolerances have taken up of a fault is still evidence for it.
    residuals = base.residuals + base.jacobian @ np.where(base.is_free, 0, base.shifts)

    trials, scores = [], []
    for number, cause in enumerate(causes):
        distinct = every.distinct(owner == number, every.is_free & (owner < 0))
        step, gain = every.step((owner < 0) | (owner == number))
        size, left = cause.describe(step[owner == number]), max(base.deviance - gain, 0.0)
        trials.append(_Trial(cause, 0.0 if cause.is_evident else left, size, distinct.shape[1]))
        scores.append(float(((residuals @ distinct) ** 2).sum()))

    # The quadratic forecast stands for causes that promise little. The others get a full fit.
    full_fits = len(causes) if base.model.data.dimension <= 4 else 3
    for n in np.argsort([trial.deviance for trial in trials], kind="stable")[:full_fits]:
        cause, count = causes[n], trials[n].distinct
        if trials[n].deviance > 0.95 * base.deviance:
            break
        profile = base.including(base.model.with_parameters(cause.parameters)).optimised()
        left, shifts = min(profile.deviance, base.deviance), profile.shifts[len(base.shifts) :]
        p_value = _p_value(base, min(scores[n], base.deviance - left), left, count)
        if cause.is_evident or not count or cause.is_refuted(shifts):
            p_value = 0.0 if cause.is_evident else 1.0
        trials[n] = replace(
            trials[n], deviance=left, size=cause.describe(shifts), p_value=p_value, profile=profile
        )
    return sorted(trials, key=lambda trial: trial.deviance)


def _p_value(base: Profile, gain: float, left: float, count: int, is_noisy: bool = False) -> float:
    """The F-test of a `gain` of deviance by `count` parameters.

    What is `left` sets the noise: in a bad misfit any parameter explains something.
    """
    freedom = len(base.residuals) - base.response.leverage.sum() - base.is_free.sum()
    rest = max(float(freedom) - count, 1.0)
    noise = max(1.0, left / rest)
    ratio = max(gain, 0.0) / max(count, 1) / noise
    return float(fdtrc(max(count, 1), rest if is_noisy or noise > 1.5 else 1e6, ratio))
