"""Coordinates for states in which a posterior is nearly Gaussian.

A state is rho = F T T† F† / Tr(T T†), for a triangular T and the eigenbasis F of a good estimate.
The squares of T's diagonal are its pivots (Eq. D13 of docs/derivations.md).
"""

from math import exp, log, sqrt
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from labtomo._jit import allocating_subroutine, subroutine
from labtomo.inference.posterior.nuisance import softplus
from labtomo.physics.arrays import Complex, Integer, Real
from labtomo.physics.states import dagger

# Where a pivot turns exponential, in units of its value in the estimate.
_KNEE = 1.5
# The places in `matrices` of T, F T, rho, the gradient in rho and a spare one; and their number.
_TRIANGLE, _FACTOR, RHO, GRAD_RHO, _SPARE, _MATRICES = range(6)


class Chart(NamedTuple):
    """T's density is the product of its pivots' powers over Tr(T T†)**trace_power: Eq. D14.

    Attributes:
        frame: F and its adjoint, shape (2, d, d).
        places: Where each coordinate goes among the real and imaginary parts of T, which has 1 in
            its corner unless a coordinate goes there.
        pivots: The first coordinates give pivots, `knee * log(1 + exp(x))`. This holds each one's
            knee and power, shape (pivots, 2).
    """

    frame: Complex
    places: Integer
    pivots: Real
    trace_power: float

    def states(self, x: Real) -> Complex:
        """The density matrices of Eq. D13, for coordinates of shape (..., n)."""
        factors = self.frame[0] @ triangles(self, x)
        squares = factors @ dagger(factors)
        return np.asarray(squares / np.einsum("...ii", squares).real[..., None, None])


def hilbert_schmidt_chart(rho: Complex) -> tuple[Chart, Real]:
    """A chart of Hilbert-Schmidt density around a state, and the coordinates of that state."""
    size = len(rho)
    values, vectors = np.linalg.eigh(rho)
    values, vectors = values[::-1].clip(1e-30), vectors[:, ::-1]
    later = np.arange(1, size)
    places = np.r_[2 * later * (size + 1), below_diagonal(size)]
    pivots = np.c_[_KNEE * values[1:] / values[0], size - 1 - later]
    start = np.where(np.arange(len(places)) < size - 1, np.log(np.expm1(1 / _KNEE)), 0.0)
    return Chart(with_adjoint(vectors), places, np.ascontiguousarray(pivots), float(size**2)), start


def below_diagonal(size: int) -> Integer:
    rows, columns = np.tril_indices(size, -1)
    return np.asarray(2 * (rows * size + columns)[:, None] + [0, 1]).ravel()


def with_adjoint(frame: Complex | Real) -> Complex:
    return np.array([frame, frame.conj().T], dtype=complex, order="C")


def triangles(chart: Chart, x: Real) -> Complex:
    """T for coordinates of shape (..., n), of which the chart's own come first."""
    size, own = chart.frame.shape[-1], x[..., : len(chart.places)].copy()
    knees = chart.pivots[:, 0]
    own[..., : len(knees)] = np.sqrt(knees * np.logaddexp(0, own[..., : len(knees)]))
    parts = np.zeros((*x.shape[:-1], 2 * size**2))
    parts[..., 0], parts[..., chart.places] = 1.0, own
    return parts.view(complex).reshape(*x.shape[:-1], size, size)


@allocating_subroutine
def dot_into(left: NDArray[Any], right: NDArray[Any], product: NDArray[Any]) -> None:
    np.dot(left, right, product)


@subroutine
def multiply(left: Complex, right: Complex, product: Complex) -> None:
    """`product = left @ right`, for square matrices."""
    size = len(left)
    if size > 4:
        dot_into(left, right, product)
        return
    for i in range(size):
        for j in range(size):
            entry = 0j
            for k in range(size):
                entry += left[i, k] * right[k, j]
            product[i, j] = entry


@subroutine
def square(factor: Complex, spare: Complex, rho: Complex) -> float:
    """Write G G† over its trace to `rho`, and return that trace."""
    size, trace = len(factor), 0.0
    for i in range(size):
        for j in range(size):
            trace += factor[i, j].real ** 2 + factor[i, j].imag ** 2
    for i in range(size):
        for j in range(size):
            spare[j, i] = complex(factor[i, j].real / trace, -factor[i, j].imag / trace)
    multiply(factor, spare, rho)
    return trace


def blank_matrices(chart: Chart) -> tuple[Complex, Real]:
    """The `matrices` for one evaluation, and their `parts`: a view of each as flat floats."""
    size = chart.frame.shape[1]
    parts = np.zeros((_MATRICES, 2 * size * size))
    return np.ndarray((_MATRICES, size, size), complex, parts), parts


@subroutine
def to_state(chart: Chart, x: Real, matrices: Complex, parts: Real) -> float:
    """Eq. D13: fill in the blank `matrices` up to rho, and return Tr(T T†)."""
    frame, places, pivots, _ = chart
    parts[_TRIANGLE, 0] = 1.0
    for n in range(len(places)):
        entry = sqrt(pivots[n, 0] * softplus(x[n])) if n < len(pivots) else x[n]
        parts[_TRIANGLE, places[n]] = entry
    multiply(frame[0], matrices[_TRIANGLE], matrices[_FACTOR])
    return square(matrices[_FACTOR], matrices[_SPARE], matrices[RHO])


@subroutine
def to_state_back(
    chart: Chart,
    x: Real,
    matrices: Complex,
    parts: Real,
    trace: float,
    tempering: float,
    grad_x: Real,
) -> float:
    """Fill `grad_x` from the gradient in rho (Eqs. D15, D16), and return Eq. D14, tempered."""
    frame, places, pivots, trace_power = chart
    along = tempering * trace_power
    for place in range(parts.shape[1]):
        along += parts[RHO, place] * parts[GRAD_RHO, place]
    multiply(matrices[GRAD_RHO], matrices[_FACTOR], matrices[_SPARE])
    multiply(frame[1], matrices[_SPARE], matrices[GRAD_RHO])
    log_density = -trace_power * log(trace)
    for n in range(len(places)):
        entry = parts[_TRIANGLE, places[n]]
        grad_x[n] = 2 * (parts[GRAD_RHO, places[n]] - along * entry) / trace
        if n < len(pivots):
            soft, power = softplus(x[n]), pivots[n, 1]
            sigmoid, grad_log_pivot = exp(x[n] - soft), grad_x[n] * entry / 2 + tempering * power
            grad_x[n] = grad_log_pivot * sigmoid / soft + tempering * (1 - sigmoid)
            log_density += power * log(soft) + x[n] - soft
    return tempering * log_density
