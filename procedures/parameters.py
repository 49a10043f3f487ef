"""Declared options as PyMeasure's parameters, and any parameter as an option to be checked."""

import os
from collections.abc import Callable
from typing import Any, Literal, TypeVar

from labtomo._lazy import deferring
from labtomo.errors import InputError
from labtomo.options.declaration import Option, checked_value, declared, require_known
from labtomo.options.measuring import RunOptions

# PyMeasure needs pandas only for its own CSV files.
with deferring("pymeasure", ["pandas"]):
    from pymeasure.experiment import (
        BooleanParameter,
        FloatParameter,
        IntegerParameter,
        ListParameter,
        Parameter,
        VectorParameter,
    )
    from pymeasure.experiment import Procedure as Procedure

Class = TypeVar("Class", bound=type)

_NUMBERS = {int: IntegerParameter, float: FloatParameter}


def with_parameters(group: type) -> Callable[[Class], Class]:
    """Give a procedure a parameter for each option of `group`."""

    def add(procedure: Class) -> Class:
        for name, option in declared(group).items():
            setattr(procedure, name, as_parameter(option))
        return procedure

    return add


def parameter(name: str) -> Parameter:
    """An option of `labtomo run`, such as `points`, as a parameter for a procedure of your own."""
    require_known([name], options := declared(RunOptions), "labtomo.run")
    return as_parameter(options[name])


def as_parameter(option: Option, **changes: Any) -> Parameter:
    """A parameter that stands for `option`. Where that is optional, it is empty text."""
    default = "" if option.default is None else option.default
    common = {"default": default, "description": option.description} | changes
    if option.choices:
        return ListParameter(option.label, choices=option.choices, **common)
    if number := _NUMBERS.get(option.annotation):
        unit = "s" if option.metavar == "SECONDS" else None
        return number(option.label, unit, option.limits["ge"], option.limits["le"], **common)
    return (BooleanParameter if option.annotation is bool else Parameter)(option.label, **common)


def checked_parameter(name: str, parameter: Parameter, value: Any) -> Any:
    """A value that suits a parameter. PyMeasure would round 2.7 passes to 2, and check late."""
    if not isinstance(parameter, VectorParameter):
        value = os.fspath(value) if isinstance(value, os.PathLike) else value
        return checked_value(name, _as_option(parameter), value)
    try:
        return parameter.convert(value)
    except (ValueError, TypeError, IndexError) as error:
        raise InputError(f"The option {name} cannot be {value!r}: {error}") from None


def _as_option(parameter: Parameter) -> Option:
    for kind, number in _NUMBERS.items():
        if isinstance(parameter, number):
            limits = {"ge": parameter.minimum, "le": parameter.maximum}
            return Option(parameter.name, annotation=kind, limits=limits)
    if isinstance(parameter, ListParameter):
        return Option(parameter.name, annotation=Literal[parameter.choices])
    if isinstance(parameter, BooleanParameter):
        return Option(parameter.name, annotation=bool)
    is_text = isinstance(parameter.default, str | None)
    return Option(parameter.name, annotation=str if is_text else Any)
