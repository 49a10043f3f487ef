"""How well the model explains the counts: the fit test, the diagnosis and the excess noise."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from labtomo.inference.bootstrap import Simulator
from labtomo.inference.causes import Cause
from labtomo.inference.diagnosis import NO_CAUSE, Diagnosis, diagnose
from labtomo.inference.evidence import Evidence, weigh
from labtomo.inference.goodness import failed, misfit_warning
from labtomo.inference.problem import Problem, Source
from labtomo.inference.profile import Profile
from labtomo.inference.response import LinearResponse
from labtomo.inference.result import Fit
from labtomo.model.noise import Component

# Above four qubits each of the many fits behind a diagnosis would take seconds.
_LARGEST_DIAGNOSED = 16
_UNTESTED = (
    "These settings leave no freedom to test for excess noise, so the error bars {}. More "
    "settings, or --passes 2, would test it."
)


@dataclass(frozen=True, eq=False)
class Appraisal:
    """What the counts of a problem show besides its unknown."""

    problem: Problem
    test: Fit
    diagnosis: Diagnosis | None
    evidence: Evidence
    with_noise: bool

    @cached_property
    def corrected(self) -> Problem:
        """The problem with all that the evidence is strong enough for in its expected counts."""
        problem, (shifts, noise) = self.problem, self.evidence.correction
        if not shifts.any() and noise is None:
            return problem
        assert problem.tomography
        data = self.evidence.model.at(shifts, noise)
        tomography = replace(problem.tomography, model=replace(problem.model, data=data))
        return replace(problem, data=data, tomography=tomography, uncorrected=problem)

    @cached_property
    def simulator(self) -> Simulator:
        best = self.corrected
        response = LinearResponse(best.model, best.data, best.optimum, best.completeness.unmeasured)
        return Simulator(self.evidence, response)

    def corrections(self) -> list[str]:
        """The names of what `corrected` allows for."""
        names = [cause.name for cause in self.diagnosis.fitted] if self.diagnosis else []
        if self.evidence.shows_apparatus:
            names.append("errors of the apparatus that the counts show")
        if self.evidence.correction[1] is not None:
            names += [component.words for component in self._named_noise] or ["excess noise"]
        return names

    @property
    def _named_noise(self) -> dict[Component, float]:
        """A mistake of the labels only looks like noise."""
        return {} if self.diagnosis and self.diagnosis.mend else self.evidence.named_components()

    def details(self) -> dict[str, Any]:
        evidence = self.evidence
        sizes = zip(evidence.components, evidence.variances.T, evidence.visible, strict=True)
        noise = {
            "model": "fitted" if self.with_noise else "counting",
            "contrasts": evidence.contrasts.free,
            "detected": evidence.shows_noise,
            "components": {
                component.name: {"std": float(np.median(variances) ** 0.5), "probability": visible}
                for component, variances, visible in sizes
            },
        }
        return {"noise": noise, **({"diagnosis": self.diagnosis.report} if self.diagnosis else {})}

    def warnings(self, *, is_corrected: bool, can_correct: bool) -> list[str]:
        is_tested = self.problem.data.has_known_noise
        warnings = [misfit_warning(self.test)] if is_tested and failed(self.test) else []
        sentences = list(self.diagnosis.sentences) if self.diagnosis else []
        named = [
            f"{component.words} ({_size(component, sd)})"
            for component, sd in self._named_noise.items()
            if not any(component.words in sentence for sentence in sentences)
        ]
        if named:
            sentences = [s for s in sentences if s != NO_CAUSE]
            sentences.append(f"The excess noise looks like {' and '.join(named)}.")
        if self.diagnosis and self.diagnosis.mend:
            sentences.append("Do not use these numbers before that is settled.")
        elif sentences and self.corrections():
            if is_corrected:
                sentences.append("The estimate is corrected for what the counts show of this.")
            elif can_correct:
                sentences.append("The estimate is not corrected for this; --correct would do that.")
        if sentences:
            warnings.append(" ".join(sentences))
        if is_tested and self.with_noise and not self.test.dof:
            shown = self.evidence.variances[:, self.evidence.on_counts].any()
            warnings.append(
                _UNTESTED.format("may hold only part of it" if shown else "assume none")
            )
        return warnings


def appraise(
    problem: Problem, source: Source | None, *, with_noise: bool, corrects: bool = True
) -> Appraisal:
    """`source` is the estimator's own fit, if that has nuisance parameters of its own.

    Without noise and corrections, the causes that are found enter neither value nor error bars.
    """
    if source:
        profile = Profile(source.model, source.shifts).optimised()
        test = profile.test(problem.completeness)
    else:
        profile, test = problem.profile, problem.test
    completeness = problem.completeness

    def evidence_of(best: Profile) -> Evidence:
        held = np.pad(profile.is_free, (0, len(best.shifts) - len(profile.shifts)))
        misfits = failed(test if best is profile else best.test(completeness))
        return weigh(best, held, completeness.unmeasured, with_noise=with_noise, misfits=misfits)

    diagnosis = None
    data = problem.data
    if failed(test) and data.has_known_noise and data.dimension <= _LARGEST_DIAGNOSED:
        diagnosis = diagnose(profile, completeness)
    evidence = evidence_of(diagnosis.profile if diagnosis and (with_noise or corrects) else profile)
    if diagnosis and with_noise:
        # Any pattern explains a part of random noise.
        kept = [c for c in diagnosis.fitted if _is_needed(c, evidence)]
        if not (diagnosis.report["explained"] or all(c.is_evident for c in kept)):
            # A pattern that was fitted to noise can lead so far astray that it seems needed there.
            from_stated = evidence_of(profile.including(diagnosis.profile.model))
            kept = [c for c in kept if _is_needed(c, from_stated)]
        if len(kept) < len(diagnosis.fitted):
            diagnosis = diagnose(profile, completeness, among=[c.name for c in kept])
            evidence = evidence_of(diagnosis.profile)
    if with_noise:
        test = replace(test, inflation=1.0)
    return Appraisal(problem, test, diagnosis, evidence, with_noise)


def _is_needed(cause: Cause, evidence: Evidence) -> bool:
    parts = np.array([parameter.part for parameter in evidence.model.parameters], dtype=str)
    return cause.is_evident or evidence.needs((parts == cause.name) & evidence.is_free)


def _size(component: Component, sd: float) -> str:
    if component.action == "turn":
        where = "on the Bloch sphere" if component.axes is None else "at each move"
        return f"{np.degrees(sd):.2g} degrees rms {where}"
    return f"{100 * sd:.2g} % rms" + (" of the mean count" if component.action == "stray" else "")
