"""A prior and a likelihood together: the log posterior with its gradient."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from labtomo._jit import compiled_in_place, specialised
from labtomo.inference.posterior.chart import (
    GRAD_RHO,
    RHO,
    Chart,
    blank_matrices,
    dot_into,
    to_state,
    to_state_back,
    with_adjoint,
)
from labtomo.inference.posterior.layout import PoissonModel
from labtomo.inference.posterior.likelihood import PoissonArrays, log_likelihood, scratch_size
from labtomo.inference.posterior.priors import Prior
from labtomo.inference.posterior.pseudo import Pseudo, log_pseudo_posterior
from labtomo.inference.posterior.whitening import Whitening
from labtomo.physics.arrays import Complex, Real

LogDensity = Callable[[Real], tuple[float, Real]]

_OVERFLOW = 1e100


@compiled_in_place
def log_posterior(
    tempering: float, chart: Chart, arrays: PoissonArrays, whitening: Whitening, z: Real,
    matrices: Complex, parts: Real, work: Real, grad_z: Real,
) -> float:  # fmt: skip
    """Eq. D12 and its gradient, in the whitened coordinates of Eq. D17.

    A chart without coordinates takes rho from `parts`, and only fills the likelihood's scratch,
    at the end of `work`. A kernel of its own for that would double the time to compile.
    """
    centre, matrix, scales = whitening
    own, dense = len(chart.places), len(matrix)
    x, grad_x, scratch = work[: len(z)], work[len(z) : 2 * len(z)], work[2 * len(z) :]
    if dense:
        dot_into(matrix, z[:dense], x[:dense])
    for n in range(len(z)):
        x[n] = centre[n] + (x[n] if n < dense else scales[n] * z[n])

    trace = to_state(chart, x, matrices, parts) if own else 1.0
    rho, grad_rho = parts[RHO], parts[GRAD_RHO][: parts.shape[1] if own else 0]
    value = log_likelihood(arrays, rho, x[own:], tempering, scratch, grad_rho, grad_x[own:])
    if not own:
        return value
    value += to_state_back(chart, x, matrices, parts, trace, tempering, grad_x)

    if dense:
        dot_into(grad_x[:dense], matrix, grad_z[:dense])
    for n in range(dense, len(z)):
        grad_z[n] = scales[n] * grad_x[n]
    return value


def predict(model: PoissonModel, states: Complex, nuisance: Real) -> tuple[Real, Real]:
    """The expected counts, flat, and the nuisance table's values, for N draws."""
    arrays, outcomes = model.arrays, len(model.counts)
    size, frame = nuisance.shape[1], with_adjoint(np.eye(states.shape[-1]))
    chart = Chart(frame, np.zeros(0, dtype=np.int64), np.zeros((0, 2)), 0.0)
    plain = Whitening(np.zeros(size), np.zeros((0, 0)), np.ones(size))
    (matrices, parts), work = blank_matrices(chart), np.empty(2 * size + scratch_size(arrays))
    arguments, nothing = (0.0, chart, arrays, plain), np.zeros(0)
    kernel = specialised(log_posterior, *arguments, nothing, matrices, parts, work, nothing)
    results = np.empty((len(states), outcomes + len(arrays.table.kind)))
    for rho, u, result in zip(states, np.ascontiguousarray(nuisance), results, strict=True):
        matrices[RHO] = rho
        kernel(*arguments, u, matrices, parts, work, nothing)
        result[:] = work[2 * size :][: len(result)]
    return results[:, :outcomes], results[:, outcomes:]


@dataclass(frozen=True, eq=False)
class Density:
    """The coordinates are the chart's, then the nuisance parameters', then the prior's own.

    The last `loose` of them need no preconditioning. `tempering` multiplies the log of the chart's
    density and of the priors other than tolerances (Eq. D12). At 1 this is the posterior, and
    towards 0 its mode becomes the maximum of the likelihood.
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
        nuisance = 0 if isinstance(self.likelihood, Pseudo) else len(self.likelihood.start)
        return own, own + nuisance

    @property
    def loose(self) -> int:
        fluxes = self.likelihood.fluxes if isinstance(self.likelihood, PoissonModel) else 0
        return fluxes + len(self.prior.auxiliary(self.chart.frame.shape[1]))

    def states(self, x: Real) -> Complex:
        """The density matrices at coordinates of shape (..., n)."""
        return self.chart.states(x)

    def nuisance(self, x: Real) -> Real:
        """The nuisance parameters' coordinates, out of all of shape (..., n)."""
        return x[..., slice(*self._edges)]

    def whitened(self, whitening: Whitening) -> LogDensity:
        """The log density, -inf where it overflows, and its gradient, as a function of z.

        The function has scratch space of its own, so each thread needs another.
        """
        if self.prior.name == "hilbert-schmidt" and isinstance(self.likelihood, PoissonModel):
            return self._compiled(self.likelihood, whitening)
        # The papers' other priors and the pseudo-likelihood are composed in Python.
        own, end = self._edges
        plain = Whitening(np.zeros(end), np.zeros((0, 0)), np.ones(end))
        in_chart = (
            self._compiled(self.likelihood, plain)
            if isinstance(self.likelihood, PoissonModel)
            else partial(log_pseudo_posterior, self.chart, self.likelihood)
        )

        def evaluate(z: Real) -> tuple[float, Real]:
            x = whitening.to_x(z)
            value, gradient = in_chart(x[:end])
            if abs(value) < _OVERFLOW and self.prior.name != "hilbert-schmidt":
                with np.errstate(all="ignore"):
                    extra, grad_x, grad_own = self.prior.correction(self.chart, x[:own], x[end:])
                    gradient[:own] += grad_x
                value, gradient = value + extra, np.concatenate([gradient, grad_own])
            return (value, whitening.grad_z(gradient)) if abs(value) < _OVERFLOW else (-np.inf, z)

        return evaluate

    def _compiled(self, model: PoissonModel, whitening: Whitening) -> LogDensity:
        contiguous = Whitening(*map(np.ascontiguousarray, whitening))
        arguments = self.tempering, self.chart, model.arrays, contiguous
        size, (matrices, parts) = len(whitening.centre), blank_matrices(self.chart)
        work = np.empty(2 * size + scratch_size(model.arrays))
        kernel = specialised(log_posterior, *arguments, work, matrices, parts, work, work)
        at = partial(kernel, *arguments)

        def evaluate(z: Real) -> tuple[float, Real]:
            parts.fill(0.0)
            grad_z = np.empty(size)
            value = at(z, matrices, parts, work, grad_z)
            return (value, grad_z) if abs(value) < _OVERFLOW else (-np.inf, z)

        return evaluate
