"""The Poisson likelihood as a cost for the interior-point method.

The cost is Eq. D1 of docs/derivations.md. Flux group g holds the counts `edges[g]:edges[g + 1]`.
"""

from math import isqrt

import numpy as np
from scipy.linalg.blas import dsyr2k
from scipy.linalg.lapack import dposv

from labtomo._jit import compiled_in_place, compiled_within, subroutine
from labtomo.inference.solvers.interior_point import (
    MOST_STEPS,
    RIDGES,
    Descent,
    is_within,
    newton_matrix,
    restart,
    steady,
    take_step,
)
from labtomo.inference.solvers.linear_algebra import cholesky, dot
from labtomo.inference.solvers.rows import ProductRows, Rows
from labtomo.physics.arrays import LEAST_EXPECTED, TINY, Complex, Integer, Real

# A large Hessian is renewed once some count's weight in it has changed by this fraction. An old
# one misleads along unmeasured components, so a fit that takes long renews it at every step.
_STALE = 0.15
_USUAL_STEPS = 16
#: Up to this dimension plain loops are quicker than LAPACK and matrix products.
LARGEST_SMALL = 6
# The rows of `terms`, which has a column for each count. `_USED` is the weight in the last Hessian.
_SIGNAL, _UNIT, _RATIO, _WEIGHT, _USED, _RESIDUAL = _TERMS = range(6)


def maximise_poisson(
    rows: Rows, counts: Real, background: Real, edges: Integer, tilt: Real, descent: Descent
) -> tuple[int, Real]:
    """Lead `descent` to the maximum of the log-likelihood plus `tilt @ x`.

    Returns the steps taken, MOST_STEPS on failure, and the expected counts without background.
    """
    terms, response = np.zeros((len(_TERMS), len(counts))), np.empty(len(tilt))
    for steps in range(MOST_STEPS):
        terms[_UNIT] = np.maximum(rows.signal(descent.x), LEAST_EXPECTED)
        stale = _update_terms(counts, background, edges, descent.length, terms)
        gradient = rows.total(terms[_RESIDUAL]) - tilt
        if descent.is_optimal(gradient):
            return steps, terms[_SIGNAL]
        if stale or steps >= _USUAL_STEPS:
            if isinstance(rows, ProductRows) and steps < _USUAL_STEPS:
                hessian = _expanded_hessian(rows, background, edges, terms)
            else:
                roots = np.empty_like(rows.matrix)
                used = _hessian_rows(rows.matrix, background, edges, terms, response, roots)
                hessian = roots[:used].T @ roots[:used]
            terms[_USED] = terms[_WEIGHT]
        if steps >= _USUAL_STEPS:
            descent.steady(gradient, hessian)
        if not descent.advance(gradient, hessian):
            break
    return MOST_STEPS, terms[_SIGNAL]


def least_squares(rows: Rows, counts: Real, background: Real, edges: Integer) -> Real | None:
    """A start for a large fit: Eq. D4 is least there if each mean is taken to be its count."""
    terms = np.zeros((len(_TERMS), len(counts)))
    terms[_SIGNAL] = terms[_UNIT] = np.maximum(counts - background, 0.0)
    terms[_WEIGHT] = 1 / (counts + 1)
    hessian = _expanded_hessian(rows, np.zeros_like(background), edges, terms)
    trace = np.eye(isqrt(len(hessian))).ravel()
    hessian[np.ix_(trace > 0, trace > 0)] += hessian.diagonal().mean()
    factor, x, failed = dposv(hessian.T, trace, overwrite_a=True)
    # Settings that leave something open give no start, so that it stays in the middle.
    return None if failed or factor.diagonal().min() < 1e-5 * factor[0, 0] else x / (trace @ x)


def _expanded_hessian(rows: Rows, background: Real, edges: Integer, terms: Real) -> Real:
    """The lower triangle of Eq. D4, multiplied out so that it needs only sums over the `rows`."""
    signal, unit, weights = terms[_SIGNAL], terms[_UNIT], terms[_WEIGHT]
    fraction, starts = signal / (signal + background + LEAST_EXPECTED), edges[:-1]
    lever = unit / np.repeat(np.add.reduceat(fraction * unit, starts) + TINY, np.diff(edges))
    response, levered = rows.totals(fraction, edges), rows.totals(weights * lever, edges)
    cross = np.add.reduceat(weights * lever**2, starts)[:, None] / 2 * response - levered
    # Transposed, the lower triangle is the upper one of a Fortran array, done in place.
    upper = dsyr2k(1.0, response.T, cross.T, 1.0, rows.gram(weights).T, overwrite_c=True)
    return np.asarray(upper.T)


def maximise_small(
    design: Real,
    counts: Real,
    background: Real,
    edges: Integer,
    tilts: Real,
    scales: Real,
    tolerances: Real,
    descent: Descent,
) -> tuple[Real, int, Real]:
    """`maximise_poisson` for N rows of counts in one compiled loop, each from a fresh start.

    Returns their vectors, (N, d * d), and the last fit's steps and expected counts. `descent` is
    left where that fit ended.
    """
    size, found = design.shape[1], np.empty_like(tilts)
    terms = np.zeros((len(_TERMS), len(design)))
    steps, descent.tolerance = _maximise_each(
        design, counts, background, edges, tilts, scales, tolerances, MOST_STEPS, found, descent.x,
        *descent.arrays, terms, np.empty_like(design), np.empty((size + 2, size)),
    )  # fmt: skip
    return found, steps, terms[_SIGNAL]


