"""Declared options as the keyword arguments of a public function."""

import inspect
from collections.abc import Callable
from functools import wraps
from textwrap import fill
from typing import Any, TypeVar, cast

from labtomo.options.declaration import Option, checked_value, declared, require_known

Function = TypeVar("Function", bound=Callable[..., Any])


def keywords(function: Function) -> Function:
    """Check a function's options, and show them in its signature and its docstring."""
    options = declared(function)
    signature = _signature(function)

    @wraps(function)
    def checking(*arguments: Any, **given: Any) -> Any:
        require_known(given, signature.parameters, f"labtomo.{function.__name__}")
        for name in given.keys() & options:
            given[name] = checked_value(name, options[name], given[name])
        return function(*arguments, **given)

    return cast(Function, _shown(checking, signature))


def open_keywords(function: Function) -> Function:
    """Only show the options of a function that checks them itself, and takes others too."""
    signature = _signature(function)
    others = inspect.Parameter("options", inspect.Parameter.VAR_KEYWORD)
    return _shown(function, signature.replace(parameters=[*signature.parameters.values(), others]))


def _signature(function: Callable[..., Any]) -> inspect.Signature:
    """Without the types, which would bury the names under NumPy's private ones."""
    own = inspect.signature(function).parameters
    named = [p.replace(annotation=p.empty) for p in own.values() if p.kind != p.VAR_KEYWORD]
    return inspect.Signature(
        named
        + [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=option.default)
            for name, option in declared(function).items()
            if name not in own
        ]
    )


def _shown(function: Function, signature: inspect.Signature) -> Function:
    entries = [_entry(name, option) for name, option in declared(function).items()]
    function.__doc__ = "\n".join([inspect.getdoc(function) or "", "", "Keyword Args:", *entries])
    function.__signature__ = signature  # type: ignore[attr-defined]
    return function


def _entry(name: str, option: Option) -> str:
    choices = f" ({' | '.join(map(repr, option.choices))})" if option.choices else ""
    text = f"{name}{choices}: {option.help}"
    return fill(text, 76, initial_indent=" " * 4, subsequent_indent=" " * 8, break_on_hyphens=False)
