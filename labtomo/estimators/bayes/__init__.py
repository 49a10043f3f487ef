"""Bayesian state estimation, with the prior, the likelihood and the sampler as separate choices."""

from labtomo.estimators.bayes.posterior import to_arviz
from labtomo.estimators.bayes.pymc_version import pymc_model
from labtomo.estimators.bayes.special_cases import (
    exact_qubit_mean,
    fit_one_basis,
    lost_qubit_maximum,
)
from labtomo.physics.mub import mub_operators

__all__ = [
    "exact_qubit_mean",
    "fit_one_basis",
    "lost_qubit_maximum",
    "mub_operators",
    "pymc_model",
    "to_arviz",
]
