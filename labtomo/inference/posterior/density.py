"""A prior and a likelihood together: the log posterior with its gradient."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from labtomo._jit import compiled, specialised
from labtomo.inference.posterior.chart import (
    Chart,
    from_state,
    normalised_squares,
    to_state,
    triangles,
)
from labtomo.inference.posterior.layout import PoissonModel
from labtomo.inference.posterior.likelihood import Measurement, log_likelihood, scratch_size
from labtomo.inference.posterior.priors import Prior
from labtomo.inference.posterior.pseudo import Pseudo, log_pseudo_likelihood
from labtomo.inference.posterior.whitening import Whitening
from labtomo.physics.arrays import Complex, Real

LogDensity = Callable[[Real], tuple[float, Real]]

_OVERFLOW = 1e100


@compiled
def _log_posterior(
    tempering: float, chart: Chart, measurement: Measurement, whitening: Whitening, z: Real
) -> tuple[float, Real]:
    centre, matrix, scales = whitening
    size, own, dense = chart.frame.shape[1], len(chart.places), len(matrix)
    x, by_x, by_z = np.empty(len(z)), np.empty(len(z)), np.empty(len(z))
    if dense:
        np.dot(matrix, z[:dense], x[:dense])
    for n in range(len(z)):
        x[n] = centre[n] + (x[n] if n < dense else scales[n] * z[n])

    matrices = np.zeros((5, size, size), np.complex128)
    parts = matrices.reshape((5, size * size)).view(np.float64)
    scratch = np.empty(scratch_size(measurement))
    trace = to_state(chart, x, matrices, parts)
    value = log_likelihood(measurement, parts[2], x[own:], tempering, scratch, parts[3], by_x[own:])
    value += from_state(chart, x, matrices, parts, trace, tempering, by_x)
    if not abs(value) < _OVERFLOW:
        return -np.inf, z

    if dense:
        np.dot(by_x[:dense], matrix, by_z[:dense])
    for n in range(dense, len(z)):
        by_z[n] = scales[n] * by_x[n]
    return value, by_z


def predict(model: PoissonModel, states: Complex, nuisance: Real) -> tuple[Real, Real]:
    """The expected counts, flat, and the nuisance table's values, for N draws."""
    measurement, cells = model.measurement, len(model.counts)
    scratch, nothing = np.empty(scratch_size(measurement)), np.zeros(0)
    spare = np.empty(nuisance.shape[1])
    results = np.empty((len(states), cells + len(measurement.table.kind)))
    flat = np.ascontiguousarray(states).reshape(len(states), -1).view(float)
    for rho, u, result in zip(flat, np.ascontiguousarray(nuisance), results, strict=True):
        log_likelihood(measurement, rho, u, 0.0, scratch, nothing, spare)
        result[:] = scratch[: len(result)]
    return results[:, :cells], results[:, cells:]


@dataclass(frozen=True, eq=False)
class Density:
    """The coordinates are the chart's, then the nuisance parameters', then the prior's own.

    The last `loose` of them need no preconditioning. `tempering` is as in `constrain`.
    """

    chart: Chart
    likelihood: PoissonModel | Pseudo
    prior: Prior
    tempering: float = 1.0

    @classmethod
    def around(
        cls, rho: Complex, nuisance: Real, likelihood: PoissonModel | Pseudo, prior: Prior
    ) -> tuple["Density", Real]:
        """The density in a chart around a state, and the coordinates of that state."""
        chart, start = prior.chart(rho)
        return cls(chart, likelihood, prior), np.r_[start, nuisance, prior.auxiliary(len(rho))]

    def tempered(self, tempering: float) -> "Density":
        return replace(self, tempering=tempering)

    @cached_property
    def _edges(self) -> tuple[int, int]:
        own = len(self.chart.places)
        return own, own + (
            len(self.likelihood.start) if isinstance(self.likelihood, PoissonModel) else 0
        )

    @property
    def loose(self) -> int:
        fluxes = self.likelihood.fluxes if isinstance(self.likelihood, PoissonModel) else 0
        return fluxes + len(self.prior.auxiliary(self.chart.frame.shape[1]))

    def states(self, x: Real) -> Complex:
        """The density matrices at coordinates of shape (..., n)."""
        return normalised_squares(self.chart.frame[0] @ triangles(self.chart, x))

    def nuisance(self, x: Real) -> Real:
        """The coordinates of the likelihood's nuisance parameters, out of all of shape (..., n)."""
        return x[..., slice(*self._edges)]

    def whitened(self, whitening: Whitening) -> LogDensity:
        """The log density, -inf where it overflows, and its gradient, as a function of z."""
        if self.prior.name == "hilbert-schmidt" and isinstance(self.likelihood, PoissonModel):
            return self._compiled(self.likelihood, whitening)
        own, end = self._edges
        plain = Whitening(np.zeros(end), np.zeros((0, 0)), np.ones(end))
        in_chart = (
            self._compiled(self.likelihood, plain)
            if isinstance(self.likelihood, PoissonModel)
            else partial(self._with_pseudo, self.likelihood)
        )

        def evaluate(z: Real) -> tuple[float, Real]:
            x = whitening.to_x(z)
            value, gradient = in_chart(x[:end])
            if abs(value) < _OVERFLOW and self.prior.name != "hilbert-schmidt":
                with np.errstate(all="ignore"):
                    extra, by_state, by_own = self.prior.correction(self.chart, x[:own], x[end:])
                    gradient[:own] += by_state
                value, gradient = value + extra, np.concatenate([gradient, by_own])
            return (value, whitening.by_z(gradient)) if abs(value) < _OVERFLOW else (-np.inf, z)

        return evaluate

    def _compiled(self, model: PoissonModel, whitening: Whitening) -> LogDensity:
        contiguous = Whitening(*map(np.ascontiguousarray, whitening))
        arguments = self.tempering, self.chart, model.measurement, contiguous
        return partial(specialised(_log_posterior, *arguments, np.zeros(0)), *arguments)

    def _with_pseudo(self, pseudo: Pseudo, x: Real) -> tuple[float, Real]:
        size = self.chart.frame.shape[1]
        matrices, gradient = np.zeros((5, size, size), complex), np.empty(len(x))
        parts = matrices.reshape(5, -1).view(float)
        trace = to_state(self.chart, x, matrices, parts)
        value = log_pseudo_likelihood(pseudo, parts[2], parts[3])
        return value + from_state(self.chart, x, matrices, parts, trace, 1.0, gradient), gradient
