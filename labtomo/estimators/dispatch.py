"""From a data set and a method's name to an estimate."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from importlib import import_module
from math import isfinite, prod
from numbers import Integral, Real
from os import PathLike
from types import ModuleType, NoneType, UnionType
from typing import Any, Literal, NamedTuple, Union, get_args, get_origin

import numpy as np

from labtomo.data.dataset import DataSet, Experiment
from labtomo.errors import InputError, suggestion
from labtomo.inference.result import Estimate, Target
from labtomo.inference.threads import one_blas_thread
from labtomo.physics.states import Handedness, StateLike, density_matrix


class Method(NamedTuple):
    """Where an estimator lives and what it analyses.

    The module has `fit(data, *, target, seed, <options>)`. It may also have `warm_up(data)`, and
    `check(<options>)`, which refuses bad values and is given those options that it names.
    """

    module: str
    experiments: tuple[Experiment, ...]


#: Every estimator. The first that suits an experiment is its default.
METHODS: Mapping[str, Method] = {
    "bayes": Method("bayes", ("state",)),
    "mle": Method("mle", ("state",)),
    "linear": Method("linear", ("state",)),
    "kalman": Method("kalman.method", ("state",)),
    "self-consistent": Method("self_consistent", ("self-consistent",)),
    "process": Method("process", ("process",)),
    "detector": Method("detector", ("detector", "photon-number")),
}

_KINDS: Mapping[type, tuple[Any, str]] = {
    bool: (bool | np.bool_, "true or false"),
    int: (Integral, "a whole number"),
    float: (Real, "a finite number"),
    str: (str, "text"),
}


def estimate(
    data: DataSet,
    method: str | None = None,
    *,
    target: StateLike | Target | None = None,
    seed: int | None = None,
    **options: Any,
) -> Estimate:
    """Analyse a data set. The same seed gives the same result, on any number of cores.

    Args:
        data: The counts and how they were measured.
        method: A name from `METHODS`; by default the one that suits `data.experiment`.
        target: What fidelity is taken to, in any form that `density_matrix` reads.
        seed: By default that of the run's own analysis, or else 0.
        options: The method's own.
    """
    name = choose_method(data.experiment, method)
    options = _checked(name, options)
    goal = parse_target(data.experiment, data.dims, target, data.origin.handedness)
    seed = _seed(data.origin.analysis.get("seed", 0) if seed is None else seed)
    if not data.counts.any() and data.experiment != "photon-number":
        raise InputError(
            "There are no counts at all, so there is nothing to estimate. Check that the source "
            "and the detectors were on, and the coincidence delay."
        )
    module = _module(name)
    with one_blas_thread():
        if data.experiment == "state":
            from labtomo.inference.pipeline import reviewed

            result = reviewed(data, name, partial(module.fit, **options), goal, seed)
        else:
            result = module.fit(data, target=goal, seed=seed, **options)
    repeat = {"method": name, "target": _target_option(target, goal), "seed": seed}
    return replace(
        result,
        warnings=tuple(dict.fromkeys((*data.origin.warnings, *result.warnings))),
        details=_strict_json(result.details),
        options=_strict_json(repeat | options),
    )


def choose_method(experiment: Experiment, method: str | None) -> str:
    """The name of the method to use, after checking that it suits the experiment."""
    suitable = [name for name, entry in METHODS.items() if experiment in entry.experiments]
    if method is None:
        return suitable[0]
    if method not in METHODS:
        raise InputError(f"There is no method '{method}'. {suggestion(str(method), METHODS)}")
    if method not in suitable:
        raise InputError(
            f"The method {method} cannot analyse a {experiment} experiment. "
            f"Use {' or '.join(suitable)}."
        )
    return method


def method_options(method: str) -> dict[str, inspect.Parameter]:
    """A method's own options with their types and defaults. This imports the method."""
    parameters = inspect.signature(_module(method).fit, eval_str=True).parameters
    return {name: p for name, p in parameters.items() if name not in ("data", "target", "seed")}


def check_options(
    experiment: Experiment,
    dims: tuple[int, ...],
    method: str | None,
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


def warm_up(data: DataSet, method: str | None = None) -> None:
    """Import and compile what a fit of data of this shape needs. A fit may start meanwhile."""
    names = [choose_method(data.experiment, method)]
    if data.experiment == "state":
        import_module("labtomo.inference.pipeline")
        names.append("mle")
    for name in dict.fromkeys(names):
        if prepare := getattr(_module(name), "warm_up", None):
            prepare(data)


def _module(method: str) -> ModuleType:
    return import_module(f"labtomo.estimators.{METHODS[method].module}")


def _checked(method: str, options: Mapping[str, Any]) -> dict[str, Any]:
    known = method_options(method)
    for name, value in options.items():
        if name not in known:
            hint = suggestion(name, known) if known else "It takes none."
            raise InputError(f"The method {method} has no option '{name}'. {hint}")
        if wanted := _mismatch(value, known[name].annotation):
            raise InputError(f"The option {name} must be {wanted}, not {value!r}.")
    if check := getattr(_module(method), "check", None):
        named = inspect.signature(check).parameters
        check(**{name: options.get(name, p.default) for name, p in known.items() if name in named})
    return dict(options)


def _mismatch(value: Any, annotation: Any) -> str:
    """What `value` should have been, or nothing if it suits the annotation."""
    if get_origin(annotation) in (Union, UnionType):
        if value is None and NoneType in get_args(annotation):
            return ""
        wanted = [_mismatch(value, kind) for kind in get_args(annotation) if kind is not NoneType]
        return " or ".join(wanted) if all(wanted) else ""
    if get_origin(annotation) is Literal:
        choices = get_args(annotation)
        suits = isinstance(value, str | int) and value in choices
        return "" if suits else f"one of {', '.join(map(str, choices))}"
    if annotation not in _KINDS:
        return ""
    kind, description = _KINDS[annotation]
    suits = isinstance(value, kind) and (annotation is bool or not isinstance(value, bool))
    return "" if suits and (annotation is not float or isfinite(value)) else description


def _seed(seed: Any) -> int:
    if _mismatch(seed, int) or seed < 0:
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
    if experiment in ("detector", "photon-number"):
        raise InputError("A detector has no target state. Leave the target out.")
    if not isinstance(target, Target):
        name = str(target) if isinstance(target, str | PathLike) else "the given array"
        if experiment == "process":
            from labtomo.physics.channels import choi_state

            target = Target(name, choi_state(target))
        else:
            target = Target(name, density_matrix(target, handedness))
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
