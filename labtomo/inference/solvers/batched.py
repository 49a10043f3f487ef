"""Many small minimisations at once, so that a whole bootstrap costs a few array operations."""

from collections.abc import Callable

import numpy as np

from labtomo.physics.arrays import Integer, Real

_MOST_STEPS = 300
_MOST_TRIALS = 12


def levenberg_marquardt(
    cost: Callable[[Real, Integer], Real],
    derivatives: Callable[[Real, Integer], tuple[Real, Real]],
    start: Real,
    scale: Real,
    tolerance: float,
) -> tuple[Real, Real]:
    """The minima of N costs from `start`, shape (N, n), and the costs there.

    Both functions get some points and the rows that they belong to. `derivatives` gives the
    gradient and a positive Hessian of half the cost. `scale` is about the size of each Hessian.
    """
    x, identity, busy = start.copy(), np.eye(start.shape[1]), np.arange(len(start))
    lowest, damping = cost(x, busy), 1e-5 * scale
    for _ in range(_MOST_STEPS):
        gradient, hessian = derivatives(x[busy], busy)
        gain, trying = np.zeros(len(busy)), np.arange(len(busy))
        for _ in range(_MOST_TRIALS):
            rows = busy[trying]
            damped = hessian[trying] + damping[rows, None, None] * identity
            step = np.linalg.solve(damped, -gradient[trying, :, None])[..., 0]
            trial = x[rows] + step.clip(-1, 1)
            gained = lowest[rows] - cost(trial, rows)
            promised = -(gradient[trying] * step).sum(axis=1)
            better = gained > 0
            x[rows[better]] = trial[better]
            lowest[rows[better]] -= gained[better]
            gain[trying[better]] = np.maximum(gained, promised)[better]
            factor = np.select([gained > promised / 2, gained > promised / 8], [0.2, 1.0], 8.0)
            damping[rows] = np.maximum(damping[rows] * factor, 1e-11 * scale[rows])
            trying = trying[~better & (promised > tolerance)]
            if not len(trying):
                break
        busy = busy[gain > tolerance]
        if not len(busy):
            break
    return x, lowest
