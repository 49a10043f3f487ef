"""From counts and a choice of prior, likelihood and sampler to a posterior."""

from collections.abc import Callable
from dataclasses import replace
from importlib import import_module
from typing import Any, Unpack

import numpy as np

from labtomo.activity import activity
from labtomo.errors import InputError
from labtomo.estimators import mle
from labtomo.estimators.bayes.choice import COMPILER, choose, compile_posterior
from labtomo.estimators.bayes.posterior import Posterior
from labtomo.inference.derived import derived_arrays
from labtomo.inference.intervals import posterior_metric, spanning
from labtomo.inference.metrics import state_metrics
from labtomo.inference.posterior.density import predict
from labtomo.inference.posterior.layout import LostQubits
from labtomo.inference.posterior.pooling import pool
from labtomo.inference.posterior.priors import Prior
from labtomo.inference.posterior.pseudo import build_pseudo
from labtomo.inference.problem import Problem, Reconstruction
from labtomo.inference.result import Estimate, root_mean_square
from labtomo.inference.samplers.convergence import until_converged
from labtomo.options.methods import BayesOptions
from labtomo.physics.arrays import Complex, Real
from labtomo.physics.coordinates import clip_to_state
from labtomo.physics.metrics import trace_distance

_POSTERIOR_UNCONVERGED = (
    "The chains have not converged, so the posterior's draws are not reliable; raise the option "
    "draws. The values and error bars do not depend on them."
)
_SAME_VALUES = "--method mle --correct is faster, and gives the same values and error bars."
_OTHER_VALUES = "--method mle is faster, and gives the likeliest state without a posterior."


def fit(problem: Problem, **options: Unpack[BayesOptions]) -> Reconstruction:
    """The likeliest state, or the posterior mean if a model was chosen, with the posterior."""
    stated = problem.uncorrected or problem
    # A stream of its own, so that the error bars do not depend on the sampler.
    data, target, rng = stated.data, problem.target, problem.rng.spawn(1)[0]
    prior = options["prior"] or "hilbert-schmidt"
    likelihood, chains = options["likelihood"], options["chains"]
    sampled_apparatus = options["apparatus"] and likelihood != "pseudo"
    watched = activity()
    watched.begin("Locating the posterior")
    watched.advice = _SAME_VALUES if options["correct"] else _OTHER_VALUES
    lost = LostQubits(options["efficiencies"], options["stray_light"])
    pooled = pool(data)
    guess = stated.optimum.rho
    located, warnings = choose(pooled.data, guess, likelihood, lost, sampled_apparatus)
    model = located.model
    pseudo = build_pseudo(pooled.data) if likelihood == "pseudo" else None
    density, mode = located.under(Prior(prior, options["alpha"] or 1.0), pseudo)
    sampler = options["sampler"]
    if sampler == "auto":
        sampler = "pcn" if prior == "alpha" else "nuts"
    module = import_module(f"labtomo.inference.samplers.{sampler}")
    watched.begin("Sampling the posterior")
    rounds = module.sample(density, mode, chains, options["draws"], rng)
    result, drawn_metrics, convergence = until_converged(
        rounds, lambda states: state_metrics(states, data.dims, target)
    )

    watched.advice = ""
    states, nuisance = result.flat()
    if pseudo:
        nuisance = np.tile(located.density.nuisance(located.mode.centre), (result.size, 1))
    expected, values = predict(model, states, nuisance)
    parameters = model.parameters(values)
    rho = states.mean(axis=0)

    if not convergence.converged:
        usual = sampler == "nuts" and prior == "hilbert-schmidt"
        other = "" if usual else ", or use the default prior and sampler"
        warnings.append(convergence.warning(f"Raise the option draws{other}."))
    notes = []
    if not _reports_mean(options):
        notes = [f"Of the posterior only: {warning}" for warning in warnings]
        warnings = [] if convergence.converged else [_POSTERIOR_UNCONVERGED]
    elif problem.model.parameters and not sampled_apparatus:
        warnings.append("The error bars leave out the uncertainty of the apparatus.")
    details: dict[str, Any] = {
        "notes": notes,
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
        "point": "mean" if _reports_mean(options) else "likeliest",
        "posterior": {name: _summary(drawn.ravel()) for name, drawn in drawn_metrics.items()},
        "parameters": {name: _summary(drawn) for name, drawn in parameters.items()},
    }
    replicas = rng.poisson(pooled.spread(model.by_setting(expected)))

    def finish(estimate: Estimate, widen: Callable[[Complex], Complex]) -> Posterior:
        draws = widen(states)
        values = {name: drawn.ravel() for name, drawn in drawn_metrics.items()}
        if draws is not states:
            draws = clip_to_state(draws)
            values = state_metrics(draws, data.dims, target)
        metrics = {
            n: replace(m, draws=values[n], repeats=m.draws) for n, m in estimate.metrics.items()
        }
        fields = vars(replace(estimate, metrics=metrics, draws=draws))
        posterior = Posterior(**fields, parameters=parameters, replicas=replicas)
        return _with_means(posterior, rho) if _reports_mean(options) else posterior

    is_lost = model.lost and _reports_mean(options)
    return replace(
        mle.fit(problem, resamples=options["resamples"]),
        details=details,
        warnings=tuple(warnings),
        corrections=("path efficiencies, fitted from the singles",) if is_lost else (),
        finish=finish,
    )


