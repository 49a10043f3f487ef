"""The Kalman filter as an estimator of states."""

from dataclasses import replace
from typing import Any

import numpy as np

from labtomo.data.dataset import DataSet
from labtomo.estimators.kalman.gaussian import Gaussian
from labtomo.estimators.kalman.region import ConfidenceRegion
from labtomo.estimators.kalman.states import StateFilter
from labtomo.estimators.linear import negative_eigenvalue_warning
from labtomo.inference.bootstrap import usual_resamples
from labtomo.inference.completeness import Completeness
from labtomo.inference.problem import Problem, Reconstruction
from labtomo.inference.result import Target
from labtomo.model.flux import informative
from labtomo.physics.arrays import Complex, Real
from labtomo.physics.coordinates import maximally_mixed, to_matrix, to_vector
from labtomo.physics.states import pauli_basis

# Unmeasured components have the variance 1, so this takes them as far as positivity allows.
_PUSH = 4.0


def fit(problem: Problem, *, restriction: str, **_: object) -> Reconstruction:
    """The Gaussian posterior of Audenaert and Scheel, one update per setting.

    The `restriction` makes its mean physical: the nearest state in the Mahalanobis distance, or
    the paper's restriction of one marginal after another.
    """
    data, target, measured = problem.data, problem.target, problem.completeness
    posterior = _posterior(data, measured)
    region = ConfidenceRegion(posterior)
    details, warnings = _describe(region, target), []
    if details["mahalanobis"] > region.bound:
        warnings.append(
            f"No physical state lies in the filter's confidence region (squared Mahalanobis "
            f"distance {details['mahalanobis']:.1f}, against a bound of {region.bound:.1f}), "
            "so the measurement is not what the model says."
        )

    rng, resamples = problem.rng, usual_resamples(data.dimension)
    if restriction == "none":
        rho, draws = to_matrix(posterior.mean), to_matrix(posterior.draw(10 * resamples, rng))
        warnings += negative_eigenvalue_warning(rho)
    else:
        if restriction == "nearest":
            # The draws repeat the bias from the free count that every outcome gets, so that the
            # intervals allow for it. It matters for nearly pure states.
            counted = data.select(informative(data, problem.model.groups))
            padded = replace(counted, counts=counted.counts + 1)
            bias = _posterior(padded, measured).mean - posterior.mean
            rho = region.nearest
            spread = Gaussian(to_vector(rho) + bias, posterior.covariance)
        else:
            spread, details["converged"] = region.restricted()
            rho = region.project(spread.mean, 1e-7)
            warnings.append(
                "The marginal restriction keeps away from the boundary, so it shows a nearly pure "
                "state as more mixed than it is, by more than its error bars."
            )
            if not details["converged"]:
                warnings.append("The marginal restriction did not converge. Use nearest instead.")
        moves = measured.moves(target, resamples, rng)
        moves -= np.outer(moves[:, :: len(rho) + 1].sum(axis=1), to_vector(rho))
        draws = np.array([region.project(x) for x in spread.draw(resamples, rng) + _PUSH * moves])
    matrices: dict[str, Complex | Real] = {
        "unrestricted": to_matrix(posterior.mean),
        "maximum_entropy": region.maximum_entropy(),
        "covariance": _covariance(posterior, data.dims),
    }
    return Reconstruction(
        rho,
        draws=draws,
        is_physical=restriction != "none",
        matrices=matrices,
        details=details,
        warnings=tuple(warnings),
    )


def _posterior(data: DataSet, measured: Completeness) -> Gaussian:
    """Without what slightly misplaced plates seem to say about unmeasured components."""
    states = StateFilter(data.dims)
    states.update(data)
    posterior = states.posterior()
    if measured.complete:
        return posterior
    d = data.dimension
    hidden = measured.unmeasured
    # Where the trace is itself unmeasured, a move along these is followed by renormalising.
    hidden = hidden - hidden[:, :: d + 1].sum(axis=1, keepdims=True) * posterior.mean
    along = np.linalg.pinv(hidden, rtol=1e-6) @ hidden
    across = np.eye(measured.size) - along
    centre = to_vector(maximally_mixed(d))
    return Gaussian(
        centre + across @ (posterior.mean - centre), across @ posterior.covariance @ across + along
    )


def _describe(region: ConfidenceRegion, target: Target | None) -> dict[str, Any]:
    posterior = region.posterior
    unrestricted: dict[str, Any] = {
        "eigenvalues": np.linalg.eigvalsh(to_matrix(posterior.mean)).tolist()
    }
    details = {
        "mahalanobis": region.distance(region.nearest),
        "confidence_bound": region.bound,
        "physical_confidence_bound": region.physical_bound,
        "covariance_spectrum": posterior.spectrum[:-1].tolist(),
        "unrestricted": unrestricted,
    }
    if target is not None:
        details["target_in_region"] = region.contains(target.matrix)
        if target.is_pure:
            row = to_vector(target.matrix)
            unrestricted["fidelity"] = float(row @ posterior.mean)
            unrestricted["fidelity_std"] = float(np.sqrt(row @ posterior.covariance @ row))
    return details


def _covariance(posterior: Gaussian, dims: tuple[int, ...]) -> Real:
    """Of the Stokes parameters for qubits, and otherwise of Re rho + Im rho, flattened."""
    if set(dims) != {2}:
        return posterior.covariance
    paulis = to_vector(pauli_basis(len(dims)))
    return paulis @ posterior.covariance @ paulis.T
