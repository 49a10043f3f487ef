"""From a data set and a method's name to an estimate."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from importlib import import_module
from math import isfinite, prod
from numbers import Integral
from os import PathLike
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from labtomo.data.dataset import DataSet, Experiment
from labtomo.errors import InputError, suggestion
from labtomo.inference.experiments import KINDS
from labtomo.inference.experiments.process import source_steering
from labtomo.inference.result import Estimate, Target
from labtomo.inference.threads import one_blas_thread
from labtomo.model.relabelling import relabelled, without_rows
from labtomo.options import methods
from labtomo.options.declaration import Option, checked, declared
from labtomo.physics.conversions import described
from labtomo.physics.states import Handedness, StateLike

if TYPE_CHECKING:
    from labtomo.estimators.own import OwnEstimator


class Method(NamedTuple):
    """Where an estimator lives, its options, and what it adds to a result's title.

    The module has `fit(problem, **options)`. It may also have `warm_up()`; `expect_fit()`, which
    starts work in the background; and `settled(options)`, which refuses options that contradict
    each other, and fills in those that depend on others.
    """

    module: str
    options: type
    title: str = ""


#: Every estimator. `KINDS` says which of them suit an experiment.
METHODS: Mapping[str, Method] = {
    "bayes": Method("bayes.method", methods.BayesOptions, "Bayesian"),
    "mle": Method("mle", methods.FitOptions, "maximum likelihood"),
    "linear": Method("linear", methods.FitOptions, "linear inversion"),
    "kalman": Method("kalman.method", methods.KalmanOptions, "Kalman filter"),
    "self-consistent": Method(
        "self_consistent.method", methods.SelfConsistentOptions, "self-consistent"
    ),
    "process": Method("mle", methods.ProcessOptions),
    "detector": Method("detector", methods.DetectorOptions),
    "rates": Method("rates", methods.BootstrapOptions),
    "bell": Method("bell", methods.BootstrapOptions),
    "fringe": Method("fringe", methods.BootstrapOptions),
    "dip": Method("dip", methods.BootstrapOptions),
    "stability": Method("stability", methods.PipelineOptions),
}
_OWN = Method("own", methods.ProcessOptions)


def estimate(
    data: DataSet,
    method: "str | OwnEstimator | None" = None,
    *,
    target: StateLike | Target | None = None,
    seed: int | None = None,
    **options: Any,
) -> Estimate:
    """Analyse a data set. The same seed gives the same result, on any number of cores.

    Args:
        data: The counts and how they were measured.
        method: A name from `METHODS`, or a function from a data set to a matrix or to numbers by
            name; by default the method that suits `data.experiment`.
        target: What fidelity is taken to, in any form that `density_matrix` reads.
        seed: By default that of the run's own analysis, or else 0.
        options: The method's own.
    """
    from labtomo.inference.pipeline import analyse

    name = choose_method(data.experiment, method)
    chosen = method if callable(method) else name
    if data.experiment != "state" and name in KINDS["state"].methods:
        as_state = replace(data, experiment="state")
        result = estimate(as_state, name, target=target, seed=seed, **options)
        return _with_measured_s(result, data, seed, options)
    complete = _checked(chosen, options)
    goal = parse_target(data.experiment, data.dims, target, data.origin.handedness)
    seed = _seed(data.origin.analysis.get("seed", 0) if seed is None else seed)
    if complete["relabel"]:
        data = relabelled(data, complete["relabel"])
    if complete["exclude"]:
        data = without_rows(data, complete["exclude"])
    if not (data.counts.any() or data.analogue) and KINDS[data.experiment].tomography:
        raise InputError(
            "There are no counts at all, so there is nothing to estimate. Check that the source "
            "and the detectors were on, and the coincidence delay."
        )
    function = {"function": method} if callable(method) else {}
    fit = partial(_module(chosen).fit, **function, **complete)
    _call_if_there(chosen, "expect_fit")
    with one_blas_thread():
        result = analyse(data, name, fit, complete, goal, seed)
    repeat = {"method": name, "target": _target_option(target, goal), "seed": seed}
    return replace(
        result,
        warnings=tuple(dict.fromkeys((*data.origin.warnings, *result.warnings))),
        details=_strict_json(result.details),
        options=_strict_json(repeat | options),
    )


def _with_measured_s(
    state: Estimate, data: DataSet, seed: int | None, options: Mapping[str, Any]
) -> Estimate:
    """The counts of a Bell test give their S beside any state that is made of them."""
    if "bell" not in KINDS[data.experiment].methods:
        return state
    shared = {name: options[name] for name in method_options("bell") if name in options}
    try:
        test = estimate(data, "bell", seed=seed, **shared)
    except InputError:  # Rows may have been left out, which a state can do without.
        return state
    notes = [*state.details.get("notes", ()), *test.details.get("notes", ())]
    details = {**state.details, "bell": test.details.get("bell"), "notes": notes}
    metrics = {**state.metrics, **test.metrics}
    if largest := metrics.get("chsh"):
        # The best settings give no less than those that were measured.
        least = min(max(largest.interval[0], test.metrics["bell_s"].interval[0]), largest.value)
        metrics["chsh"] = replace(largest, interval=(least, largest.interval[1]))
    return replace(state, metrics=metrics, details=details)


def choose_method(experiment: Experiment, method: "str | OwnEstimator | None") -> str:
    """The name of the method to use, after checking that it suits the experiment."""
    suitable = KINDS[experiment].methods
    if method is None:
        return suitable[0]
    if callable(method):
        name = str(getattr(method, "__name__", type(method).__name__)).strip("<>")
        return f"own {name}" if name.lower() in METHODS else name
    if not isinstance(method, str) or method.lower() not in METHODS:
        raise InputError(f"There is no method '{method}'. {suggestion(str(method), METHODS)}")
    if (method := method.lower()) not in suitable:
        raise InputError(
            f"The method {method} cannot analyse a {experiment} experiment. "
            f"Use {' or '.join(suitable)}."
        )
    return method


def fastest_equal(
    method: "str | OwnEstimator | None", options: Mapping[str, Any]
) -> tuple[str, dict[str, Any]] | None:
    """A faster method and its options, if one gives the same values and error bars."""
    return ("mle", {"correct": True}) if method == "bayes" and not options else None


def method_options(method: "str | OwnEstimator") -> dict[str, Option]:
    """A method's own options. A name that is not in `METHODS` is that of a function."""
    return declared(_entry(method).options)


