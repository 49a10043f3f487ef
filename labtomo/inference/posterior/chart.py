"""Coordinates for states in which a posterior is nearly Gaussian.

A state is rho = F T T† F† / Tr(T T†), for a triangular T and the eigenbasis F of a good estimate.
The squares of T's diagonal, its pivots, follow their coordinates linearly, as the counts do, but
turn exponential before they reach zero.
"""

from math import exp, log, sqrt
from typing import NamedTuple

import numpy as np

from labtomo._jit import compiled
from labtomo.inference.posterior.nuisance import softplus
from labtomo.physics.arrays import Complex, Integer, Real
from labtomo.physics.states import dagger

# Where a pivot turns exponential, in units of its value in the estimate.
_KNEE = 1.5


class Chart(NamedTuple):
    """The density of T is the product of its pivots' powers, over Tr(T T†)**trace_power.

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


def hilbert_schmidt_chart(rho: Complex) -> tuple[Chart, Real]:
    """A chart of Hilbert-Schmidt density around a state, and the coordinates of that state."""
    size = len(rho)
    values, vectors = np.linalg.eigh(rho)
    values, vectors = values[::-1].clip(1e-30), vectors[:, ::-1]
    later = np.arange(1, size)
    places = np.r_[2 * later * (size + 1), _below_diagonal(size)]
    pivots = np.c_[_KNEE * values[1:] / values[0], size - 1 - later]
    start = np.where(np.arange(len(places)) < size - 1, np.log(np.expm1(1 / _KNEE)), 0.0)
    return Chart(
        _with_adjoint(vectors), places, np.ascontiguousarray(pivots), float(size**2)
    ), start


def cholesky_chart(rho: Complex) -> tuple[Chart, Real]:
    """The plain entries of the lower triangular t in rho = t† t, with a flat density."""
    size = len(rho)
    places = np.r_[2 * np.arange(size) * (size + 1), _below_diagonal(size)]
    factor = np.ascontiguousarray(np.linalg.cholesky(rho[::-1, ::-1]))
    chart = Chart(_with_adjoint(np.eye(size)[::-1]), places, np.zeros((0, 2)), 0.0)
    return chart, factor.view(float).ravel()[places]


def diagonal_chart(shares: Real) -> tuple[Chart, Real]:
    """A chart of the diagonal states, uniform in their probabilities, and `shares` in it."""
    size = len(shares)
    places = 2 * np.arange(1, size) * (size + 1)
    pivots = np.outer(shares[1:] / shares[0], [1.0, 0.0])
    return Chart(_with_adjoint(np.eye(size)), places, pivots, float(size)), np.ones(size - 1) / 2


def _below_diagonal(size: int) -> Integer:
    rows, columns = np.tril_indices(size, -1)
    return np.asarray(2 * (rows * size + columns)[:, None] + [0, 1]).ravel()


def _with_adjoint(frame: Complex | Real) -> Complex:
    return np.array([frame, frame.conj().T], dtype=complex, order="C")


def triangles(chart: Chart, x: Real) -> Complex:
    """T for coordinates of shape (..., n), of which the chart's own come first."""
    size, own = chart.frame.shape[-1], x[..., : len(chart.places)].copy()
    knees = chart.pivots[:, 0]
    own[..., : len(knees)] = np.sqrt(knees * np.logaddexp(0, own[..., : len(knees)]))
    parts = np.zeros((*x.shape[:-1], 2 * size**2))
    parts[..., 0], parts[..., chart.places] = 1.0, own
    return parts.view(complex).reshape(*x.shape[:-1], size, size)


def by_coordinates(chart: Chart, triangle: Complex, by_triangle: Complex) -> Real:
    """A gradient by the real and imaginary parts of T, as one by the chart's coordinates."""
    gradient = np.ascontiguousarray(by_triangle).view(float).ravel()[chart.places]
    knees, roots = chart.pivots[:, 0], triangle.diagonal().real[1:]
    gradient[: len(knees)] *= -knees * np.expm1(-(roots**2) / knees) / (2 * roots)
    return np.asarray(gradient)


def normalised_squares(factors: Complex) -> Complex:
    """G G† over its trace, for G of shape (..., d, d)."""
    squares = factors @ dagger(factors)
    return np.asarray(squares / np.einsum("...ii", squares).real[..., None, None])


@compiled
def multiply(left: Complex, right: Complex, product: Complex) -> None:
    """`product = left @ right`, for square matrices."""
    size = len(left)
    if size > 4:
        np.dot(left, right, product)
        return
    for i in range(size):
        for j in range(size):
            entry = 0j
            for k in range(size):
                entry += left[i, k] * right[k, j]
            product[i, j] = entry


@compiled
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


@compiled
def to_state(chart: Chart, x: Real, matrices: Complex, parts: Real) -> float:
    """Fill `matrices`, zeros of shape (5, d, d), with T, F T and rho; return Tr(T T†).

    `parts` is the same memory as floats, shape (5, 2 d**2).
    """
    frame, places, pivots, _ = chart
    parts[0, 0] = 1.0
    for n in range(len(places)):
        parts[0, places[n]] = sqrt(pivots[n, 0] * softplus(x[n])) if n < len(pivots) else x[n]
    multiply(frame[0], matrices[0], matrices[1])
    return square(matrices[1], matrices[4], matrices[2])


@compiled
def from_state(
    chart: Chart,
    x: Real,
    matrices: Complex,
    parts: Real,
    trace: float,
    tempering: float,
    by_x: Real,
) -> float:
    """Turn the gradient by rho in `matrices[3]` into `by_x`, with that of the chart's density.

    Returns the log of that density. `tempering` scales it, as in `nuisance.constrain`.
    """
    frame, places, pivots, trace_power = chart
    along = tempering * trace_power
    for place in range(parts.shape[1]):
        along += parts[2, place] * parts[3, place]
    multiply(matrices[3], matrices[1], matrices[4])
    multiply(frame[1], matrices[4], matrices[3])
    density = -trace_power * log(trace)
    for n in range(len(places)):
        entry = parts[0, places[n]]
        by_x[n] = 2 * (parts[3, places[n]] - along * entry) / trace
        if n < len(pivots):
            soft, power = softplus(x[n]), pivots[n, 1]
            slope = exp(x[n] - soft)
            by_x[n] = (by_x[n] * entry / 2 + tempering * power) * slope / soft + tempering * (
                1 - slope
            )
            density += power * log(soft) + x[n] - soft
    return tempering * density
