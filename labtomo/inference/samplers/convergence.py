"""Draws from several chains, and whether they can be trusted."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from importlib import import_module
from threading import Lock
from types import ModuleType

import numpy as np

from labtomo.inference.samplers.mixing import r_hat_and_effective_samples
from labtomo.physics.arrays import Complex, Real

LARGEST_R_HAT = 1.02
FEWEST_EFFECTIVE = 400
LARGEST_DIVERGENT_FRACTION = 0.01

# The diagnostics of a large matrix take longer than its sampling, so they cover a selection.
_MOST_ELEMENTS = 24
_importing = Lock()


def quiet_import(name: str) -> ModuleType:
    """Import ArviZ or a package that does, without its daily notice of coming changes."""
    with _importing, warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")
        return import_module(name)


@dataclass(frozen=True, eq=False)
class Chains:
    """`states` has the shape (chains, draws, d, d), and `nuisance` (chains, draws, n)."""

    states: Complex
    nuisance: Real
    divergences: int = 0

    @property
    def size(self) -> int:
        return len(self.states) * len(self.states[0])

    def flat(self) -> tuple[Complex, Real]:
        """The states and the nuisance parameters, chain after chain."""
        return np.concatenate(self.states), np.concatenate(self.nuisance)

    @property
    def diverged(self) -> bool:
        return self.divergences > LARGEST_DIVERGENT_FRACTION * self.size


@dataclass(frozen=True)
class Convergence:
    """The largest rank-normalised R-hat and the smallest bulk effective sample size of all."""

    r_hat: float
    effective_samples: float
    by_metric: Mapping[str, Mapping[str, float]]
    diverged: bool

    @property
    def converged(self) -> bool:
        mixed = self.r_hat <= LARGEST_R_HAT and self.effective_samples >= FEWEST_EFFECTIVE
        return mixed and not self.diverged

    def warning(self, remedy: str) -> str:
        divergent = ", and some trajectories diverged" if self.diverged else ""
        return (
            f"The chains have not converged (R-hat {self.r_hat:.3f}, "
            f"{self.effective_samples:.0f} effective samples{divergent}), so neither the values "
            f"nor the error bars are reliable. {remedy}"
        )


def until_converged(
    rounds: Iterable[Chains], metrics_of: Callable[[Complex], dict[str, Real]]
) -> tuple[Chains, dict[str, Real], Convergence]:
    """The first of a sampler's rounds that has converged, or else its last, with its metrics."""
    for chains in rounds:
        metrics = metrics_of(chains.states)
        convergence = assess(chains, metrics)
        if convergence.converged:
            break
    return chains, metrics, convergence


def assess(chains: Chains, metrics: Mapping[str, Real]) -> Convergence:
    """Judge the metrics, each of shape (chains, draws), and the elements of the state."""
    elements = (chains.states.real + chains.states.imag).reshape(*chains.states.shape[:2], -1)
    chosen = np.linspace(0, elements.shape[-1] - 1, _MOST_ELEMENTS).astype(int)
    by_metric = dict(zip(metrics, _diagnose(metrics.values()), strict=True))
    every = [*by_metric.values(), *_diagnose(elements[..., n] for n in np.unique(chosen))]
    return Convergence(
        max(entry["r_hat"] for entry in every),
        min(entry["effective_samples"] for entry in every),
        by_metric,
        chains.diverged,
    )


def _diagnose(series: Iterable[Real]) -> list[dict[str, float]]:
    results = []
    for draws in series:
        # A metric such as the concurrence of a separable state is the same in every draw.
        r_hat, effective = 1.0, float(draws.size)
        if np.ptp(draws) > 1e-14:
            r_hat, effective = r_hat_and_effective_samples(draws)
        results.append({"r_hat": r_hat if r_hat < 99 else 99.0, "effective_samples": effective})
    return results
