"""A prior and a likelihood together: the log posterior with its gradient."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from labtomo.estimators.bayes.chart import (
    Chart,
    from_state,
    normalised_squares,
    to_state,
    triangles,
)
from labtomo.estimators.bayes.jit import compiled, specialised
from labtomo.estimators.bayes.likelihood import Measurement, log_likelihood, scratch_size
from labtomo.estimators.bayes.model import Model
from labtomo.estimators.bayes.priors import Prior
from labtomo.estimators.bayes.pseudo import Pseudo, log_pseudo_likelihood
from labtomo.physics.arrays import Complex, Real


@compiled
def _log_posterior(
    x: Real, volume: float, chart: Chart, measurement: Measurement
) -> tuple[float, Real]:
    size, own = chart.frame.shape[1], len(chart.places)
    matrices = np.zeros((5, size, size), np.complex128)
    parts = matrices.reshape((5, size * size)).view(np.float64)
    gradient, scratch = np.empty(len(x)), np.empty(scratch_size(measurement))
    trace = to_state(chart, x, matrices, parts)
    result = log_likelihood(
        measurement, parts[2], x[own:], volume, scratch, parts[3], gradient[own:]
    )
    return result + from_state(chart, x, matrices, parts, trace, volume, gradient), gradient


def predict(model: Model, states: Complex, unknowns: Real) -> tuple[Real, Real]:
    """The expected counts, flat, and the unknowns' values, for N states and their coordinates."""
    measurement, cells = model.measurement, len(model.counts)
    scratch, nothing = np.empty(scratch_size(measurement)), np.zeros(0)
    spare = np.empty(unknowns.shape[1])
    results = np.empty((len(states), cells + len(measurement.unknowns.kind)))
    flat = np.ascontiguousarray(states).reshape(len(states), -1).view(float)
    for rho, u, result in zip(flat, np.ascontiguousarray(unknowns), results, strict=True):
        log_likelihood(measurement, rho, u, 0.0, scratch, nothing, spare)
        result[:] = scratch[: len(result)]
    return results[:, :cells], results[:, cells:]


@dataclass(frozen=True, eq=False)
class Density:
    """The coordinates are the chart's, then the likelihood's unknowns, then the prior's own.

    The last `loose` of them need no preconditioning. `volume` is as in `unknowns.unfold`.
    """

    chart: Chart
    likelihood: Model | Pseudo
    prior: Prior
    volume: float = 1.0

    @classmethod
    def around(
        cls, rho: Complex, unknowns: Real, likelihood: Model | Pseudo, prior: Prior
    ) -> tuple["Density", Real]:
        """The density in a chart around a state, and the coordinates of that state."""
        chart, start = prior.chart(rho)
        return cls(chart, likelihood, prior), np.r_[start, unknowns, prior.auxiliary(len(rho))]

    def tempered(self, volume: float) -> "Density":
        return replace(self, volume=volume)

    @cached_property
    def _edges(self) -> tuple[int, int]:
        own = len(self.chart.places)
        return own, own + (len(self.likelihood.start) if isinstance(self.likelihood, Model) else 0)

    @property
    def loose(self) -> int:
        fluxes = self.likelihood.fluxes if isinstance(self.likelihood, Model) else 0
        return fluxes + len(self.prior.auxiliary(self.chart.frame.shape[1]))

    def states(self, x: Real) -> Complex:
        """The density matrices at coordinates of shape (..., n)."""
        return normalised_squares(self.chart.frame[0] @ triangles(self.chart, x))

    def unknowns(self, x: Real) -> Real:
        """The coordinates of the likelihood's unknowns, out of all of shape (..., n)."""
        return x[..., slice(*self._edges)]

    def __call__(self, x: Real) -> tuple[float, Real]:
        """The log density at `x`, which is -inf where it overflows, and its gradient."""
        own, end = self._edges
        if self.prior.name == "hilbert-schmidt":
            value, gradient = self._in_chart(x)
        else:
            value, gradient = self._in_chart(x[:end])
            if not abs(value) < 1e100:
                return -np.inf, np.zeros_like(x)
            with np.errstate(all="ignore"):
                extra, by_state, by_own = self.prior.correction(self.chart, x[:own], x[end:])
                gradient[:own] += by_state
            value, gradient = value + extra, np.concatenate([gradient, by_own])
        return (value, gradient) if abs(value) < 1e100 else (-np.inf, np.zeros_like(x))

    @cached_property
    def _in_chart(self) -> Callable[[Real], tuple[float, Real]]:
        if isinstance(self.likelihood, Pseudo):
            return self._with_pseudo
        arguments = self.volume, self.chart, self.likelihood.measurement
        kernel = specialised(_log_posterior, np.zeros(0), *arguments)
        return lambda x: kernel(x, *arguments)

    def _with_pseudo(self, x: Real) -> tuple[float, Real]:
        assert isinstance(self.likelihood, Pseudo)
        size = self.chart.frame.shape[1]
        matrices, gradient = np.zeros((5, size, size), complex), np.empty(len(x))
        parts = matrices.reshape(5, -1).view(float)
        trace = to_state(self.chart, x, matrices, parts)
        value = log_pseudo_likelihood(self.likelihood, parts[2], parts[3])
        return value + from_state(self.chart, x, matrices, parts, trace, 1.0, gradient), gradient
