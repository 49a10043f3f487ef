"""The priors on states, as densities relative to that of a chart."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from labtomo.inference.posterior.chart import (
    Chart,
    by_coordinates,
    cholesky_chart,
    hilbert_schmidt_chart,
    triangles,
)
from labtomo.physics.arrays import Complex, Real
from labtomo.physics.states import dagger

PriorName = Literal["hilbert-schmidt", "bures", "alpha", "lum"]

# Lum's prior fixes the direction of the factor's entries. Their length is held loosely near 1.
_LENGTH_STIFFNESS = 8.0


@dataclass(frozen=True)
class Prior:
    """A prior by name. `alpha` counts only in the alpha family.

    That family has spikes and Lum's prior has creases, where no curvature tells the posterior's
    width. `smooth` leaves them out, for finding a mode.
    """

    name: PriorName = "hilbert-schmidt"
    alpha: float = 1.0
    smooth: bool = False

    def chart(self, rho: Complex) -> tuple[Chart, Real]:
        """The chart that suits this prior, and the coordinates of `rho` in it."""
        return cholesky_chart(rho) if self.name == "lum" else hilbert_schmidt_chart(rho)

    def auxiliary(self, dimension: int) -> Real:
        """A start for the coordinates that the prior needs beside the state's."""
        if self.name != "alpha":
            return np.zeros(0)
        mixing = np.fft.fft(np.eye(dimension)) * np.sqrt(6)
        return np.ascontiguousarray(mixing).view(float).ravel()

    def correction(self, chart: Chart, x: Real, auxiliary: Real) -> tuple[float, Real, Real]:
        """The log density over the chart's, with its gradients by both kinds of coordinates."""
        if self.name == "lum":
            return *_box(x, self.smooth), auxiliary
        triangle = triangles(chart, x)
        trace = np.vdot(triangle, triangle).real
        size = len(triangle)
        if self.name == "bures":
            (value, by_triangle), degree = _bures(triangle), -(size**2) / 2
        else:
            mixing = auxiliary.view(complex).reshape(size, size)
            alpha = size if self.smooth else self.alpha
            value, by_triangle, by_mixing = _alpha(triangle, mixing, alpha)
            auxiliary, degree = by_mixing.view(float).ravel(), size * (alpha - size)
        by_triangle = by_triangle - 2 * degree / trace * triangle
        gradient = by_coordinates(chart, triangle, by_triangle)
        return float(value - degree * np.log(trace)), gradient, auxiliary


def _bures(triangle: Complex) -> tuple[float, Complex]:
    """The Bures density over Hilbert-Schmidt's: the product over all i, j of (li + lj)**-1/2."""
    left, roots, right = np.linalg.svd(triangle)
    sums = roots[:, None] ** 2 + roots**2
    return -np.log(sums).sum() / 2, (left * (-2 * roots * (1 / sums).sum(axis=1))) @ right


def _alpha(triangle: Complex, mixing: Complex, alpha: float) -> tuple[float, Complex, Complex]:
    """The alpha family mixes d random pure states, with Dirichlet weights.

    Those are the columns of T U for a unitary U, and alpha = d makes T Hilbert-Schmidt and U
    uniform. U comes from the QR decomposition of `mixing`, whose own density keeps it invertible.
    """
    size = len(triangle)
    unitary, upper = np.linalg.qr(mixing)
    columns = triangle @ unitary
    weights = (columns.real**2 + columns.imag**2).sum(axis=0)
    by_columns = 2 * (alpha - size) * columns / weights
    twist = dagger(columns) @ by_columns
    stiffness = 4 * size
    inner = np.tril(twist - dagger(twist), -1) + stiffness * np.eye(size)
    value = (alpha - size) * np.log(weights).sum() - np.vdot(mixing, mixing).real / 2
    value += stiffness * np.log(abs(np.diag(upper))).sum()
    by_mixing = unitary @ inner @ dagger(np.linalg.inv(upper)) - mixing
    return value, by_columns @ dagger(unitary), by_mixing


def _box(entries: Real, smooth: bool) -> tuple[float, Real]:
    """The direction of a point that is uniform in a cube has the density (length / largest)**n."""
    size, largest, square = len(entries), np.argmax(abs(entries)), entries @ entries
    value = _LENGTH_STIFFNESS * (np.log(square) - square)
    gradient = entries * (2 * _LENGTH_STIFFNESS * (1 / square - 1))
    if not smooth:
        value += size * np.log(square / entries[largest] ** 2) / 2
        gradient += entries * (size / square)
        gradient[largest] -= size / entries[largest]
    return float(value), gradient
