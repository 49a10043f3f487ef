"""The Poisson likelihood as a cost for the interior-point method.

Count i has the mean `flux[g] * (design[i] @ x) + background[i]`, and flux group g holds the
counts `edges[g]:edges[g + 1]`. The fluxes are maximised out exactly at every step.
"""

import numpy as np

from labtomo._jit import compiled_brief, subroutine
from labtomo.inference.solvers.interior_point import MOST_STEPS, Descent
from labtomo.inference.solvers.linear_algebra import dot
from labtomo.physics.arrays import LEAST_EXPECTED, TINY, Integer, Real

# A large Hessian is renewed only once some count's weight in it has changed by this share. An old
# one misleads along unmeasured components, so a fit that takes long renews it at every step.
_STALE = 0.2
_CHEAP_SIZE = 36
_USUAL_STEPS = 16


def maximise_poisson(
    design: Real, counts: Real, background: Real, edges: Integer, tilt: Real, descent: Descent
) -> tuple[int, Real]:
    """Lead `descent` to the maximum of the log-likelihood plus `tilt @ x`.

    Returns the steps taken, MOST_STEPS on failure, and the expected counts without background.
    """
    cells = np.zeros((5, len(counts)))
    signal, held, weights = cells[0], cells[3], cells[4]
    gradient, rows = np.empty(len(tilt)), np.empty_like(design)
    response, hessian = np.empty(len(tilt)), np.empty((len(tilt), len(tilt)))
    for steps in range(MOST_STEPS):
        np.negative(tilt, out=gradient)
        stale = _gradient(
            design, counts, background, edges, descent.x, descent.length, cells, gradient
        )
        if descent.is_optimal(gradient):
            return steps, signal
        if stale or len(tilt) <= _CHEAP_SIZE or steps >= _USUAL_STEPS:
            used = rows[: _hessian_rows(design, background, edges, cells, response, rows)]
            np.dot(used.T, used, out=hessian)
            held[:] = weights
        if steps >= _USUAL_STEPS:
            descent.steady(gradient, hessian)
        if not descent.advance(gradient, hessian):
            break
    return MOST_STEPS, signal


@compiled_brief
def _gradient(
    design: Real,
    counts: Real,
    background: Real,
    edges: Integer,
    x: Real,
    length: float,
    cells: Real,
    gradient: Real,
) -> bool:
    """Add the gradient at x, reached by the share `length` of a step. Is the Hessian stale?"""
    signal, unit, ratio, held, weights = cells[0], cells[1], cells[2], cells[3], cells[4]
    stale = length == 0
    for g in range(len(edges) - 1):
        first, last = edges[g], edges[g + 1]
        for i in range(first, last):
            unit[i] = max(dot(design[i], x), LEAST_EXPECTED)
        flux = _best_flux(counts[first:last], unit[first:last], background[first:last])
        for i in range(first, last):
            before, mean = (
                signal[i] + background[i] + LEAST_EXPECTED,
                flux * unit[i] + background[i] + LEAST_EXPECTED,
            )
            exact = counts[i] / mean
            # `ratio` is a count's dual variable. It tends to count / mean by Newton steps of its
            # own, which saves the many steps that a mean needs to recover from an overshoot.
            moved = length * counts[i] / before + ratio[i] * (2 - length - mean / before)
            ratio[i] = min(max(moved, ratio[i] / 10, exact / 100), exact * 100) if length else exact
            signal[i], weights[i] = flux * unit[i], flux * flux * ratio[i] / mean
            stale |= abs(weights[i] - held[i]) > _STALE * weights[i]
            row, residual = design[i], flux * (1 - exact)
            for k in range(len(x)):
                gradient[k] += residual * row[k]
    return stale


@compiled_brief
def _hessian_rows(
    design: Real, background: Real, edges: Integer, cells: Real, response: Real, rows: Real
) -> int:
    """Fill the first rows, and say how many, so that their Gram matrix is the Hessian."""
    signal, unit, weights = cells[0], cells[1], cells[4]
    used, size = 0, len(response)
    for g in range(len(edges) - 1):
        # A step changes the flux by the share -response @ step / norm, which lessens the curvature.
        norm = TINY
        for k in range(size):
            response[k] = 0.0
        for i in range(edges[g], edges[g + 1]):
            row, share = design[i], signal[i] / (signal[i] + background[i] + LEAST_EXPECTED)
            norm += share * unit[i]
            for k in range(size):
                response[k] += share * row[k]
        for i in range(edges[g], edges[g + 1]):
            if weights[i] > 0:
                row, out, root, lever = design[i], rows[used], np.sqrt(weights[i]), unit[i] / norm
                for k in range(size):
                    out[k] = root * (row[k] - lever * response[k])
                used += 1
    return used


@subroutine
def _best_flux(counts: Real, signal: Real, background: Real) -> float:
    total, strength, noise = 0.0, TINY, 0.0
    for i in range(len(counts)):
        total += counts[i]
        strength += signal[i]
        noise += background[i]
    flux = total / strength
    if noise == 0 or total == 0:
        return flux
    # Newton's method on 1 / sum(n s / mean), which is linear in the flux without background.
    least = 1e-9 * flux
    for _ in range(60):
        first, second = TINY, TINY
        for i in range(len(counts)):
            share = signal[i] / (flux * signal[i] + background[i])
            first += counts[i] * share
            second += counts[i] * share * share
        better = max(flux + first * (first / strength - 1) / second, flux / 100, least)
        if abs(better - flux) <= 1e-11 * flux:
            return better
        flux = better
    return flux
