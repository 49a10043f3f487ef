"""Maximum likelihood, for a state, a channel or a polarization detector."""

import numpy as np

from labtomo.activity import activity
from labtomo.inference.problem import Problem, Reconstruction

_UNPROVED = (
    "The fit could not be proved to have reached the highest likelihood. Check that the counts "
    "stand clear of the background, and compare with another method."
)
_SLOW_DIMENSION = 16
_FASTER = "--method linear is faster, but its matrix need not be a physical state."


def fit(problem: Problem, *, resamples: int | None, **_: object) -> Reconstruction:
    """The matrix of highest Poisson likelihood. Further options describe the experiment."""
    if problem.data.dimension >= _SLOW_DIMENSION:
        activity().advice = _FASTER
    optimum = problem.optimum
    return Reconstruction(
        optimum.rho,
        problem.maximise_each,
        resamples,
        details={
            "converged": optimum.converged,
            "likelihood_gap": optimum.gap if optimum.converged else None,
            "steps": optimum.steps,
            "eigenvalues": np.linalg.eigvalsh(optimum.rho).tolist(),
        },
        warnings=() if optimum.converged else (_UNPROVED,),
    )