@compiled_in_place
def _maximise_each(
    design: Real, counts: Real, background: Real, edges: Integer, tilts: Real, scales: Real,
    tolerances: Real, most_steps: int, found: Real, x: Real, matrices: Complex, vectors: Real,
    newton: Real, terms: Real, rows: Real, scratch: Real,
) -> tuple[int, float]:  # fmt: skip
    size, taken, tolerance = len(x), 0, 0.0
    hessian, gradient, response = scratch[:size], scratch[size], scratch[size + 1]
    for n in range(len(counts)):
        restart(scales[n], matrices, vectors)
        taken, length, damping, tolerance = most_steps, 0.0, 1.0, tolerances[n]
        for steps in range(most_steps):
            for k in range(size):
                gradient[k] = -tilts[n, k]
            _gradient(design, counts[n], background, edges, x, length, terms, gradient)
            if is_within(gradient, x, tolerance, matrices):
                taken = steps
                break
            _gram(rows, _hessian_rows(design, background, edges, terms, response, rows), hessian)
            if steps >= _USUAL_STEPS:
                damping, tolerance = steady(
                    gradient, hessian, length, damping, tolerance, matrices, vectors
                )
            # This is `Descent.advance` without LAPACK.
            length = 0.0
            for ridge in RIDGES:
                if newton_matrix(hessian, matrices, ridge, newton) and cholesky(newton):
                    length = take_step(newton, gradient, tolerance, matrices, vectors)
                    break
            if length == 0:
                break
        for k in range(size):
            found[n, k] = x[k]
    return taken, tolerance


@subroutine
def _gram(rows: Real, used: int, gram: Real) -> None:
    size = len(gram)
    for k in range(size * size):
        gram.flat[k] = 0.0
    for i in range(used):
        row = rows[i]
        for j in range(size):
            entry, sums = row[j], gram[j]
            for k in range(size):
                sums[k] += entry * row[k]


@compiled_within
def _gradient(
    design: Real,
    counts: Real,
    background: Real,
    edges: Integer,
    x: Real,
    length: float,
    terms: Real,
    gradient: Real,
) -> bool:
    """Add Eq. D3 at x, reached by the fraction `length` of a step. Is the Hessian stale?"""
    for i in range(len(counts)):
        terms[_UNIT, i] = max(dot(design[i], x), LEAST_EXPECTED)
    stale = _update_terms(counts, background, edges, length, terms)
    for i in range(len(counts)):
        row, residual = design[i], terms[_RESIDUAL, i]
        for k in range(len(x)):
            gradient[k] += residual * row[k]
    return stale


@compiled_within
def _update_terms(
    counts: Real, background: Real, edges: Integer, length: float, terms: Real
) -> bool:
    """Bring the other terms into line with `_UNIT`. Is the Hessian stale?"""
    signal, unit, ratio, weights = terms[_SIGNAL], terms[_UNIT], terms[_RATIO], terms[_WEIGHT]
    stale = length == 0
    for g in range(len(edges) - 1):
        first, last = edges[g], edges[g + 1]
        flux = _profiled_flux(counts[first:last], unit[first:last], background[first:last])
        for i in range(first, last):
            before = signal[i] + background[i] + LEAST_EXPECTED
            mean = flux * unit[i] + background[i] + LEAST_EXPECTED
            exact = counts[i] / mean
            # Eq. D5: the dual variable `ratio` tends to count / mean by Newton steps of its own.
            moved = length * counts[i] / before + ratio[i] * (2 - length - mean / before)
            ratio[i] = min(max(moved, ratio[i] / 10, exact / 100), exact * 100) if length else exact
            signal[i], weights[i] = flux * unit[i], flux * flux * ratio[i] / mean
            stale |= abs(weights[i] - terms[_USED, i]) > _STALE * weights[i]
            terms[_RESIDUAL, i] = flux * (1 - exact)
    return stale


@compiled_within
def _hessian_rows(
    design: Real, background: Real, edges: Integer, terms: Real, response: Real, rows: Real
) -> int:
    """Fill the first rows, and say how many, so that their Gram matrix is the Hessian, Eq. D4."""
    signal, unit, weights = terms[_SIGNAL], terms[_UNIT], terms[_WEIGHT]
    used, size = 0, len(response)
    for g in range(len(edges) - 1):
        norm = TINY
        for k in range(size):
            response[k] = 0.0
        for i in range(edges[g], edges[g + 1]):
            row, fraction = design[i], signal[i] / (signal[i] + background[i] + LEAST_EXPECTED)
            norm += fraction * unit[i]
            for k in range(size):
                response[k] += fraction * row[k]
        for i in range(edges[g], edges[g + 1]):
            if weights[i] > 0:
                row, out, root, lever = design[i], rows[used], np.sqrt(weights[i]), unit[i] / norm
                for k in range(size):
                    out[k] = root * (row[k] - lever * response[k])
                used += 1
    return used


@subroutine
def _profiled_flux(counts: Real, unit: Real, background: Real) -> float:
    """The root of Eq. D2. Newton's method works on 1 / `first`, which is nearly linear."""
    total, strength, noise = 0.0, TINY, 0.0
    for i in range(len(counts)):
        total += counts[i]
        strength += unit[i]
        noise += background[i]
    flux = total / strength
    if noise == 0 or total == 0:
        return flux
    least = 1e-9 * flux
    for _ in range(60):
        first, second = TINY, TINY
        for i in range(len(counts)):
            sensitivity = unit[i] / (flux * unit[i] + background[i])
            first += counts[i] * sensitivity
            second += counts[i] * sensitivity * sensitivity
        better = max(flux + first * (first / strength - 1) / second, flux / 100, least)
        if abs(better - flux) <= 1e-11 * flux:
            return better
        flux = better
    return flux