def check_options(
    experiment: Experiment,
    dims: tuple[int, ...],
    method: "str | OwnEstimator | None",
    target: StateLike | Target | None,
    options: Mapping[str, Any],
) -> None:
    """Raise the `InputError` that `estimate` would, before there are any counts.

    `dims` is as in `DataSet.dims`, and `options` may hold the seed.
    """
    own = dict(options)
    if (seed := own.pop("seed", None)) is not None:
        _seed(seed)
    _checked(choose_method(experiment, method), own)
    parse_target(experiment, dims, target, "plus")


def warm_up(data: DataSet, method: "str | OwnEstimator | None" = None) -> None:
    """Import and compile what a fit of data of this kind needs. A fit may start meanwhile."""
    from labtomo.data.build import from_labels

    chosen = method if callable(method) else choose_method(data.experiment, method)
    _call_if_there(chosen, "expect_fit")
    # The solver is the same for data of every shape.
    estimate(from_labels("ZXY", [[3, 1], [2, 2], [1, 3]]), "mle", resamples=20)
    _call_if_there(chosen, "warm_up")


def _call_if_there(method: "str | OwnEstimator", name: str) -> None:
    if function := getattr(_module(method), name, None):
        function()


def _entry(method: "str | OwnEstimator") -> Method:
    return _OWN if callable(method) else METHODS.get(method.lower(), _OWN)


def _module(method: "str | OwnEstimator") -> ModuleType:
    return import_module(f"labtomo.estimators.{_entry(method).module}")


def _checked(method: "str | OwnEstimator", options: Mapping[str, Any]) -> dict[str, Any]:
    owner = f"The method {getattr(method, '__name__', method)}"
    complete: dict[str, Any] = checked(_entry(method).options, options, owner)
    if settle := getattr(_module(method), "settled", None):
        complete = settle(complete)
    if (source := complete.get("input_state")) is not None:
        source_steering(source, "plus")
    return complete


def _seed(seed: Any) -> int:
    if not isinstance(seed, Integral) or isinstance(seed, bool) or int(seed) < 0:
        raise InputError(f"The seed must be a whole number from 0 up, not {seed!r}.")
    return int(seed)


def parse_target(
    experiment: Experiment,
    dims: tuple[int, ...],
    target: StateLike | Target | None,
    handedness: Handedness,
) -> Target | None:
    """A target of the right kind and size for the experiment; `dims` is as in `DataSet.dims`."""
    if target is None:
        return None
    kind = KINDS[experiment]
    if kind.read_target is None:
        raise InputError(
            f"A {kind.subject} of this kind has no target state. Leave the target out."
        )
    if not isinstance(target, Target):
        name = str(target) if isinstance(target, str | PathLike) else described(target)
        target = Target(name, kind.read_target(target, handedness))
    if len(target.matrix) != prod(dims):
        raise InputError(
            f"The target ({target.name}) has dimension {len(target.matrix)}, but the measurement "
            f"has dimension {prod(dims)}. Give a target for as many qubits as were measured."
        )
    return target


def _target_option(given: StateLike | Target | None, target: Target | None) -> Any:
    """The target in a form that JSON holds and that `estimate` reads back without any file."""
    if target is None or (isinstance(given, str) and not given.lower().strip().endswith(".npy")):
        return given
    return [[str(complex(entry)) for entry in row] for row in target.matrix]


def _strict_json(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _strict_json(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_strict_json(entry) for entry in value]
    return None if isinstance(value, float) and not isfinite(value) else value
