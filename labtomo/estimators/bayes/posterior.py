"""The estimate that `fit` returns, and its export to ArviZ."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from labtomo.errors import InputError
from labtomo.inference.result import Estimate
from labtomo.inference.samplers.convergence import quiet_import
from labtomo.physics.arrays import Integer, Real


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Estimate):
    """An estimate whose N draws run chain after chain.

    Attributes:
        parameters: The draws of each nuisance parameter by name, shape (N,).
        replicas: The counts that each draw predicts for a repeat of the run, shape (N, S, K).
    """

    parameters: Mapping[str, Real] = field(default_factory=dict, repr=False)
    replicas: Integer = field(default_factory=lambda: np.zeros((0, 0, 0), np.int64), repr=False)


def to_arviz(estimate: Estimate) -> Any:
    """The chains of a `bayes` estimate as ArviZ's `InferenceData` (a `DataTree` from ArviZ 1).

    The posterior holds `rho_real`, `rho_imag`, every metric and every sampled parameter. The
    observed and the posterior predictive `counts` have the dimensions `setting` and `outcome`.
    """
    if not isinstance(estimate, Posterior) or estimate.draws is None:
        raise InputError(f"Only the method bayes has chains to export, not {estimate.method}.")
    arviz, chains = quiet_import("arviz"), estimate.details["chains"]

    def by_chain(draws: Real | Integer) -> Real | Integer:
        return draws.reshape(chains, -1, *draws.shape[1:])

    variables = {"rho_real": estimate.draws.real, "rho_imag": estimate.draws.imag}
    variables |= {name: m.draws for name, m in estimate.metrics.items() if m.draws is not None}
    measured = "readings" if estimate.data.analogue else "counts"
    groups = {
        "posterior": {
            name: by_chain(v) for name, v in (variables | {**estimate.parameters}).items()
        },
        "posterior_predictive": {measured: by_chain(estimate.replicas)},
        "observed_data": {measured: estimate.data.counts},
    }
    matrix = ["row", "column"]
    dims = {"rho_real": matrix, "rho_imag": matrix, measured: ["setting", "outcome"]}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, dims=dims)
    return arviz.from_dict(groups, dims=dims)