def settled(options: BayesOptions) -> BayesOptions:
    """Refuse options that contradict each other. The likeliest state is corrected by default."""
    if options["alpha"] is not None and options["prior"] != "alpha":
        raise InputError("The option alpha belongs to the prior alpha. Choose that prior too.")
    if options["efficiencies"] != "shared" and options["likelihood"] in ("full", "pseudo"):
        raise InputError(
            f"The likelihood {options['likelihood']} infers no path efficiencies. Use lost-qubits, "
            "or leave out the option efficiencies."
        )
    if options["correct"] and _reports_mean(options):
        raise InputError(
            "A posterior mean is that of the model that was chosen, and cannot be corrected. Leave "
            "out the option correct, or the choice of prior and likelihood."
        )
    return {**options, "correct": not _reports_mean(options) and options["correct"] is not False}


def expect_fit() -> None:
    """Have the posterior compiled elsewhere, while this process compiles the solver."""
    COMPILER.start()


def warm_up() -> None:
    """Import the sampler, and have the posterior's machine code at hand."""
    import_module("labtomo.inference.samplers.nuts")
    compile_posterior()


def _reports_mean(options: BayesOptions) -> bool:
    """Whether an option has chosen the model, which only the posterior depends on."""
    is_usual = options["likelihood"] == "auto" and options["efficiencies"] == "shared"
    return bool(options["prior"]) or not (
        is_usual and options["stray_light"] and options["apparatus"]
    )


def _with_means(result: Posterior, rho: Complex) -> Posterior:
    """The posterior's values in place of the likeliest. The intervals hold those of both."""
    metrics, apart = {}, []
    for name, metric in result.metrics.items():
        assert metric.draws is not None
        mean, own = result.details["posterior"][name]["value"], posterior_metric(metric.draws)
        std = float(np.hypot(own.std, own.value - mean))
        metrics[name] = spanning(replace(metric, value=mean, std=std, repeats=None), *own.interval)
        if name in ("fidelity", "purity") and abs(metric.value - mean) > 2 * max(std, metric.std):
            apart.append(f"a {name} of {metric.value:.5f}")
    warnings = result.warnings
    if apart:
        warnings += (
            f"The likeliest state has {' and '.join(apart)}. The posterior mean differs from it by "
            "more than its error bars, as it does for nearly pure states, to which a prior gives "
            "little weight. Quote the interval, or leave out the choice of prior and likelihood.",
        )
    assert result.draws is not None
    rho_std = root_mean_square(result.draws - rho)
    matrices = dict(result.matrices)
    for name, stack in derived_arrays(np.stack([rho, *result.draws]), result.data).items():
        matrices |= {name: stack[0], f"{name}_std": root_mean_square(stack[1:] - stack[0])}
    return replace(
        result, rho=rho, rho_std=rho_std, metrics=metrics, matrices=matrices, warnings=warnings
    )


def _summary(draws: Real) -> dict[str, Any]:
    metric = posterior_metric(draws)
    return {"value": metric.value, "std": metric.std, "interval": list(metric.interval)}
