"""Results built without an estimator, so that outputs can be checked against known numbers."""

from dataclasses import replace

import numpy as np
from samples import poisson_data

from labtomo.data.dataset import Origin
from labtomo.estimators.result import Estimate, Fit, Target
from labtomo.estimators.summary import posterior_metric, state_figures
from labtomo.physics.states import density_matrix

HOSTILE = '<img src=x onerror="document.title=1"></svg>[bold]$\\frac{$ {{7*7}} \x1b[2J\u202eψ'


def made_up(state="HR", name=None, **origin):
    """A result whose matrix is 0.98 of `state` plus white noise, with scattered draws."""
    rng = np.random.default_rng(1)
    pure = density_matrix(state)
    rho = 0.98 * pure + 0.02 * np.eye(len(pure)) / len(pure)
    data = replace(poisson_data(rng, rho), origin=Origin(**origin))
    values, vectors = np.linalg.eigh(rho)
    roots = vectors * np.sqrt(values) + 0.002 * rng.normal(size=(100, *rho.shape, 2)) @ [1, 1j]
    draws = roots @ roots.conj().transpose(0, 2, 1)
    draws /= np.trace(draws, axis1=1, axis2=2)[:, None, None]
    target = Target(name or state, pure)
    figures = state_figures(draws, data.dims, target)
    metrics = {key: posterior_metric(values) for key, values in figures.items()}
    fit = Fit(18.24, 20, 0.571, 10_000 * data.signal(rho))
    return Estimate("mle", rho, metrics, fit, data, draws, target)
