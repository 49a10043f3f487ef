"""A laboratory's own estimator: a function from a data set to a matrix, or to named numbers."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import chdtrc

from labtomo.data.dataset import DataSet
from labtomo.errors import InputError
from labtomo.estimators.linear import negative_eigenvalue_warning
from labtomo.inference.experiments.kind import Quantities
from labtomo.inference.goodness import MISFIT_LEVEL, deviance
from labtomo.inference.problem import Problem, Reconstruction
from labtomo.inference.result import Fit
from labtomo.model.flux import best_flux
from labtomo.model.stand_in import StandIn
from labtomo.physics.arrays import Complex, Real
from labtomo.physics.coordinates import clip_to_state
from labtomo.physics.states import dagger

OwnEstimator = Callable[[DataSet], Any]


def fit(
    problem: Problem, function: OwnEstimator, *, resamples: int | None, **_: object
) -> Reconstruction:
    """Call `function` on the counts. The bootstrap calls it again on each simulated repeat."""
    data = problem.data

    def answer(counts: Real) -> Any:
        # A copy, so that a function that works in place cannot alter the raw counts.
        given = replace(data, counts=counts.copy())
        return function(given.as_measured() if isinstance(given, StandIn) else given)

    first = answer(data.counts)
    if isinstance(first, Mapping):
        names = list(first)
        return Reconstruction(
            _numbers(first, names),
            lambda repeats: np.array([_numbers(answer(counts), names) for counts in repeats]),
            resamples,
            describe=lambda values, *_: Quantities(
                dict(zip(names, values.T, strict=True)), unbounded=frozenset(names)
            ),
        )
    if problem.tomography is None:
        raise InputError(
            "These counts determine no matrix, so the estimator must return numbers by name, such "
            'as {"visibility": 0.98}.'
        )
    matrix = _matrix(first, data.dimension)
    state = clip_to_state(matrix)
    test, warnings = _own_misfit(problem, state)
    return Reconstruction(
        matrix,
        lambda repeats: np.array([_matrix(answer(c), data.dimension) for c in repeats]),
        resamples,
        is_physical=False,
        fit=test,
        warnings=(*warnings, *negative_eigenvalue_warning(matrix)),
    )


def _numbers(answer: Any, names: list[str]) -> Real:
    try:
        values = np.array([float(answer[name]) for name in names])
    except (TypeError, ValueError, KeyError):
        values = np.zeros(0)
    if (
        not values.size
        or not np.isfinite(values).all()
        or not all(isinstance(n, str) for n in names)
    ):
        raise InputError(
            "The estimator must return a finite number under each of the same names, for the "
            f"counts and for every simulated repeat of them, but it returned {answer!r}."
        )
    return values


def _matrix(answer: Any, dimension: int) -> Complex:
    try:
        matrix = np.asarray(answer, dtype=complex)
    except (TypeError, ValueError):
        matrix = np.zeros(0, complex)
    if matrix.shape != (dimension, dimension) or not np.isfinite(matrix).all():
        raise InputError(
            f"The estimator must return a {dimension} by {dimension} matrix of finite numbers, or "
            f"numbers by name, but it returned {answer!r}."
        )
    trace = np.trace(matrix).real
    if not trace > 0 or np.abs(matrix - dagger(matrix)).max() > 1e-6 * trace:
        raise InputError("The estimator must return a Hermitian matrix with a positive trace.")
    return np.asarray((matrix + dagger(matrix)) / (2 * trace))


def _own_misfit(problem: Problem, state: Complex) -> tuple[Fit | None, tuple[str, ...]]:
    """The test of the estimator's own state, if that lies outside the likelihood-ratio region."""
    data, best = problem.data, problem.optimum.expected
    signal = data.signal(state).clip(0)
    flux = best_flux(signal, data.counts, data.background, problem.model.groups)
    # The floor keeps one count in an outcome that the state forbids from deciding the test.
    expected = np.maximum(flux * signal + data.background, np.minimum(best, 0.5))
    excess = deviance(data.counts, expected) - deviance(data.counts, best)
    p_value = float(chdtrc(problem.completeness.rank, max(excess, 0) / problem.test.scatter**2))
    if p_value >= MISFIT_LEVEL:
        return None, ()
    test = replace(
        problem.test, deviance=problem.test.deviance + excess, p_value=p_value, expected=expected
    )
    return test, (
        f"The estimator's matrix does not fit the counts: its deviance is {excess:.1f} above that "
        "of the likeliest state. Check its conventions, and compare with maximum likelihood.",
    )
