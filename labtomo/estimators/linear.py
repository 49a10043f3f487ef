"""Linear inversion: unweighted least squares on the measured frequencies."""

import numpy as np

from labtomo.inference.bootstrap import usual_resamples
from labtomo.inference.inversion import Inversion
from labtomo.inference.problem import Problem, Reconstruction
from labtomo.physics.arrays import Complex
from labtomo.physics.coordinates import to_matrix


def fit(problem: Problem, *, resamples: int | None, **_: object) -> Reconstruction:
    """The matrix of trace 1 that is closest to the frequencies. It need not be a state.

    Unmeasured components are set to zero.
    """
    inversion = Inversion(problem.likelihood, problem.completeness)
    matrix, best = to_matrix(inversion.x), problem.optimum
    return Reconstruction(
        matrix,
        lambda repeats: best.rho + to_matrix(inversion.response(repeats - best.expected)),
        resamples or max(100, usual_resamples(len(matrix))),
        is_physical=False,
        details={"eigenvalues": np.linalg.eigvalsh(matrix).tolist()},
        warnings=negative_eigenvalue_warning(matrix),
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
