"""What the pipeline gives an estimator, and what it gets back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from labtomo.data.dataset import DataSet
from labtomo.inference.completeness import Completeness
from labtomo.inference.experiments.kind import Describe, Tomography
from labtomo.inference.likelihood import Likelihood, Optimum
from labtomo.inference.profile import Profile
from labtomo.inference.result import Estimate, Fit, Metric, Target
from labtomo.model.counts import CountModel
from labtomo.physics.arrays import TINY, Complex, Real

# A repeat is fitted to a small fraction of its own standard deviation.
_TOLERANCE = 1e-2


class Source(NamedTuple):
    """A fit to simulate: a state, and the `shifts` of the model's parameters."""

    model: CountModel
    rho: Complex
    shifts: Real


class Curve(NamedTuple):
    """A fit to simulate that is no state.

    Attributes:
        signals: The fitted counts less background, (S, K); then those of rivals that err otherwise.
        jacobian: Their derivatives by the curve's parameters, shape (S * K, P).
        slopes: Their derivatives along the scan, in units of its range, shape (S, K).
        places: Where each setting lies along the scan, in any unit, shape (S,).
        repeatability: The stated standard deviation of each place, in units of the range.
    """

    signals: list[Real]
    jacobian: Real
    slopes: Real
    places: Real
    repeatability: float = 0.0


@dataclass(frozen=True, eq=False)
class Problem:
    """A data set as a state tomography, with the work on it that several steps share.

    An experiment that is no tomography has only its `data`. Where these have been corrected for
    what the counts showed of the apparatus, `uncorrected` is the problem as it was stated.
    """

    data: DataSet
    tomography: Tomography | None
    target: Target | None
    rng: np.random.Generator
    uncorrected: "Problem | None" = None

    @property
    def model(self) -> CountModel:
        assert self.tomography
        return self.tomography.model

    @cached_property
    def completeness(self) -> Completeness:
        assert self.tomography
        return self.uncorrected.completeness if self.uncorrected else self.tomography.completeness()

    @cached_property
    def likelihood(self) -> Likelihood:
        return Likelihood(self.data, self.model.groups)

    @cached_property
    def optimum(self) -> Optimum:
        """The state of highest likelihood on the apparatus as stated."""
        return self.likelihood.maximise()

    @cached_property
    def profile(self) -> Profile:
        """The best fit on any apparatus within the tolerances."""
        stated = np.zeros(len(self.model.parameters))
        return Profile(self.model, stated, (self.likelihood, self.optimum)).optimised()

    @cached_property
    def test(self) -> Fit:
        return self.profile.test(self.completeness)

    def maximise_each(self, repeats: Real) -> Complex:
        """The maximum-likelihood states, shape (N, d, d), of counts of shape (N, S, K).

        With incomplete settings each fit is also pushed, along the unmeasured components, as far
        as positivity lets it go, so that they span the states that the counts cannot tell apart.
        """
        return self.likelihood.maximise_each(repeats, _TOLERANCE, self._tilts(len(repeats)))

    def _tilts(self, repeats: int) -> Real:
        d = self.data.dimension
        if self.completeness.complete:
            return np.zeros((repeats, d * d))
        # The push must outweigh what slightly misplaced plates seem to say about these components.
        rows, hidden = self.likelihood.design.reshape(-1, d * d), self.completeness.unmeasured
        traces = rows[:, :: d + 1].sum(axis=1)
        leak = np.linalg.norm(rows @ hidden.T / np.sqrt(traces.clip(TINY))[:, None], ord=2) ** 2
        strength = 2 + 2 * leak * d * d * self.data.counts.sum() / traces.sum()
        return np.asarray(self.completeness.moves(self.target, repeats, self.rng) * strength)


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """An estimator's answer. It gives `refit` for the bootstrap, or else posterior `draws`.

    Attributes:
        unknown: The matrix of the tomography, unless `describe` takes something else.
        refit: From counts of shape (N, S, K) to N unknowns.
        resamples: The number of repeats, if not the usual one.
        source: The fit behind an unknown that has nuisance parameters of its own. The fit test and
            the diagnosis then fit the free ones too.
        truths: For an unknown that depends on the optics too: its N values, for a state and each
            arm's operators on N apparatuses, as Stokes vectors of shape (N, S, ports, 4).
        rival: For an unknown that holds a state: from the repeats' fits to a more mixed state and
            its unknown, if positivity may have cut their errors off.
        curve: The fit of an experiment that is no tomography, if it has one.
        is_physical: False if the matrices may have negative eigenvalues. The pipeline then adds
            the spread along unmeasured components to those of `refit`.
        metrics: In place of those from the draws.
        fit: In place of the test of the tomography.
        corrections: What the estimator has allowed for besides the data set's own.
        finish: Gets the result, and a function that adds the excess noise to draws of the matrix.
    """

    unknown: NDArray[Any]
    refit: Callable[[Real], NDArray[Any]] | None = None
    resamples: int | None = None
    draws: NDArray[Any] | None = None
    describe: Describe | None = None
    source: Source | None = None
    truths: Callable[[Complex, list[Real]], NDArray[Any]] | None = None
    rival: Callable[[NDArray[Any]], tuple[Complex, NDArray[Any]] | None] | None = None
    curve: Curve | None = None
    is_physical: bool = True
    metrics: Mapping[str, Metric] | None = None
    fit: Fit | None = None
    matrices: Mapping[str, Complex | Real] = field(default_factory=dict)
    details: Mapping[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    corrections: tuple[str, ...] = ()
    finish: Callable[[Estimate, Callable[[Complex], Complex]], Estimate] | None = None


Estimator = Callable[[Problem], Reconstruction]
