"""Maximum likelihood, with bootstrap error bars."""

import numpy as np

from labtomo.data.build import from_labels
from labtomo.data.dataset import DataSet
from labtomo.errors import InputError
from labtomo.inference.bootstrap import resample, state_metrics, usual_resamples
from labtomo.inference.completeness import completeness
from labtomo.inference.goodness import state_fit
from labtomo.inference.likelihood import Likelihood
from labtomo.inference.result import Estimate, Target


def fit(
    data: DataSet, *, target: Target | None, seed: int, resamples: int | None = None
) -> Estimate:
    """The state of highest Poisson likelihood.

    Args:
        resamples: Bootstrap fits behind the error bars; by default 400 for up to two qubits, and
            fewer for larger states.
    """
    check(resamples=resamples)
    model, coverage = Likelihood(data), completeness(data)
    optimum = model.maximise()
    resamples = resamples or usual_resamples(data.dimension)
    draws = resample(model, optimum, coverage, target, resamples, np.random.default_rng(seed))
    warnings = []
    if not optimum.converged:
        warnings.append(
            "The fit could not be proved to have reached the highest likelihood. Check that the "
            "counts stand clear of the background, and compare with the method bayes."
        )
    return Estimate(
        "mle",
        optimum.rho,
        state_metrics(optimum.rho, draws, data.dims, target),
        state_fit(model, optimum, coverage),
        data,
        draws,
        target,
        details={
            "converged": optimum.converged,
            "likelihood_gap": optimum.gap if optimum.converged else None,
            "steps": optimum.steps,
            "resamples": resamples,
            "eigenvalues": np.linalg.eigvalsh(optimum.rho).tolist(),
        },
        warnings=tuple(warnings),
    )


def check(resamples: int | None = None) -> None:
    """Refuse option values that `fit` cannot use."""
    if resamples is not None and not 20 <= resamples <= 100_000:
        raise InputError(f"resamples must lie between 20 and 100000, not {resamples}.")


def warm_up(data: DataSet) -> None:
    """Compile the solver, which is the same for data of every shape."""
    model = Likelihood(from_labels(["Z", "X", "Y"], [[3, 1], [2, 2], [1, 3]]))
    state_fit(model, model.maximise())
