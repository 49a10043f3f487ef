"""A calibration's findings as text and as plots."""

from collections.abc import Iterator, Sequence
from textwrap import fill
from typing import TYPE_CHECKING

import numpy as np

from labtomo.calibration.findings import Finding, Panel, Quantity
from labtomo.report import numbers, wording

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_WIDTH = 80
_MOST_PANELS = 12
_PLOT_HEIGHT, _RESIDUALS_HEIGHT, _GAP = 1.9, 0.6, 0.9
_KEY = "Points: measured. Lines: the fit. Residuals are in standard deviations."


def stage_text(stage: str, finding: Finding) -> str:
    """The fitted parameters of one stage, and how well they fit."""
    lines = [stage]
    names = [wording.plain(f"{q.part} {q.name}") for q in finding.quantities]
    values = [_value(quantity) for quantity in finding.quantities]
    for name, value, quantity in zip(names, values, finding.quantities, strict=True):
        before = "" if quantity.before is None else f"was {quantity.before:.6g}"
        width, room = max(map(len, names)), max(map(len, values))
        lines.append(f"  {name:{width}}  {value:{room}}  {before}".rstrip())
    if quality := finding.quality:
        lines.append(f"  chi-squared {quality.chi_squared:.1f} on {quality.dof} degrees of freedom")
        if quality.inflation >= 1.05:
            lines[-1] += f"; uncertainties widened {quality.inflation:.1f} times"
    return "\n".join(lines)


def remarks(heading: str, by_stage: dict[str, Sequence[str]]) -> Iterator[str]:
    """A list under `heading` that gives each remark once, with the stages that made it."""
    stages: dict[str, list[str]] = {}
    for stage, texts in by_stage.items():
        for text in texts:
            stages.setdefault(wording.plain(text), []).append(stage)
    items = [
        fill(f"{', '.join(names)}: {text}", _WIDTH, initial_indent="- ", subsequent_indent="  ",
             break_on_hyphens=False, break_long_words=False)
        for text, names in stages.items()
    ]  # fmt: skip
    if items:
        yield "\n".join([heading, *items])


def stage_figure(
    title: str, subtitle: str, marks: Sequence[str], panels: Sequence[Panel]
) -> "Figure":
    """The scans of one stage with their fits and residuals, two to a row."""
    from labtomo.report.sheet import LITERAL, WIDTH, FigureSheet, drawable

    panels = panels[:_MOST_PANELS]
    columns = min(len(panels), 2)
    has_fit = any(trace.residuals is not None for panel in panels for trace in panel.traces)
    pitch = _PLOT_HEIGHT + _GAP + (_RESIDUALS_HEIGHT if has_fit else 0)
    height = pitch * -(-len(panels) // columns)
    sheet = FigureSheet.headed(title, subtitle, height, list(marks), [_KEY] if has_fit else [])
    width = (WIDTH - 0.2) / columns
    for number, panel in enumerate(panels):
        row, column = divmod(number, columns)
        left, top = 0.95 + width * column, 0.3 + pitch * row
        sheet.write(left, top - 0.1, drawable(panel.title, 52), size=9.5, weight="bold")
        axes = lowest = sheet.panel(left, top, width - 1.05, _PLOT_HEIGHT)
        below = None
        if any(trace.residuals is not None for trace in panel.traces):
            below = lowest = sheet.panel(
                left, top + _PLOT_HEIGHT + 0.1, width - 1.05, _RESIDUALS_HEIGHT - 0.1
            )
            below.sharex(axes)
            axes.tick_params(labelbottom=False)
            below.set_ylabel("residual", size=9)
        _draw(panel, axes, below)
        axes.set_ylabel(panel.y_label, size=9, **LITERAL)
        lowest.set_xlabel(panel.x_label, size=9, **LITERAL)
    return sheet


def _draw(panel: Panel, axes: "Axes", below: "Axes | None") -> None:
    from labtomo.report.sheet import COLOURS, PALE

    labels = list(dict.fromkeys(trace.label for trace in panel.traces))
    handles = {}
    for trace in panel.traces:
        colour = COLOURS[labels.index(trace.label) % len(COLOURS)]
        if trace.fitted is None:
            axes.plot(trace.x, trace.measured, ":", color=colour, lw=0.9, alpha=0.6)
        else:
            axes.plot(*trace.curve or (trace.x, trace.fitted), color=colour, lw=0.9, alpha=0.6)
        handles[trace.label] = axes.plot(trace.x, trace.measured, "o", color=colour, ms=2.5)[0]
        if below and trace.residuals is not None:
            below.plot(trace.x, trace.residuals, "o", color=colour, ms=1.8)
    if below:
        below.axhspan(-2, 2, color=PALE, lw=0, zorder=0)
        below.set_ylim(np.array([-1, 1]) * max(4, *np.abs(below.get_ylim())))
    if panel.logarithmic_x:
        highest = max(trace.x.max() for trace in panel.traces)
        ticks = [volts for volts in (0, 1, 2, 3, 5, 10, 20, 50) if volts <= highest]
        axes.set_xscale("function", functions=(np.arcsinh, np.sinh))
        axes.set_xlim(-0.1, 1.1 * highest)
        axes.set_xticks(ticks, [str(volts) for volts in ticks])
    if any(labels):
        low, high = axes.get_ylim()
        axes.set_ylim(low, high + 0.16 * (high - low))
        axes.legend(
            handles.values(), handles, loc="upper left", ncols=5, fontsize=7.5, frameon=False,
            borderpad=0, handletextpad=0, columnspacing=0.6,
        )  # fmt: skip


def _value(quantity: Quantity) -> str:
    if not quantity.std:
        return f"{quantity.value:.6g} {quantity.unit}"
    return f"{numbers.with_error(quantity.value, quantity.std, '+/-')} {quantity.unit}".rstrip()
