"""Declared options as flags. Each flag has the name of its Python keyword."""

import inspect
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

from labtomo.cli.help import heading_of
from labtomo.options.declaration import Option, checked_value, declared, flag, option

Command = Callable[..., None]

BenchFile = Annotated[Path | None, option("The bench file that describes the table.", None, "FILE")]
Json = Annotated[bool, option("Print one JSON object per result, and nothing else.", flag="json")]


def with_flags(command: Command) -> Command:
    """Give a command a flag for each of its options. It gets those that were given, checked."""
    options = declared(command)
    flags = {name: flag(o.flag or name) for name, o in options.items() if o.flag is not None}

    @wraps(command)
    def with_given(**arguments: Any) -> None:
        for name in flags:
            if (value := arguments.pop(name)) is not None:
                arguments[name] = checked_value(flags[name], options[name], value)
        command(**arguments)

    own = inspect.signature(command).parameters.values()
    parameters = [p for p in own if p.name not in options and p.kind != p.VAR_KEYWORD]
    parameters += [_parameter(name, flags[name], options[name]) for name in flags]
    with_given.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    with_given.__annotations__ = {p.name: p.annotation for p in parameters}
    return with_given


def _parameter(name: str, spelling: str, option: Option) -> inspect.Parameter:
    kind = option.kinds[0] if option.kinds[0] in (bool, int, float, Path) else str
    if option.default is True or option.kinds == (bool, type(None)):
        spelling = f"{spelling}/--no-{spelling[2:]}"
    metavar = option.metavar or "|".join(option.choices) or None
    shown = typer.Option(
        spelling, metavar=metavar, help=option.help, rich_help_panel=heading_of(name, option)
    )
    annotation: Any = Annotated[kind | None, shown]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )
