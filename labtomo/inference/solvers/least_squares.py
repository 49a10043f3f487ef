"""Least squares over named parameters, each with a Gaussian prior."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from labtomo.physics.arrays import Real

#: Parameters by name. A function gets each as (trials, 1), and gives (trials, points).
Trials = Mapping[str, Real]
TrialFunction = Callable[[Trials], Real]
#: The mean and the standard deviation of each parameter that is fitted. All others are held.
Priors = Mapping[str, tuple[float, float]]

_STEP = 1e-6


@dataclass(frozen=True)
class Quality:
    """Uncertainties have been multiplied by `inflation`, the scatter beyond counting noise."""

    chi_squared: float
    dof: int
    inflation: float


@dataclass(frozen=True, eq=False)
class Solution:
    """`covariance` runs over `free`. `residuals` are the model's, not divided by `noise`."""

    values: dict[str, float]
    free: list[str]
    covariance: Real
    residuals: Real
    dof: float
    noise: float

    @property
    def chi_squared(self) -> float:
        return float(self.residuals @ self.residuals)

    @property
    def scatter(self) -> float:
        """The standard deviation of a residual, as the residuals themselves show it."""
        return float(np.sqrt(self.chi_squared / max(self.dof, 1.0)))

    @property
    def quality(self) -> Quality:
        return Quality(self.chi_squared, round(self.dof), max(self.noise, 1.0))

    def std(self, name: str) -> float:
        index = self.free.index(name)
        return float(np.sqrt(self.covariance[index, index]))

    def derived(self, model: TrialFunction) -> tuple[Real, Real]:
        """The values and standard deviations of functions of the parameters, shape (points,)."""
        point = np.array([self.values[name] for name in self.free])
        value, jacobian = _linearised(model, self.values, self.free, point)
        return value, np.sqrt(np.einsum("ni,ij,nj->n", jacobian, self.covariance, jacobian).clip(0))


def one_trial(values: Mapping[str, float]) -> dict[str, Real]:
    return {name: np.full((1, 1), value, dtype=float) for name, value in values.items()}


def map_fit(
    residuals: TrialFunction,
    start: Mapping[str, float],
    priors: Priors,
    *,
    noise: float = 1.0,
    profiled: int = 0,
    most_steps: int = 60,
) -> Solution:
    """The maximum a posteriori, for residuals whose standard deviation is `noise`.

    `profiled` is the number of further parameters that `residuals` fits by itself.
    """
    free = list(priors)
    mean, std = np.array([priors[name] for name in free]).T

    def stacked(point: Real) -> Real:
        errors = residuals(one_trial({**start, **dict(zip(free, point, strict=True))}))[0]
        return np.concatenate([errors / noise, (point - mean) / std])

    def jacobian(point: Real) -> Real:
        return np.vstack([_linearised(residuals, start, free, point)[1] / noise, np.diag(1 / std)])

    first = np.array([start.get(name, priors[name][0]) for name in free])
    found = least_squares(stacked, first, jacobian, x_scale="jac", ftol=1e-6, max_nfev=most_steps)
    scale = np.linalg.norm(found.jac, axis=0)
    covariance = np.linalg.inv((found.jac / scale).T @ (found.jac / scale)) / np.outer(scale, scale)
    # A parameter that its prior pins down takes no degree of freedom from the data.
    used = len(free) - (np.diag(covariance) / std**2).sum()
    errors = found.fun[: -len(free)] * noise
    values = {**start, **dict(zip(free, found.x.tolist(), strict=True))}
    return Solution(values, free, covariance, errors, len(errors) - profiled - used, noise)


def fit_with_scatter(
    residuals: TrialFunction,
    start: Mapping[str, float],
    priors: Priors,
    *,
    least_noise: float = 1.0,
    profiled: int = 0,
) -> Solution:
    """`map_fit` with as much noise as the residuals show, but no less than `least_noise`."""
    solution = map_fit(residuals, start, priors, noise=least_noise, profiled=profiled)
    for _ in range(3):
        noise = max(solution.scatter, least_noise)
        if abs(noise / solution.noise - 1) < 0.01:
            break
        solution = map_fit(residuals, solution.values, priors, noise=noise, profiled=profiled)
    return solution


def count_residuals(counts: Real, expected: Real) -> Real:
    """Differences of roots, which have nearly mean 0 and variance 1 from a few counts up."""
    return np.asarray(2 * (np.sqrt(counts + 0.25) - np.sqrt(expected.clip(1e-9))))


def _linearised(
    model: TrialFunction, held: Mapping[str, float], free: list[str], point: Real
) -> tuple[Real, Real]:
    points = np.vstack([point, point + _STEP * np.eye(len(free))])
    trials = {name: np.full((len(points), 1), value, dtype=float) for name, value in held.items()}
    results = model(trials | dict(zip(free, points.T[:, :, None], strict=True)))
    return results[0], (results[1:] - results[0]).T / _STEP
