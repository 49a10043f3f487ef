"""What the counts themselves say about the apparatus and the excess noise.

Only residuals that no matrix can explain are used, whether or not it is positive, so a tolerance
alone never moves an estimate.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from labtomo.inference.contrasts import Contrasts, contrasts
from labtomo.inference.likelihood import Likelihood
from labtomo.inference.profile import Profile
from labtomo.inference.response import LinearResponse
from labtomo.inference.singles import has_useful_singles
from labtomo.inference.variances import Variances, sample_variances, score_tests
from labtomo.model.counts import CountModel
from labtomo.model.noise import Component, Disturbance, disturbance, noise_components
from labtomo.model.parameters import draw_shifts, limits
from labtomo.physics.arrays import Mask, Real

#: An effect is taken to be there, and may be corrected for, when its p-value is below this.
EVIDENCE_LEVEL = 0.002
# Noise that is less suspect than this would widen nothing noticeably.
_SUSPECT = 0.15
_VARIANCE_DRAWS = 16
_SURE, _TRIMMED, _EXPOSED = 0.9, 0.85, 0.1
_MOST_ROUNDS = 4
# The log-likelihood by which a cause must beat random noise.
_BETTER = 2.0
# A gain beyond this is no longer linear.
_LINEAR = 0.05


@dataclass(frozen=True, eq=False)
class Evidence:
    """The posterior of a model's nuisance parameters and random effects, given the contrasts.

    Attributes:
        held: Marks the parameters that belong to the unknown, and that keep their `start`.
        variances: Draws of each component's variance, shape (draws, components).
        visible: The probability that each component stands out of the other noise.
        is_settled: False if the effects are too gross to be found, and so to be corrected for.
    """

    model: CountModel
    start: Real
    held: Mask
    components: Sequence[Component]
    contrasts: Contrasts
    variances: Real
    visible: Real
    is_settled: bool = True

    @property
    def shows_noise(self) -> bool:
        return self.p_value < EVIDENCE_LEVEL

    @cached_property
    def p_value(self) -> float:
        """Of the claim that the counts have no excess noise, whatever the singles may have."""
        if not self.variances[:, self.on_counts].any():
            return 1.0
        known = self._covariance(self.variances.mean(axis=0) * ~self.on_counts)
        kernels = list(compress(self._kernels, self.on_counts))
        return float(score_tests(self.contrasts.values, known, kernels).min() * len(kernels))

    @cached_property
    def on_counts(self) -> Mask:
        return np.array([bool(c.on_counts.size) for c in self.components], dtype=bool)

    @cached_property
    def shows_apparatus(self) -> bool:
        """Whether the counts contradict the stated values of what has a tolerance."""
        free, is_stated = self.contrasts.free, ~self.is_free
        jacobian = (self.contrasts.of_parameters * self.sd)[:free, is_stated]
        kernel = jacobian @ jacobian.T
        known = self._covariance(self.variances.mean(axis=0), self.is_free)[:free, :free]
        return bool(score_tests(self.contrasts.values[:free], known, [kernel])[0] < EVIDENCE_LEVEL)

    @cached_property
    def means(self) -> tuple[Real, list[Real]]:
        """The posterior means of the shifts, shape (P,), and of each component's effects."""
        draws, (lowest, highest) = len(self.variances), limits(self.model.parameters)
        # A parameter that is bounded on both sides is expected midway.
        is_bounded = np.isfinite(lowest) & np.isfinite(highest)
        centres = np.where(is_bounded, [lowest, highest], 0.0).mean(axis=0)
        nothing = [np.zeros((draws, component.size)) for component in self.components]
        shifts, effects = self._updated(np.tile(centres, (draws, 1)), nothing, 0.0)
        return shifts.mean(axis=0), [own.mean(axis=0) for own in effects]

    @cached_property
    def correction(self) -> tuple[Real, Disturbance | None]:
        """The shifts and the noise that the evidence is strong enough to correct for."""
        shifts, effects = self.means
        # A leak makes a state look mixed, which no residual can tell from the state's own mixing.
        is_shown = np.array([p.action != "fraction" for p in self.model.parameters], dtype=bool)
        shifts = np.where(self.is_free | (is_shown & self.shows_apparatus), shifts, 0.0)
        if not (self.shows_noise and self.contrasts.free and self.is_settled):
            return shifts, None
        return shifts, self.noise_of([own[None] for own in effects])

    def needs(self, parameters: Mask) -> bool:
        """Whether some parameters explain the contrasts better than any random noise does."""
        if not (self.components and len(self.contrasts.values)):
            return True
        nothing = np.zeros(len(self.components))
        without = self.sampled(self._covariance(nothing, ~parameters))
        return self.sampled(self._covariance(nothing)).score > without.score + _BETTER

    def sampled(self, known: Real) -> Variances:
        """The variances of the components, on top of a `known` covariance of the contrasts."""
        # A fixed seed, so that the estimate does not depend on the analysis's.
        rng, largest = np.random.default_rng(0), [c.largest for c in self.components]
        values = self.contrasts.values
        return sample_variances(values, known, self._kernels, largest, _VARIANCE_DRAWS, rng)

    def with_variances(
        self, *, misfits: bool, suspect: float = _SUSPECT
    ) -> tuple["Evidence", bool]:
        """With the noise that the contrasts call for, and whether that is more than a suspicion.

        Noise whose p-value is above `suspect` is left out.
        """
        table, kernels = self.contrasts, self._kernels
        known = self._covariance(np.zeros(len(self.components)))
        if not kernels or not len(known):
            return self, False
        if not misfits and score_tests(table.values, known, kernels).min() * len(kernels) > suspect:
            return self, False
        variances, visible, _ = self.sampled(known)
        evidence = replace(self, variances=variances, visible=visible)
        if misfits or evidence.shows_noise:
            return evidence, True
        # On a mere suspicion, the long tails of the variances would govern every r.m.s. error, and
        # so would noise that the state can hide.
        variances = np.minimum(variances, np.quantile(variances, _TRIMMED, axis=0))
        is_kept = (table.exposed > _EXPOSED) & (evidence.p_value < suspect)
        return replace(evidence, variances=variances * (is_kept | ~evidence.on_counts)), False

    def named_components(self) -> dict[Component, float]:
        """The standard deviation of each kind of noise that the counts show beyond doubt."""
        found = zip(self.components, self.visible, np.median(self.variances, axis=0), strict=True)
        return {
            component: float(variance**0.5)
            for component, visible, variance in found
            if self.shows_noise and component.on_counts.size and visible > _SURE
        }

    def without_tolerances(self, shifts: Real) -> Real:
        """Drawn shifts (N, P), but with all that has a tolerance exactly where the fit puts it."""
        return np.where(self.is_free, shifts, self.correction[0])

    def noise_of(self, effects: Sequence[Real]) -> Disturbance:
        return disturbance(self.model.data, self.components, effects)

    def draw(self, draws: int, rng: np.random.Generator) -> tuple[Real, list[Real]]:
        """Shifts of shape (draws, P) and each component's effects, by Matheron's rule."""
        sd = np.sqrt(self.variances[np.arange(draws) % len(self.variances)])
        effects = [
            own[:, None] * rng.normal(size=(draws, component.size))
            if own.any()
            else np.zeros((draws, component.size))
            for component, own in zip(self.components, sd.T, strict=True)
        ]
        shifts = draw_shifts(self.model.parameters, draws, rng)
        return self._updated(shifts, effects, rng.normal(size=(draws, self.contrasts.free)))

    def _updated(
        self, shifts: Real, effects: list[Real], noise: Real | float
    ) -> tuple[Real, list[Real]]:
        """Draws from the prior, moved to agree with the contrasts that are free of positivity."""
        free, table = self.contrasts.free, self.contrasts
        jacobians = [jacobian[:free] for jacobian in table.of_effects]
        misses = table.values[:free] - shifts @ table.of_parameters[:free].T - noise
        misses -= sum(own @ j.T for own, j in zip(effects, jacobians, strict=True) if own.any())
        turn = np.arange(len(shifts)) % len(self.variances)
        for number, factor in enumerate(self._factors if free else ()):
            misses[turn == number] = cho_solve(factor, misses[turn == number].T).T
        shifts = (shifts + misses @ table.of_parameters[:free] * self.sd**2).clip(
            *limits(self.model.parameters)
        )
        effects = [
            own + variance[:, None] * (misses @ jacobian) if variance.any() else own
            for own, jacobian, variance in zip(
                effects, jacobians, self.variances[turn].T, strict=True
            )
        ]
        return np.where(self.held, self.start, shifts), effects

    @cached_property
    def _factors(self) -> list[tuple[Real, bool]]:
        free = self.contrasts.free
        return [cho_factor(self._covariance(own)[:free, :free]) for own in self.variances]

    @cached_property
    def sd(self) -> Real:
        return np.array([parameter.sd for parameter in self.model.parameters])

    @cached_property
    def is_free(self) -> Mask:
        return np.array([parameter.is_free for parameter in self.model.parameters], dtype=bool)

    @cached_property
    def _kernels(self) -> list[Real]:
        return [jacobian @ jacobian.T for jacobian in self.contrasts.of_effects]

    def _covariance(self, variances: Real, among: Mask | bool = True) -> Real:
        jacobian = self.contrasts.of_parameters * self.sd * among
        noise = sum(v * kernel for v, kernel in zip(variances, self._kernels, strict=True) if v)
        return np.asarray(np.eye(len(jacobian)) + jacobian @ jacobian.T + noise)


