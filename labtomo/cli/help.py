"""The help of the commands, with the options under headings."""

import inspect
import shutil
from collections.abc import Iterable, Iterator
from textwrap import fill
from typing import Any

from typer.core import TyperCommand, TyperGroup

from labtomo.options import analysis, measuring, methods
from labtomo.options.declaration import Option, declared

#: Each heading with its groups. An option goes under the last heading that has it.
_HEADINGS: dict[str, tuple[Any, ...]] = {
    "Options": (),
    "Tuning": (measuring.TuningOptions,),
    "Measuring": (measuring.RunOptions, measuring.StageOptions),
    "Forecasting, with --dry-run and --precision": (measuring.ForecastOptions,),
    "Setting other motors": (measuring.MotorOptions,),
    "Bell tests, fringes and dips": (measuring.BellOptions, measuring.CurveScanOptions),
    "The table": (measuring.SeededBenchOptions,),
    "A simulated table": (measuring.SimulationOptions,),
    "Figures": (analysis.FigureOptions,),
    "Reading counts": (analysis.LoadOptions,),
    "Reading a file": (analysis.FileOptions, measuring.CurveOptions),
    "Analysis": (analysis.AnalysisOptions,),
    "Particular methods": (methods.MethodOptions,),
}
_LEADING = ("method", "target")
_NAMES_WIDTH = 24
_NARROWEST, _WIDEST = 60, 120


def heading_of(name: str, option: Option) -> str:
    """The heading that an option of a command stands under."""

    def has(group: Any) -> bool:
        return name in declared(group) and declared(group)[name].help == option.help

    if has(methods.FitOptions):
        return "Analysis"
    found = (title for title, groups in reversed(_HEADINGS.items()) if any(map(has, groups)))
    return next(found, "Options")


class Command(TyperCommand):
    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        arguments = [p for p in self.params if p.param_type_name == "argument"]
        return ["[OPTIONS]", *(str(argument.metavar) for argument in arguments)]

    def get_help(self, ctx: Any) -> str:
        return _page(self, ctx, {})


class Commands(TyperGroup):
    def get_help(self, ctx: Any) -> str:
        firsts = {name: (c.help or "").split("\n\n")[0] for name, c in self.commands.items()}
        return _page(self, ctx, {"Commands": list(firsts.items())})


def _page(command: Any, ctx: Any, more: dict[str, list[tuple[str, str]]]) -> str:
    width = min(max(shutil.get_terminal_size().columns, _NARROWEST), _WIDEST) - 1
    sections: dict[str, list[tuple[str, str]]] = {"Arguments": [], **{h: [] for h in _HEADINGS}}
    for parameter in sorted(command.get_params(ctx), key=lambda p: p.name not in _LEADING):
        if parameter.param_type_name == "argument":
            sections["Arguments"].append((parameter.metavar, parameter.help))
            continue
        heading = getattr(parameter, "rich_help_panel", None)
        flags = " / ".join([*sorted(parameter.opts, key=len), *parameter.secondary_opts])
        names = f"{flags} {parameter.metavar or ''}".strip()
        sections[heading if heading in _HEADINGS else "Options"].append((names, parameter.help))
    parts = [command.get_usage(ctx)]
    for paragraph in inspect.cleandoc(command.help).split("\n\n"):
        parts.append(_filled(paragraph, width, "  ", "  "))
    for heading, entries in (sections | more).items():
        if entries:
            parts.append("\n".join([f"{heading}:", *_two_columns(entries, width)]))
    return "\n\n".join(parts)


def _two_columns(entries: Iterable[tuple[str, str]], width: int) -> Iterator[str]:
    names_width = min(max(len(names) for names, _ in entries), _NAMES_WIDTH)
    margin = " " * (names_width + 4)
    for names, text in entries:
        if len(names) > names_width:
            yield f"  {names}"
            yield _filled(text, width, margin, margin)
        else:
            yield _filled(text, width, f"  {names}".ljust(len(margin)), margin)


def _filled(text: str, width: int, first: str, later: str) -> str:
    return fill(text, width, initial_indent=first, subsequent_indent=later, break_on_hyphens=False)
