"""The measured S of a Bell test, and what may be claimed of it."""

from dataclasses import replace
from functools import partial

import numpy as np

from labtomo.errors import InputError
from labtomo.inference.experiments.bell import CORRELATIONS, BellTest, bell_test
from labtomo.inference.experiments.directions import polarizer_deg
from labtomo.inference.problem import Problem, Reconstruction
from labtomo.inference.result import Estimate
from labtomo.physics.arrays import TINY, Real

#: A violation is claimed from this many standard deviations above 2.
CLAIMED_FROM = 3.0
_RESAMPLES = 2000
_QUANTUM_LIMIT = 8**0.5
_ASSUMED = (
    "This test assumes that the detected pairs are a fair sample of all pairs at every setting, "
    "and that neither the source nor the other arm knows an arm's setting. It closes no loophole."
)
_ONE_DETECTOR = (
    "With one detector in an arm its two outcomes are counted in turn, so the source must be "
    "steady, and the arm equally efficient for both. The error bars hold what the counts show "
    "against that."
)


def fit(problem: Problem, *, resamples: int | None, **_: object) -> Reconstruction:
    """S from the raw counts. Its errors are taken from the S of steady light and equal ports."""
    test = bell_test(problem.data)
    if not np.bincount(test.cells.ravel() // 4, problem.data.counts.ravel()).all():
        raise InputError(
            "A pair of settings has no counts at all, so its correlation is unknown. Check the "
            "source, and count for longer."
        )
    return Reconstruction(
        test.values(problem.data.counts[None])[0],
        test.values,
        resamples or _RESAMPLES,
        describe=test.quantities,
        truths=test.true_values,
        finish=partial(_with_verdict, test),
    )


def _with_verdict(test: BellTest, result: Estimate, _: object) -> Estimate:
    s = result.metrics["bell_s"]
    distance = (s.value - 2) / max(s.std, TINY)
    is_violated = distance >= CLAIMED_FROM and s.interval[0] > 2
    verdict = (
        f"S is {abs(distance):.1f} standard deviations {'above' if distance > 0 else 'below'} 2"
    )
    if is_violated:
        verdict += ", so the CHSH inequality is violated."
    elif distance > 0:
        verdict += ", which is too little to claim a violation."
    else:
        verdict += ", so the CHSH inequality is not violated."
    names = ("a", "a'", "b", "b'")
    settings = dict(zip(names, map(_words, test.axes.reshape(4, 3)), strict=True))
    formula = _formula(np.array([result.metrics[name].value for name in CORRELATIONS]))
    listed = ", ".join(f"{name} = {words}" for name, words in settings.items())
    notes = [verdict, f"S = {formula}, with {listed}.", _ASSUMED]
    if 1 in test.data.ports:
        notes.append(_ONE_DETECTOR)
    warnings = result.warnings
    if s.interval[0] > _QUANTUM_LIMIT:
        warnings += (
            "S is beyond 2.83, which no quantum state allows. Check the angles, the counting "
            "times, and that nothing was subtracted from the counts.",
        )
    bell = {"sigmas": distance, "violated": is_violated, "formula": formula, "axes": test.axes}
    details = {**result.details, "bell": bell | {"settings": settings}, "notes": notes}
    return replace(result, details=details, warnings=warnings)


def _formula(correlations: Real) -> str:
    """The one of the four sums that these correlations make largest."""
    odd = np.abs(correlations.sum() - 2 * correlations).argmax()
    terms = ("E(a, b)", "E(a, b')", "E(a', b)", "E(a', b')")
    signed = " ".join(f"{'-' if n == odd else '+'} {term}" for n, term in enumerate(terms))
    return f"|{signed.removeprefix('+ ')}|"


def _words(axis: Real) -> str:
    ellipticity = np.degrees(np.arcsin(np.clip(axis[1], -1, 1))) / 2
    linear = f"{polarizer_deg(axis):g} deg"
    return linear if abs(ellipticity) < 0.5 else f"{linear} (ellipticity {ellipticity:.1f} deg)"
