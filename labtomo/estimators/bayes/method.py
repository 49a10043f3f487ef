"""From counts and a choice of prior, likelihood and sampler to a posterior."""

from collections.abc import Mapping
from functools import partial
from importlib import import_module
from typing import Any, Unpack

import numpy as np

from labtomo.data.build import from_labels
from labtomo.errors import InputError
from labtomo.estimators.bayes.choice import Located, choose
from labtomo.estimators.bayes.posterior import Posterior
from labtomo.inference.experiments.kind import Quantities
from labtomo.inference.goodness import failed
from labtomo.inference.intervals import posterior_metric
from labtomo.inference.metrics import state_metrics
from labtomo.inference.posterior.density import predict
from labtomo.inference.posterior.layout import LostQubits
from labtomo.inference.posterior.pooling import pool
from labtomo.inference.posterior.priors import Prior
from labtomo.inference.posterior.pseudo import build_pseudo
from labtomo.inference.problem import Problem, Reconstruction
from labtomo.inference.result import Metric, Target
from labtomo.inference.samplers.convergence import Chains, assess, quiet_import, until_converged
from labtomo.options.methods import BayesOptions
from labtomo.physics.arrays import Complex, Real
from labtomo.physics.coordinates import maximally_mixed
from labtomo.physics.metrics import trace_distance


def fit(problem: Problem, **options: Unpack[BayesOptions]) -> Reconstruction:
    """The posterior mean of the state, and each metric's mean and highest-density interval."""
    data, target, rng = problem.data, problem.target, problem.rng
    prior, likelihood, chains = options["prior"], options["likelihood"], options["chains"]
    sampled_apparatus = options["apparatus"] and likelihood != "pseudo"
    lost = LostQubits(options["efficiencies"], options["stray_light"])
    pooled = pool(data)
    guess = problem.optimum.rho
    located, warnings = choose(pooled.data, guess, likelihood, lost, sampled_apparatus)
    model = located.model
    pseudo = build_pseudo(pooled.data) if likelihood == "pseudo" else None
    density, mode = located.under(Prior(prior, options["alpha"] or 1.0), pseudo)
    sampler = options["sampler"]
    if sampler == "auto":
        sampler = "pcn" if prior == "alpha" else "nuts"
    module = import_module(f"labtomo.inference.samplers.{sampler}")
    rounds = module.sample(density, mode, chains, options["draws"], rng)
    result, drawn_metrics, convergence = until_converged(
        rounds, lambda states: state_metrics(states, data.dims, target)
    )

    states, nuisance = result.flat()
    if pseudo:
        nuisance = np.tile(located.density.nuisance(located.mode.centre), (result.size, 1))
    expected, values = predict(model, states, nuisance)
    parameters = model.parameters(values)
    rho = states.mean(axis=0)
    metrics = {name: posterior_metric(drawn.ravel()) for name, drawn in drawn_metrics.items()}

    if not convergence.converged:
        usual = sampler == "nuts" and prior == "hilbert-schmidt"
        other = "" if usual else ", or use the default prior and sampler"
        warnings.append(convergence.warning(f"Raise the option draws{other}."))
    if problem.model.parameters and not sampled_apparatus:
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
    if not failed(problem.test) and (notes := _boundary_notes(located, rho, metrics, target)):
        details["notes"] = notes
    replicas = rng.poisson(pooled.spread(model.by_setting(expected)))
    return Reconstruction(
        rho,
        draws=states,
        describe=lambda states, *_: Quantities({}, states),
        metrics=metrics,
        details=details,
        warnings=tuple(warnings),
        build=partial(Posterior, parameters=parameters, replicas=replicas),
    )


def check(options: BayesOptions) -> None:
    """Refuse options that contradict each other."""
    if options["alpha"] is not None and options["prior"] != "alpha":
        raise InputError("The option alpha belongs to the prior alpha. Choose that prior too.")
    if options["efficiencies"] != "shared" and options["likelihood"] in ("full", "pseudo"):
        raise InputError(
            f"The likelihood {options['likelihood']} infers no path efficiencies. Use lost-qubits, "
            "or leave out the option efficiencies."
        )


def warm_up() -> None:
    """Import the sampler and compile the likelihood, which is the same for data of every shape."""
    quiet_import("nutpie")
    data = from_labels("ZXY", [[3, 1], [2, 2], [1, 3]])
    located, _ = choose(data, maximally_mixed(2), "full", LostQubits(), False)
    x = located.mode.centre[None]
    predict(located.model, located.density.states(x), located.density.nuisance(x))
    # These load more on their first use. Nothing is sampled, as the process may end meanwhile.
    quiet_import("xarray").DataArray(np.zeros(1))
    assess(Chains(np.ones((2, 9, 1, 1), complex), np.zeros(0)), {"": np.arange(18.0).reshape(2, 9)})


def _boundary_notes(
    located: Located, rho: Complex, metrics: Mapping[str, Metric], target: Target | None
) -> list[str]:
    """A note if the likeliest state is on the boundary and better than the intervals allow."""
    likeliest = state_metrics(located.guess, located.model.data.dims, target)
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
