"""A compiled primal-dual interior-point method for the Poisson likelihood of a state.

Count i has the mean `flux[group[i]] * (design[i] @ x) + background[i]`, where x is the state in
the coordinates of `coordinates.to_vector`. The fluxes are maximised out exactly at every step.
The steps are Mehrotra's predictor and corrector in the Helmberg-Kojima-Monteiro direction, so
their number hardly depends on the purity of the state.
"""

import numpy as np

from labtomo.estimators.dense import (
    compiled,
    dot,
    factorise,
    invert,
    is_positive,
    pack,
    room,
    solve,
    subroutine,
    subtract_product,
    unpack,
)
from labtomo.physics.arrays import Complex, Integer, Real

MOST_STEPS = 200

# A count's term of the Hessian is renewed only once its weight has changed by this share.
_STALE = 0.05


@subroutine
def _best_flux(counts: Real, signal: Real, background: Real) -> float:
    total, strength, noise = 0.0, 1e-300, 0.0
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
        first, second = 1e-300, 1e-300
        for i in range(len(counts)):
            share = signal[i] / (flux * signal[i] + background[i])
            first += counts[i] * share
            second += counts[i] * share * share
        better = max(flux + first * (first / strength - 1) / second, flux / 100, least)
        if abs(better - flux) <= 1e-11 * flux:
            return better
        flux = better
    return flux


@subroutine
def _renew_hessian(design: Real, weights: Real, held: Real, hessian: Real) -> None:
    """Keep `hessian` equal to design.T @ diag(held) @ design, with `held` close to `weights`."""
    cells, size = design.shape
    rows, scaled = np.empty((cells, size)), np.empty((cells, size))
    changed = 0
    for i in range(cells):
        change = weights[i] - held[i]
        if abs(change) > _STALE * weights[i]:
            held[i] = weights[i]
            for k in range(size):
                rows[changed, k] = design[i, k]
                scaled[changed, k] = change * design[i, k]
            changed += 1
    if changed:
        update = np.dot(rows[:changed].T, scaled[:changed])
        for i in range(size):
            for j in range(i + 1):
                hessian[i, j] += update[i, j]


@compiled
def add_boundary_curvature(dual: Complex, inverse: Complex, matrix: Real) -> None:
    """Add the map X -> Hermitian part of `dual @ X @ inverse` to the lower triangle of `matrix`."""
    size = len(dual)
    for i in range(size):
        for j in range(size):
            for k in range(i + 1):
                for m in range(size):
                    even = dual[j, m] * inverse[k, i] + dual[i, k] * inverse[m, j]
                    odd = dual[i, m] * inverse[k, j] - dual[j, k] * inverse[m, i]
                    matrix[i * size + j, k * size + m] += (even.real + odd.imag) / 2


@subroutine
def _overlap(
    left: Complex, move: Complex, a: float, right: Complex, turn: Complex, b: float
) -> float:
    total = 0.0
    for i in range(len(left)):
        for j in range(len(left)):
            total += ((left[i, j] + a * move[i, j]) * (right[j, i] + b * turn[j, i])).real
    return total


@subroutine
def _start(scale: float, rho: Complex, dual: Complex) -> None:
    for i in range(len(rho)):
        for j in range(len(rho)):
            rho[i, j] = 1 / len(rho) if i == j else 0.0
            dual[i, j] = scale if i == j else 0.0


@subroutine
def _is_optimal(gradient: Real, x: Real, tolerance: float, work: Complex) -> bool:
    """Whether the tangent plane of a convex cost falls by less than `tolerance` on all states."""
    unpack(gradient, work[0])
    margin = tolerance - dot(gradient, x)
    for i in range(work.shape[1]):
        work[0, i, i] += margin
    return is_positive(work[0], work[0], 0.0, work[1])


@subroutine
def _advance(
    newton: Real,
    gradient: Real,
    tolerance: float,
    rho: Complex,
    dual: Complex,
    step: Real,
    work: Complex,
    factor: Real,
) -> float:
    """Move `rho` and `dual` one step down a cost whose Hessian is the lower triangle of `newton`.

    `step` gets the direction of the state. Returns the share of it that was taken, or 0.
    """
    size, d = len(gradient), len(rho)
    inverse, scratch, move, turn, centring = work[0], work[1], work[2], work[3], work[4]
    if not is_positive(rho, rho, 0.0, scratch):
        return 0.0
    invert(scratch, inverse)
    add_boundary_curvature(dual, inverse, newton)
    normal, stiffness = np.empty(size), np.inf
    for i in range(size):
        newton[i, i] *= 1 + 1e-14
        normal[i] = 0.0 if i % (d + 1) else 1.0
    for i in range(0, size, d + 1):
        stiffness = min(stiffness, newton[i, i])
    # Steps keep the trace, so this term changes none, but it makes the matrix definite.
    for i in range(0, size, d + 1):
        for j in range(0, i + 1, d + 1):
            newton[i, j] += stiffness
    factorise(newton, factor)
    solve(factor, normal)

    gap = _overlap(rho, rho, 0.0, dual, dual, 0.0)
    primal_length = dual_length = aim = 0.0
    for _ in range(2):
        for i in range(d):
            for j in range(d):
                centring[i, j] = aim * inverse[i, j]
        if min(primal_length, dual_length) > 0.3:
            subtract_product(turn, move, inverse, centring)
        for i in range(d):
            for j in range(d):
                step[i * d + j] = centring[i, j].real + centring[i, j].imag - gradient[i * d + j]
                turn[i, j] = centring[i, j] - dual[i, j]
        solve(factor, step)
        excess = reach = 0.0
        for k in range(0, size, d + 1):
            excess += step[k]
            reach += normal[k]
        for k in range(size):
            step[k] -= excess / reach * normal[k]
        unpack(step, move)
        subtract_product(dual, move, inverse, turn)
        primal_length, dual_length = room(rho, move, scratch), room(dual, turn, scratch)
        left = _overlap(rho, move, primal_length, dual, turn, dual_length)
        aim = max(gap * min(max(left / gap, 0.1), 1.0) ** 3, tolerance / 4) / d

    if primal_length < 1 or not is_positive(rho, move, 1.01, scratch):
        primal_length *= 0.9 + 0.09 * primal_length
    if dual_length < 1 or not is_positive(dual, turn, 1.01, scratch):
        dual_length *= 0.9 + 0.09 * dual_length
    if not primal_length * dual_length > 1e-20:
        return 0.0
    for i in range(d):
        for j in range(d):
            rho[i, j] += primal_length * move[i, j]
            dual[i, j] += dual_length * turn[i, j]
    return primal_length


