"""A calibration's findings as text and as plots."""

from collections.abc import Iterator, Sequence
from math import floor, log10
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np

from labtomo.calibration.findings import Finding, Panel, Quantity
from labtomo.report import numbers, wording
from labtomo.report.symbols import typeset

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_WIDTH = 80
_SMALLEST_PLAIN = 1e-6
_MOST_PANELS = 12
_PLOT_HEIGHT, _RESIDUALS_HEIGHT, _GAP = 1.9, 0.6, 0.9
_VALUE_LINE = 0.19
_KEY = "Points: measured. Lines: the fit. Residuals are in standard deviations."
_SCANS_KEY = "Pale: further scans, with the other elements elsewhere. Dashes: a fitted zero."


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
    title: str,
    subtitle: str,
    marks: Sequence[str],
    panels: Sequence[Panel],
    quantities: Sequence[Quantity] = (),
) -> "Figure":
    """The fitted values of one stage, and its scans with their fits and residuals, two to a row."""
    from labtomo.report.sheet import BLUE, LITERAL, WIDTH, FigureSheet, drawable

    panels = panels[:_MOST_PANELS]
    columns = min(len(panels), 2)
    has_fit = any(trace.residuals is not None for panel in panels for trace in panel.traces)
    pitch = _PLOT_HEIGHT + _GAP + (_RESIDUALS_HEIGHT if has_fit else 0)
    rows = -(-len(quantities) // 2)
    table = _VALUE_LINE * (rows + 1) if rows else 0.0
    height = table + pitch * -(-len(panels) // columns)
    keys = [_KEY] if has_fit else []
    if any(len(panel.traces) > len({t.label for t in panel.traces}) for panel in panels):
        keys.append(_SCANS_KEY)
    sheet = FigureSheet.headed(title, subtitle, height, list(marks), keys)
    for number, quantity in enumerate(quantities):
        column, row = divmod(number, rows)
        left, top = 0.2 + (WIDTH - 0.2) / 2 * column, _VALUE_LINE * (row + 0.5)
        sheet.write(left, top, drawable(f"{quantity.part} {quantity.name}", 38), size=9)
        value = typeset(_value(quantity, "±"))
        sheet.write(left + 2.55, top, drawable(value, 28), size=9, color=BLUE)
    width = (WIDTH - 0.2) / columns
    for number, panel in enumerate(panels):
        row, column = divmod(number, columns)
        left, top = 0.95 + width * column, table + 0.3 + pitch * row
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
        for zero in quantities:
            if zero.name == "zero" and panel.title == f"{zero.part}, rotation":
                _mark_zero(axes, panel, zero.value)
        axes.set_ylabel(panel.y_label, size=9, **LITERAL)
        lowest.set_xlabel(panel.x_label, size=9, **LITERAL)
    return sheet


def _draw(panel: Panel, axes: "Axes", below: "Axes | None") -> None:
    from labtomo.report.sheet import COLOURS, PALE

    labels = list(dict.fromkeys(trace.label for trace in panel.traces))
    handles: dict[str, Any] = {}
    for trace in panel.traces:
        colour = COLOURS[labels.index(trace.label) % len(COLOURS)]
        # One line of each colour stands out, so that the eye can follow it.
        style: dict[str, Any] = {"color": colour, "alpha": 0.25 if trace.label in handles else 1}
        if trace.fitted is None:
            axes.plot(trace.x, trace.measured, ":", lw=0.9, **style)
        else:
            axes.plot(*trace.curve or (trace.x, trace.fitted), lw=1.1, **style)
        handles.setdefault(trace.label, *axes.plot(trace.x, trace.measured, "o", ms=2.5, **style))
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


def _mark_zero(axes: "Axes", panel: Panel, zero_deg: float) -> None:
    """A plate is the same after half a turn, so its zero is drawn where the scan has it."""
    from labtomo.report.sheet import INK

    start = min(trace.x.min() for trace in panel.traces) - 10
    axes.axvline(
        start + (zero_deg - start) % 180, ymax=0.86, color=INK, lw=0.9, ls="--", gid="zero"
    )


def _value(quantity: Quantity, sign: str = "+/-") -> str:
    if not quantity.std:
        return f"{quantity.value:.6g} {quantity.unit}"
    if quantity.std < _SMALLEST_PLAIN:
        power = floor(log10(max(abs(quantity.value), quantity.std)))
        scaled = numbers.with_error(quantity.value / 10**power, quantity.std / 10**power, sign)
        return f"({scaled})e{power} {quantity.unit}".rstrip()
    return f"{numbers.with_error(quantity.value, quantity.std, sign)} {quantity.unit}".rstrip()
