"""The priors on states, as densities relative to that of a chart."""

from dataclasses import dataclass

import numpy as np

from labtomo.inference.posterior import chart as charts
from labtomo.inference.posterior.chart import Chart, below_diagonal, triangles, with_adjoint
from labtomo.options.methods import PriorName
from labtomo.physics.arrays import Complex, Real
from labtomo.physics.states import dagger

# Lum's prior fixes the direction of the factor's entries. Their length is held loosely near 1.
_LENGTH_PRECISION = 8.0
# The mean squared modulus of a complex number that is there only to carry a phase.
_RING = 3.0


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
        return _cholesky_chart(rho) if self.name == "lum" else charts.hilbert_schmidt_chart(rho)

    def auxiliary(self, dimension: int) -> Real:
        """A start for the coordinates that the prior needs beside the state's."""
        if self.name != "alpha":
            return np.zeros(0)
        mixing = np.ascontiguousarray(np.fft.fft(np.eye(dimension)) * np.sqrt(_RING))
        return np.append(mixing.view(float), np.zeros(dimension * (dimension - 1) // 2))

    def correction(self, chart: Chart, x: Real, auxiliary: Real) -> tuple[float, Real, Real]:
        """The log density over the chart's, with its gradients in both kinds of coordinates."""
        if self.name == "lum":
            return *_box(x, self.smooth), auxiliary
        triangle = triangles(chart, x)
        trace = np.vdot(triangle, triangle).real
        size = len(triangle)
        if self.name == "bures":
            (value, grad_triangle), degree = _bures(triangle), -(size**2) / 2
        else:
            alpha = size if self.smooth else self.alpha
            value, grad_triangle, auxiliary = _alpha(triangle, auxiliary, alpha)
            degree = size * (alpha - size)
        grad_triangle = grad_triangle - 2 * degree / trace * triangle
        gradient = _grad_x(chart, triangle, grad_triangle)
        return float(value - degree * np.log(trace)), gradient, auxiliary


def _cholesky_chart(rho: Complex) -> tuple[Chart, Real]:
    """The entries of the lower triangular t in rho = t† t (Lum's Eq. 19), with a flat density."""
    size = len(rho)
    places = np.r_[2 * np.arange(size) * (size + 1), below_diagonal(size)]
    factor = np.ascontiguousarray(np.linalg.cholesky(rho[::-1, ::-1]))
    chart = Chart(with_adjoint(np.eye(size)[::-1]), places, np.zeros((0, 2)), 0.0)
    return chart, factor.view(float).ravel()[places]


def _grad_x(chart: Chart, triangle: Complex, grad_triangle: Complex) -> Real:
    """The gradient in the chart's coordinates, from that in the parts of T (Eq. D16)."""
    gradient = np.ascontiguousarray(grad_triangle).view(float).ravel()[chart.places]
    knees, roots = chart.pivots[:, 0], triangle.diagonal().real[1:]
    gradient[: len(knees)] *= -knees * np.expm1(-(roots**2) / knees) / (2 * roots)
    return np.asarray(gradient)


def _bures(triangle: Complex) -> tuple[float, Complex]:
    """The Bures density over Hilbert-Schmidt's: the product over all i, j of (li + lj)**-1/2."""
    left, roots, right = np.linalg.svd(triangle)
    sums = roots[:, None] ** 2 + roots**2
    return -np.log(sums).sum() / 2, (left * (-2 * roots * (1 / sums).sum(axis=1))) @ right


def _alpha(triangle: Complex, auxiliary: Real, alpha: float) -> tuple[float, Complex, Real]:
    """The alpha family mixes d random pure states with Dirichlet weights w (Lukens's Eqs. 5, 6).

    Those are the columns of T U for a unitary U, and alpha = d makes T Hilbert-Schmidt and U
    uniform. U† comes from the QR decomposition of `mixing`, whose own density keeps it invertible.

    For less, w**(alpha - d) is a funnel: where T has a small pivot, U is drawn into a spike as
    narrow as that pivot's root. Sorting the columns softly by weight leaves only the spike in which
    `mixing` is small below its diagonal. Those entries are z exp(s), so that s walks into it.
    """
    size = len(triangle)
    below = np.tri(size, k=-1, dtype=bool)
    z, s = auxiliary[: 2 * size**2].view(complex).reshape(size, size), auxiliary[2 * size**2 :]
    scales = np.ones((size, size))
    scales[below] = np.exp(np.minimum(s, 20))  # Beyond that, rounding could make it singular.
    mixing = z * scales
    unitary, upper = np.linalg.qr(mixing)
    signs = np.sign(upper.diagonal().real)
    unitary, upper = unitary * signs, upper * signs[:, None]
    columns = triangle @ dagger(unitary)
    weights = (columns.real**2 + columns.imag**2).sum(axis=0)
    # Plackett and Luce's probability of this order, which sums to 1 over all orders.
    power = np.clip(size - alpha, 0, 2)
    lightness = weights**-power
    so_far = np.cumsum(lightness)
    det_power, square = 4 * size, abs(z[below]) ** 2
    value = (alpha - size - power) * np.log(weights).sum() - np.log(so_far).sum()
    value += det_power * np.log(abs(np.diag(upper))).sum() - np.vdot(mixing, mixing).real / 2
    value += np.sum(2 * s + _RING * np.log(square) - square)

    grad_log_weights = alpha - size - power + power * lightness * np.cumsum(1 / so_far[::-1])[::-1]
    grad_columns = 2 * grad_log_weights * columns / weights
    twist = dagger(grad_columns @ unitary) @ triangle
    inner = below * (twist - dagger(twist)) + np.diag(det_power + 1j * twist.diagonal().imag)
    grad_z = (unitary @ inner @ dagger(np.linalg.inv(upper)) - mixing) * scales
    grad_s = (grad_z.conj() * z).real[below] + 2
    grad_z[below] += 2 * z[below] * (_RING / square - 1)
    return value, grad_columns @ unitary, np.r_[grad_z.view(float).ravel(), grad_s]


def _box(entries: Real, smooth: bool) -> tuple[float, Real]:
    """Uniform in a cube (Lum's Eq. 29), a point's direction has the density (length / max)**n."""
    size, largest, square = len(entries), np.argmax(abs(entries)), entries @ entries
    value = _LENGTH_PRECISION * (np.log(square) - square)
    gradient = entries * (2 * _LENGTH_PRECISION * (1 / square - 1))
    if not smooth:
        value += size * np.log(square / entries[largest] ** 2) / 2
        gradient += entries * (size / square)
        gradient[largest] -= size / entries[largest]
    return float(value), gradient
