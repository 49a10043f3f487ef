"""From counts and a choice of prior, likelihood and sampler to an estimate."""

from collections.abc import Mapping
from dataclasses import replace
from importlib import import_module
from math import sqrt
from typing import Any, Literal

import numpy as np

from labtomo.data.build import from_labels
from labtomo.data.dataset import DataSet
from labtomo.errors import InputError
from labtomo.estimators.bayes.choice import LikelihoodName, Located, choose
from labtomo.estimators.bayes.posterior import Posterior
from labtomo.estimators.bayes.predictive import predictive_fit
from labtomo.inference.goodness import failed, state_fit
from labtomo.inference.likelihood import Likelihood
from labtomo.inference.metrics import posterior_metric, state_figures
from labtomo.inference.posterior.density import predict
from labtomo.inference.posterior.layout import Efficiencies, LostQubits
from labtomo.inference.posterior.pooling import pool
from labtomo.inference.posterior.priors import Prior, PriorName
from labtomo.inference.posterior.pseudo import build_pseudo
from labtomo.inference.result import Fit, Metric, Target
from labtomo.inference.samplers.convergence import Chains, assess, quiet_import, until_converged
from labtomo.physics.arrays import Complex, Real
from labtomo.physics.metrics import trace_distance

SamplerName = Literal["auto", "nuts", "pcn", "slice"]


def fit(
    data: DataSet,
    *,
    target: Target | None,
    seed: int,
    prior: PriorName = "hilbert-schmidt",
    alpha: float | None = None,
    likelihood: LikelihoodName = "auto",
    efficiencies: Efficiencies = "shared",
    stray_light: bool = True,
    apparatus: bool = True,
    sampler: SamplerName = "auto",
    chains: int = 4,
    draws: int = 500,
) -> Posterior:
    """The posterior mean of the state, and each metric's mean and highest-density interval.

    Args:
        prior: The prior on states.
        alpha: The Dirichlet parameter of the prior alpha, 1 by default; less favours pure states.
        likelihood: full uses the coincidences, lost-qubits the singles too, and pseudo the
            distance from the least-squares state. auto is lost-qubits where the singles allow it.
        efficiencies: Whether lost qubits have one set of path efficiencies, or one in each basis.
        stray_light: Whether the singles may hold light that does not come from the pairs.
        apparatus: Whether the optics' errors are sampled, where the data state their tolerances.
        sampler: The No-U-Turn, the preconditioned Crank-Nicolson or the slice sampler. auto
            is pcn for the prior alpha, under which nuts is slow, and else nuts.
        chains: The number of chains.
        draws: The draws of each chain; chains that have not converged are run for longer.
    """
    check(prior, alpha, likelihood, efficiencies, chains, draws)
    rng = np.random.default_rng(seed)
    sampled_apparatus = apparatus and likelihood != "pseudo"
    lost = LostQubits(efficiencies, stray_light)
    pooled = pool(data)
    located, warnings = choose(pooled.data, likelihood, lost, sampled_apparatus)
    model = located.model
    pseudo = build_pseudo(pooled.data) if likelihood == "pseudo" else None
    density, mode = located.under(Prior(prior, alpha or 1.0), pseudo)
    if sampler == "auto":
        sampler = "pcn" if prior == "alpha" else "nuts"
    module = import_module(f"labtomo.inference.samplers.{sampler}")
    rounds = module.sample(density, mode, chains, draws, rng)
    result, figures, convergence = until_converged(
        rounds, lambda states: state_figures(states, data.dims, target)
    )

    states, unknowns = result.flat()
    if pseudo:
        unknowns = np.tile(located.density.unknowns(located.mode.centre), (result.size, 1))
    expected, values = predict(model, states, unknowns)
    verdict = _check_fit(located, expected, rng)
    parameters = model.parameters(values)
    rho = states.mean(axis=0)
    metrics = {name: posterior_metric(drawn.ravel()) for name, drawn in figures.items()}

    if not convergence.converged:
        usual = sampler == "nuts" and prior == "hilbert-schmidt"
        other = "" if usual else ", or use the default prior and sampler"
        warnings.append(convergence.warning(f"Raise the option draws{other}."))
    if data.analysers and not sampled_apparatus:
        warnings.append("The error bars leave out the uncertainty of the apparatus.")
    details: dict[str, Any] = {
        "prior": prior,
        "likelihood": "pseudo" if pseudo else "lost-qubits" if model.lost else "full",
        "sampler": sampler,
        "apparatus_uncertainty": model.apparatus,
        "distinct_settings": pooled.data.settings,
        "chains": chains,
        "draws": result.size // chains,
        "converged": convergence.converged,
        "r_hat": convergence.r_hat,
        "effective_samples": convergence.effective_samples,
        "divergences": result.divergences,
        "convergence": convergence.by_metric,
        "trace_distance_deviation": float(trace_distance(states, rho).mean()),
        "parameters": {name: _summary(drawn) for name, drawn in parameters.items()},
    }
    if not failed(verdict) and (notes := _boundary_notes(located, rho, metrics, target)):
        details["notes"] = notes
    return Posterior(
        "bayes",
        rho,
        metrics,
        replace(verdict, expected=pooled.spread(verdict.expected)),
        data,
        states,
        target,
        details=details,
        warnings=tuple(warnings),
        parameters=parameters,
        replicas=rng.poisson(pooled.spread(model.by_setting(expected))),
    )