@compiled
def approach(precision: Real, centre: Real, tolerance: float, rho: Complex) -> None:
    """Set `rho` to the state x that minimises (x - centre) @ precision @ (x - centre) / 2."""
    size, d = len(centre), len(rho)
    x, gradient, step, pull = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    newton, factor = np.empty((size, size)), np.empty((size, size))
    work = np.empty((6, d, d), np.complex128)
    scale = 1.0
    for i in range(size):
        pull[i] = dot(precision[i], centre)
        scale = max(scale, abs(pull[i]))
    _start(scale, rho, work[5])
    tolerance = max(tolerance, 1e-12 * scale)
    for _ in range(MOST_STEPS):
        pack(rho, x)
        for i in range(size):
            gradient[i] = dot(precision[i], x) - pull[i]
            for j in range(i + 1):
                newton[i, j] = precision[i, j]
        if _is_optimal(gradient, x, tolerance, work):
            return
        if not _advance(newton, gradient, tolerance, rho, work[5], step, work, factor):
            return


@compiled
def climb(
    design: Real,
    counts: Real,
    background: Real,
    edges: Integer,
    tilt: Real,
    tolerance: float,
    rho: Complex,
    dual: Complex,
    signal: Real,
) -> int:
    """Maximise the log-likelihood plus `tilt @ x`; return the steps taken, or MOST_STEPS.

    Flux group g holds the counts `edges[g]:edges[g + 1]`. On return `rho` is the state, `dual` the
    multiplier of its positivity, and `signal` the expected counts without background. The method
    stops when the gradient proves that no state gains more than `tolerance` at these fluxes.
    """
    (cells, size), d, groups = design.shape, len(rho), len(edges) - 1
    x, gradient, step = np.empty(size), np.empty(size), np.empty(size)
    unit, flux, ratio = np.empty(cells), np.empty(cells), np.empty(cells)
    weights, held = np.empty(cells), np.empty(cells)
    hessian, newton, factor = np.empty((size, size)), np.empty((size, size)), np.empty((size, size))
    response, pull = np.empty((groups, size)), np.empty((groups, size))
    work = np.empty((5, d, d), np.complex128)
    scale = np.sqrt(dot(tilt, tilt))
    for i in range(cells):
        scale += counts[i]
        held[i] = 0.0
    for i in range(size):
        for j in range(size):
            hessian[i, j] = 0.0
    _start(scale, rho, dual)

    for steps in range(MOST_STEPS):
        pack(rho, x)
        for i in range(cells):
            unit[i] = max(dot(design[i], x), 1e-100)
        for k in range(size):
            gradient[k] = -tilt[k]
        for g in range(groups):
            first, last = edges[g], edges[g + 1]
            best = _best_flux(counts[first:last], unit[first:last], background[first:last])
            for i in range(first, last):
                flux[i], signal[i] = best, best * unit[i]
                mean = signal[i] + background[i] + 1e-100
                # `ratio` is the dual variable of a count: it tends to count / mean.
                exact = counts[i] / mean
                ratio[i] = min(max(ratio[i], exact / 100), exact * 100) if steps else exact
                weights[i] = best * best * ratio[i] / mean
                residual = best * (1 - exact)
                for k in range(size):
                    gradient[k] += residual * design[i, k]
        if _is_optimal(gradient, x, tolerance, work):
            return steps

        # A step changes each flux by the share -response @ step, which takes curvature away.
        _renew_hessian(design, weights, held, hessian)
        for g in range(groups):
            norm, stiffness = 1e-300, 0.0
            for k in range(size):
                response[g, k] = pull[g, k] = 0.0
            for i in range(edges[g], edges[g + 1]):
                share, lever = signal[i] / (signal[i] + background[i] + 1e-100), held[i] * unit[i]
                norm += share * unit[i]
                stiffness += lever * unit[i]
                for k in range(size):
                    response[g, k] += share * design[i, k]
                    pull[g, k] += lever * design[i, k]
            for k in range(size):
                response[g, k] /= norm
                pull[g, k] -= stiffness * response[g, k] / 2
        coupling = np.dot(pull.T, response)
        for i in range(size):
            for j in range(i + 1):
                newton[i, j] = hessian[i, j] - coupling[i, j] - coupling[j, i]

        length = _advance(newton, gradient, tolerance, rho, dual, step, work, factor)
        if not length:
            break
        for g in range(groups):
            dimming = dot(response[g], step)
            for i in range(edges[g], edges[g + 1]):
                mean = signal[i] + background[i] + 1e-100
                change = flux[i] * (dot(design[i], step) - unit[i] * dimming)
                target = (counts[i] - ratio[i] * change) / mean
                ratio[i] = max(ratio[i] + length * (target - ratio[i]), ratio[i] / 10)
    return MOST_STEPS
