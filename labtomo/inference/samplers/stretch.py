"""Coordinates in which the far tails of a chart fall off exponentially.

The Hilbert-Schmidt chart puts the states that are orthogonal to its centre at infinity, so a
density that reaches them has power-law tails, in which a Hamiltonian chain loses its way.
"""

import numpy as np

from labtomo.inference.posterior.density import Density, LogDensity
from labtomo.inference.posterior.whitening import Whitening
from labtomo.physics.arrays import Real

_PIVOT_BEND = 0.12


class Stretch:
    """x = centre + u + bend * (exp(u) - 1 - u) for a pivot, and centre + sinh(u) for T's others.

    The sampler moves y = centre + u. Only the priors that favour pure states are stretched: the
    default has less in the tails, and its gradient is too fast to pass through NumPy.
    """

    def __init__(self, density: Density, centre: Real) -> None:
        self._density, self._is_used = density, density.prior.name in ("alpha", "bures")
        self._centre = centre[: len(density.chart.places)]
        is_pivot = np.arange(len(self._centre)) < len(density.chart.pivots)
        self._up, self._down = np.where(is_pivot, _PIVOT_BEND, 0.5), np.where(is_pivot, 0.0, 0.5)

    def to_x(self, y: Real) -> Real:
        """For y of shape (..., n)."""
        return self._with_derivatives(y)[0] if self._is_used else y

    def whitened(self, whitening: Whitening) -> LogDensity:
        """As `Density.whitened`, for a whitening of y."""
        if not self._is_used:
            return self._density.whitened(whitening)
        size, own = len(whitening.centre), len(self._centre)
        in_chart = self._density.whitened(Whitening(np.zeros(size), np.eye(0), np.ones(size)))

        def evaluate(z: Real) -> tuple[float, Real]:
            x, first, second = self._with_derivatives(whitening.to_x(z))
            value, gradient = in_chart(x)
            gradient[:own] = gradient[:own] * first + second / first
            return value + np.log(first).sum(), whitening.grad_z(gradient)

        return evaluate

    def _with_derivatives(self, y: Real) -> tuple[Real, Real, Real]:
        x, own = y.copy(), len(self._centre)
        u = (y[..., :own] - self._centre).clip(-100, 100)
        up, down = self._up * np.expm1(u), self._down * np.expm1(-u)
        x[..., :own] += up - down - (self._up + self._down) * u
        return x, 1 + up + down, up + self._up - down - self._down