def check(
    prior: PriorName,
    alpha: float | None,
    likelihood: LikelihoodName,
    efficiencies: Efficiencies,
    chains: int,
    draws: int,
) -> None:
    """Refuse option values that `fit` cannot use."""
    if alpha is not None and prior != "alpha":
        raise InputError("The option alpha belongs to the prior alpha. Choose that prior too.")
    if alpha is not None and not 0.05 <= alpha <= 100:
        raise InputError(f"alpha must lie between 0.05 and 100, not {alpha}.")
    if efficiencies != "shared" and likelihood in ("full", "pseudo"):
        raise InputError(
            f"The likelihood {likelihood} infers no path efficiencies. Use lost-qubits, or leave "
            "out the option efficiencies."
        )
    if not 2 <= chains <= 64:
        raise InputError(f"chains must lie between 2 and 64, not {chains}.")
    if not 50 <= draws <= 100_000:
        raise InputError(f"draws must lie between 50 and 100000, not {draws}.")


def warm_up(data: DataSet) -> None:
    """Import the sampler and compile the likelihood, which is the same for data of every shape."""
    quiet_import("nutpie")
    located, _ = choose(from_labels("ZXY", [[3, 1], [2, 2], [1, 3]]), "full", LostQubits(), False)
    rng = np.random.default_rng(0)
    predictive_fit(located.best, located.best.expected[None], rng)
    # These load more on their first use. Nothing is sampled, as the process may end meanwhile.
    quiet_import("xarray").DataArray(np.zeros(1))
    assess(Chains(np.ones((2, 9, 1, 1), complex), np.zeros(0)), {"": rng.random((2, 9))})


def _check_fit(located: Located, expected: Real, rng: np.random.Generator) -> Fit:
    if not len(located.mode.matrix):
        # A state too large for a dense Hessian gets the test of maximum likelihood.
        plain = Likelihood(located.model.data)
        return state_fit(plain, plain.maximise())
    verdict = predictive_fit(located.best, expected, rng)
    if located.model.lost and failed(verdict):
        # Singles that fit well must not dilute the misfit of the coincidences.
        alone = sqrt(located.without_singles.best.scatter)
        return replace(verdict, inflation=max(verdict.inflation, alone))
    return verdict


def _boundary_notes(
    located: Located, rho: Complex, metrics: Mapping[str, Metric], target: Target | None
) -> list[str]:
    """A note if the likeliest state is on the boundary and better than the intervals allow."""
    likeliest = state_figures(located.guess, located.model.data.dims, target)
    above = [
        f"a {name} of {likeliest[name]:.5f}"
        for name in ("fidelity", "purity")
        if name in metrics and likeliest[name] > metrics[name].interval[1]
    ]
    if not above or np.linalg.eigvalsh(located.guess)[0] > np.linalg.eigvalsh(rho)[0] / 10:
        return []
    errors = " or the optics may hide" if located.model.apparatus else ""
    return [
        f"The likeliest state has an eigenvalue of zero and {' and '.join(above)} (method mle). "
        f"The mean is lower because it takes in every flaw that the counts cannot exclude{errors}, "
        "and the prior gives no weight to perfect states. The truth may lie above the intervals."
    ]


def _summary(draws: Real) -> dict[str, Any]:
    metric = posterior_metric(draws)
    return {"value": metric.value, "std": metric.std, "interval": list(metric.interval)}
