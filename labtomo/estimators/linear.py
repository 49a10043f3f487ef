"""Linear inversion: unweighted least squares on the measured frequencies."""

import numpy as np

from labtomo.data.dataset import DataSet
from labtomo.inference.bootstrap import unmeasured_moves, unrestricted_metrics, usual_resamples
from labtomo.inference.completeness import completeness
from labtomo.inference.goodness import state_fit
from labtomo.inference.inversion import Inversion
from labtomo.inference.likelihood import Likelihood
from labtomo.inference.result import Estimate, Target
from labtomo.physics.arrays import Complex
from labtomo.physics.coordinates import to_matrix


def fit(data: DataSet, *, target: Target | None, seed: int) -> Estimate:
    """The matrix of trace 1 that is closest to the frequencies. It need not be a state.

    Unmeasured components are set to zero. The fit test is that of the best physical state.
    """
    model, coverage, d = Likelihood(data), completeness(data), data.dimension
    rng, resamples = np.random.default_rng(seed), max(100, usual_resamples(d))
    inversion = Inversion(model, coverage)
    x, moves = inversion.x, unmeasured_moves(coverage, target, resamples, rng)
    draws = inversion.draws(resamples, rng) + moves - np.outer(moves[:, :: d + 1].sum(axis=1), x)
    rho, states = to_matrix(x), to_matrix(draws)
    return Estimate(
        "linear",
        rho,
        unrestricted_metrics(rho, states, data.dims, target),
        state_fit(model, model.maximise(), coverage),
        data,
        states,
        target,
        details={"eigenvalues": np.linalg.eigvalsh(rho).tolist()},
        warnings=negative_eigenvalue_warning(rho),
    )


def negative_eigenvalue_warning(matrix: Complex) -> tuple[str, ...]:
    """One sentence if the matrix is not a state, or else none."""
    lowest = np.linalg.eigvalsh(matrix)[0]
    if lowest > -1e-9:
        return ()
    return (
        f"This matrix has the negative eigenvalue {lowest:.2g}, so it is not a physical state. "
        "Fidelity, purity and Stokes parameters may leave their range; the other figures are "
        "those of the nearest state. The methods mle and bayes always give a state.",
    )
