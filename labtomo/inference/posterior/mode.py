"""The mode of a density, and the whitening by its Hessian there."""

import numpy as np

from labtomo._lazy import deferring
from labtomo.inference.posterior.density import Density, LogDensity
from labtomo.inference.posterior.whitening import Whitening
from labtomo.physics.arrays import Real

with deferring("scipy", ["scipy.spatial"]):
    from scipy.optimize import minimize

# Beyond this many coordinates a dense matrix costs more per step than it saves in steps.
_MOST_DENSE = 1100
_MOST_ROUNDS = 12


def find_mode(density: Density, start: Real | Whitening, tolerance: float = 0.1) -> Whitening:
    """Maximise until the mode is about `tolerance` standard deviations away.

    Quasi-Newton steps alternate with new whitenings, as the curvature spans many decades.
    """
    if not isinstance(start, Whitening):
        dense = len(start) - density.loose
        dense = dense if dense <= _MOST_DENSE else 0
        start = Whitening(start, np.eye(dense) * 1e-2, np.ones(len(start)))
    current = _from_hessian(density, start)
    origin = np.zeros(len(current.centre))
    for _ in range(_MOST_ROUNDS):
        options = {"maxiter": 40, "gtol": tolerance / 10, "ftol": 0.0}
        with np.errstate(all="ignore"):
            z = minimize(
                _negated, origin, (density.whitened(current),), "L-BFGS-B", True, options=options
            ).x
        current = _from_hessian(density, Whitening(current.to_x(z), current.matrix, current.scales))
        if abs(density.whitened(current)(origin)[1]).max() < tolerance:
            break
    return current


def _negated(z: Real, evaluate: LogDensity) -> tuple[float, Real]:
    value, gradient = evaluate(z)
    return min(-value, 1e30), -gradient


def _from_hessian(density: Density, old: Whitening) -> Whitening:
    """The whitening by the Hessian at the same centre, from differences of the gradient."""
    size, dense, step = len(old.centre), len(old.matrix), 1e-4 * np.sqrt(density.tempering)
    probed = dense or size - density.loose
    evaluate = density.whitened(old)
    base = evaluate(np.zeros(size))[1]
    rows = [(base - evaluate(z)[1])[:probed] for z in step * np.eye(probed, size)]
    hessian = np.array(rows) / step
    # No direction is made wider than the chart's own density would leave it.
    floor = density.tempering * (4.0 if density.prior.name == "lum" else 0.25)
    if not dense:
        scales = old.scales.copy()
        scales[:probed] /= np.sqrt(abs(np.diag(hessian)) + floor * scales[:probed] ** 2)
        return Whitening(old.centre, old.matrix, scales)
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    hessian = (vectors * abs(values)) @ vectors.T + floor * old.matrix.T @ old.matrix
    values, vectors = np.linalg.eigh(hessian)
    root = (vectors / np.sqrt(values.clip(1e-14 * values[-1]))) @ vectors.T
    return Whitening(old.centre, old.matrix @ root, old.scales)