def weigh(
    profile: Profile, held: Mask, unmeasured: Real, *, with_noise: bool, misfits: bool
) -> Evidence:
    """The evidence about the best fit. Large effects are linearised about anew."""
    model, shifts = profile.model, profile.shifts
    data, optimum = profile.likelihood.data, profile.optimum
    components = []
    if with_noise:
        components = noise_components(
            model.data,
            model.groups,
            with_singles=has_useful_singles(model),
            with_plates=model.ahead is None,
        )
    effects = [np.zeros(component.size) for component in components]
    for _ in range(_MOST_ROUNDS):
        response = LinearResponse(model, data, optimum, unmeasured)
        table = contrasts(
            model,
            response,
            shifts,
            held,
            components,
            effects,
            with_positivity=misfits and with_noise,
        )
        nothing = np.zeros(len(components))
        evidence = Evidence(model, profile.shifts, held, components, table, nothing[None], nothing)
        evidence, is_shown = evidence.with_variances(misfits=misfits)
        if not is_shown:
            return evidence
        shifts, means = evidence.means
        means = [own * (c.action != "stray") for c, own in zip(components, means, strict=True)]
        steps = [new - old for new, old in zip(means, effects, strict=True)]
        if (longest := max(np.abs(step).max(initial=0) for step in steps)) < _LINEAR:
            return evidence
        effects = [old + step / max(longest, 1.0) for old, step in zip(effects, steps, strict=True)]
        data = model.at(shifts, evidence.noise_of([own[None] for own in effects]))
        optimum = Likelihood(data, model.groups).maximise(tolerance=1e-3)
    return replace(evidence, is_settled=longest < 3 * _LINEAR)
