"""Why a fit fails: the usual faults are fitted one by one, along with the state."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import fdtrc

from labtomo.data.dataset import DataSet
from labtomo.inference.causes import Cause, usual_causes
from labtomo.inference.completeness import Completeness
from labtomo.inference.goodness import MISFIT_LEVEL, deviance, failed, state_fit
from labtomo.inference.likelihood import Likelihood, Response
from labtomo.physics.arrays import Real

_MOST_CLAIMS = 4
# A fault is told apart from the state when no change of state can mimic this share of its effect.
_DISTINCT = 0.03
# Causes whose deviances differ by less than this many variances are not told apart either.
_TIE = 6.0


class _Trial:
    """The best state for some faults of given sizes."""

    def __init__(self, data: DataSet, causes: Sequence[Cause], values: Real) -> None:
        self.data, self.causes, self.values = data, causes, values
        self.model = Likelihood(self._faulty(values))
        self.optimum = self.model.maximise(tolerance=1e-3)
        self.deviance = deviance(data.counts, self.optimum.expected)
        self._scales = np.array([scale for cause in causes for scale in cause.scales])
        # A weak penalty keeps the sizes that the counts hardly constrain plausible.
        self._cost = self.deviance + float(((values / self._scales) ** 2).sum())

    def sizes(self, values: Real | None = None) -> list[Real]:
        ends = np.cumsum([len(cause.scales) for cause in self.causes], dtype=int)
        return np.split(self.values if values is None else values, ends)[:-1]

    def _faulty(self, values: Real) -> DataSet:
        data = self.data
        for cause, size in zip(self.causes, self.sizes(values), strict=True):
            data = cause.apply(data, size)
        return data

    def slopes(self, cause: Cause, response: Response) -> Real:
        """The change of the expected counts with each parameter of a fault, in deviations."""
        data, rho, tiny = self.model.data, self.optimum.rho, 1e-6
        signal = self.optimum.expected - data.background
        totals = [np.bincount(self.model.groups, s.sum(axis=1)) for s in (signal, data.signal(rho))]
        flux = (totals[0] / totals[1].clip(1e-300))[self.model.groups, None]
        moved = [cause.apply(data, tiny * unit) for unit in np.eye(len(cause.scales))]
        changes = [flux * d.signal(rho) + d.background - self.optimum.expected for d in moved]
        return np.asarray(np.reshape(changes, (len(moved), -1)) / (tiny * response.noise)).T

    def residuals(self, response: Response) -> Real:
        return np.asarray((self.data.counts - self.optimum.expected).ravel() / response.noise)

    def refined(self) -> "_Trial":
        """Gauss-Newton steps on the sizes of the faults, with the state fitted at each."""
        trial, scales = self, self._scales
        lowest = np.array(
            [0 if c.never_negative else -3 * s for c in self.causes for s in c.scales]
        )
        for _ in range(12):
            response = Response(trial.model, trial.optimum)
            slopes = np.hstack([trial.slopes(cause, response) for cause in self.causes])
            pull = slopes.T @ trial.residuals(response) - trial.values / scales**2
            stiffness = slopes.T @ response.beyond_fit(slopes) + np.diag(scales**-2.0)
            step = np.linalg.solve(stiffness, pull)
            if step @ pull < 0.1 + 1e-3 * trial.deviance:
                break
            step /= max(1.0, float(np.abs(step / scales).max()))
            for length in (1.0, 0.4, 0.1):
                values = np.clip(trial.values + length * step, lowest, 3 * scales)
                if (better := _Trial(self.data, self.causes, values))._cost < trial._cost:
                    break
            gain = trial._cost - better._cost
            trial = better if gain > 0 else trial
            if gain < 0.1:
                break
        return trial


@dataclass(frozen=True, eq=False)
class _Finding:
    cause: Cause
    deviance: float
    size: str
    identifiable: bool
    p_value: float
    trial: _Trial | None


def diagnose(data: DataSet, coverage: Completeness) -> tuple[dict[str, Any], str]:
    """Try the usual causes of a misfit. Returns the figures, fit for JSON, and a few sentences.

    A cause is claimed when it explains far more than chance would, in a way that no change of the
    state could. Claimed causes stay in the model while the others are tried again.
    """
    base = first = _Trial(data, [], np.zeros(0))
    test = state_fit(base.model, base.optimum, coverage)
    causes, sentences = usual_causes(data), []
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
        test = state_fit(base.model, base.optimum, coverage, len(base.values))
        margin = _TIE * test.inflation**2
        ties.append([f.cause.name for f in proven[1:] if f.deviance < best.deviance + margin])
        if failed(test):
            findings = _survey(base, [cause for cause in causes if cause not in claimed])

    sizes = {cause: cause.describe(size) for cause, size in zip(claimed, base.sizes(), strict=True)}
    if claimed:
        named = [
            f"{cause.name} ({sizes[cause]})" + f", or else {' or '.join(others)}" * bool(others)
            for cause, others in zip(claimed, ties, strict=True)
        ]
        sentences.append(
            f"{'Possible partial' if failed(test) else 'Likely'} cause: {'; and '.join(named)}. "
            "That lowers the deviance from "
            f"{first.deviance:.0f} to {base.deviance:.0f}, "
            + ("which is still a misfit." if failed(test) else "which counting noise explains.")
        )
    elif failed(test):
        sentences.append(
            "No usual cause both explains the misfit and can be told apart from the state."
        )
    else:
        sentences.append("The coincidences alone fit, so look at the singles and the tolerances.")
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
    figures = {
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
    return figures, " ".join(sentences)


def _survey(base: _Trial, causes: Sequence[Cause]) -> list[_Finding]:
    """Each cause on top of those in `base`, the best first."""
    response = Response(base.model, base.optimum)
    residuals = base.residuals(response)
    # Here the state may be any Hermitian matrix: evidence must not rest on positivity alone.
    known = [response.beyond_flux(base.slopes(cause, response)) for cause in base.causes]
    mimic = _span(np.hstack([response.of_state, *known]))
    freedom = len(residuals) - float(response.leverage.sum()) - len(base.values)

    findings, starts = [], []
    for cause in causes:
        raw = base.slopes(cause, response)
        slopes = response.beyond_flux(raw)
        own = slopes - mimic @ (mimic.T @ slopes)
        distinct = _span(own / np.linalg.norm(raw, axis=0).clip(1e-9), _DISTINCT)
        score, count = float(((residuals @ distinct) ** 2).sum()), distinct.shape[1]
        stiffness = slopes.T @ response.beyond_fit(raw) + np.diag(np.array(cause.scales) ** -2.0)
        size = np.linalg.solve(stiffness, slopes.T @ residuals)
        size = np.maximum(size, 0) if cause.never_negative else size
        left = max(base.deviance - float(size @ slopes.T @ residuals), 0.0)
        findings.append(_Finding(cause, left, cause.describe(size), count > 0, 1.0, None))
        starts.append((score, count))

    # The quadratic forecast stands for causes that promise little. The others get a full fit.
    full_fits = len(causes) if base.data.dimension <= 4 else 3
    for n in np.argsort([f.deviance for f in findings], kind="stable")[:full_fits]:
        cause, (score, count) = causes[n], starts[n]
        if findings[n].deviance > 0.95 * base.deviance:
            break
        values = np.concatenate([base.values, np.zeros(len(cause.scales))])
        trial = _Trial(base.data, [*base.causes, cause], values).refined()
        left = min(trial.deviance, base.deviance)
        # What is left over sets the noise: in a bad misfit any parameter explains something.
        rest = max(freedom - len(cause.scales), 1.0)
        noise = max(1.0, left / rest)
        ratio = min(score, base.deviance - left) / max(count, 1) / noise
        chance = float(fdtrc(max(count, 1), rest if noise > 1.5 else 1e6, ratio))
        size = cause.describe(trial.sizes()[-1])
        findings[n] = replace(findings[n], deviance=left, size=size, p_value=chance, trial=trial)
    return sorted(findings, key=lambda finding: finding.deviance)


def _span(columns: Real, least: float | None = None) -> Real:
    """Orthonormal columns for the directions stronger than `least`, or than rounding."""
    vectors, strengths, _ = np.linalg.svd(columns, full_matrices=False)
    return np.asarray(vectors[:, strengths > (least or 1e-7 * strengths[0])])
