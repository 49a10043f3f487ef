"""Linear inversion: unweighted least squares on the measured frequencies."""

import numpy as np

from labtomo.data.dataset import DataSet
from labtomo.estimators.bootstrap import unmeasured_moves, unrestricted_metrics, usual_resamples
from labtomo.estimators.completeness import completeness
from labtomo.estimators.coordinates import to_matrix
from labtomo.estimators.goodness import state_fit
from labtomo.estimators.likelihood import Likelihood
from labtomo.estimators.result import Estimate, Target
from labtomo.physics.arrays import Complex, Real


def fit(data: DataSet, *, target: Target | None, seed: int) -> Estimate:
    """The matrix of trace 1 that is closest to the frequencies. It need not be a state.

    Unmeasured components are set to zero. The fit test is that of the best physical state.
    """
    model, coverage, d = Likelihood(data), completeness(data), data.dimension
    rng = np.random.default_rng(seed)
    rows = model.design.reshape(-1, d * d)
    strength = rows[:, :: d + 1].sum(axis=1)
    weight = np.divide(1, strength, out=np.zeros_like(strength), where=strength > 0)
    rates = (data.counts - data.background).ravel() * weight
    groups = np.repeat(model.groups, data.counts.shape[1])
    totals = np.bincount(groups, rates)
    used = (totals[groups] > 0) & (strength > 0)

    def per_group(values: Real) -> Real:
        sums = np.zeros((len(totals), values.shape[1]))
        np.add.at(sums, groups, values)
        return np.asarray(sums[groups[used]])

    # Frequency i is Tr(E_i rho) / Tr(sum of its group's E rho), which is linear once cleared.
    rows = rows * weight[:, None]
    frequencies, sums = rates[used] / totals[groups[used]], per_group(rows)
    equations = rows[used] - frequencies[:, None] * sums
    measured = np.eye(d * d) - coverage.unmeasured.T @ coverage.unmeasured
    trace = measured @ np.eye(d).ravel()
    start = trace / (trace @ trace)
    free = equations @ (measured - np.outer(start, trace))
    inverse = np.linalg.pinv(free.T @ free, rtol=1e-12, hermitian=True) @ free.T
    x = start - inverse @ (equations @ start)

    resamples = max(100, usual_resamples(d))
    noise = rng.normal(size=(len(rates), resamples))
    noise *= (np.sqrt(np.maximum(data.counts.ravel(), 1)) * weight)[:, None]
    changes = noise[used] - frequencies[:, None] * per_group(noise)
    draws = x + (inverse @ (changes * (sums @ x / totals[groups[used]])[:, None])).T
    moves = unmeasured_moves(coverage, target, resamples, rng)
    draws += moves - moves[:, :: d + 1].sum(axis=1, keepdims=True) * x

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
