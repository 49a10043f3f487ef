"""The blank figure that every plot starts from: heading, stamps, small print and colours.

Everything is placed in inches and styled artist by artist. A layout engine would double the cost
of a report, and rcParams and the maths parser are shared with the user's other threads.
"""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from io import StringIO
from math import cos, radians, sin
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.text import Text
from numpy.typing import ArrayLike

from labtomo.inference.result import Estimate
from labtomo.physics.arrays import Real
from labtomo.report import wording
from labtomo.report.numbers import counted
from labtomo.report.symbols import typeset

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, RED, GREEN, ORANGE, PINK, SKY = COLOURS = (
    "#0072b2", "#d55e00", "#009e73", "#e69f00", "#cc79a7", "#56b4e9",
)  # fmt: skip
INK, GREY, PALE = "#1c2430", "#5f6b7a", "#d5dae1"

#: The inches that a figure is laid out in; `page_width` gives half of it for a single column.
WIDTH = 9.0
#: Keywords that keep matplotlib from reading users' text as maths or TeX.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}

_SHORT_TARGET = 10  # a longer name may be cut where it stands beside a number
_SMALL_PRINT_LINE = 0.135
_MOST_WARNINGS = 6
_MM_PER_INCH = 25.4
_WIDEST_COLUMN_MM = 145.0


@dataclass(frozen=True)
class Page:
    """How figures are wanted: `bare` of heading and small print, and at what printed width."""

    bare: bool = False
    width_mm: float | None = None

    @property
    def is_narrow(self) -> bool:
        return self.width_mm is not None and self.width_mm < _WIDEST_COLUMN_MM


_USUAL_PAGE = Page()
_page = ContextVar("page", default=_USUAL_PAGE)


def drawn_for(page: Page, draw: Callable[[], Figure]) -> Figure:
    """What `draw` makes, laid out for `page` and brought to its width."""
    token = _page.set(page)
    try:
        drawn = draw()
    finally:
        _page.reset(token)
    if page.width_mm:
        _resize(drawn, page.width_mm / _MM_PER_INCH / drawn.get_figwidth())
    return drawn


def is_narrow() -> bool:
    """Whether the figure that is being drawn goes into a single column."""
    return _page.get().is_narrow


def page_width() -> float:
    """The inches across the figure that is being drawn, before it gets its printed size."""
    return WIDTH / 2 if is_narrow() else WIDTH


def _resize(drawn: Figure, factor: float) -> None:
    """Lines keep their widths, which journals want no thinner."""
    drawn.set_size_inches(*drawn.get_size_inches() * factor)
    sizes = [(text, float(text.get_fontsize())) for text in drawn.findobj(Text)]
    for text, points in sizes:
        text.set_fontsize(points * factor)
    for axes in drawn.axes:
        axes.tick_params(pad=3.5 * factor)
        axes.xaxis.labelpad = axes.yaxis.labelpad = 3 * factor


class FigureSheet(Figure):
    """A figure with `height` inches for panels, between its heading and its small print."""

    _head = 0.0

    @classmethod
    def about(
        cls, estimates: Sequence[Estimate], title: str, subtitle: str, height: float, key: str = ""
    ) -> "FigureSheet":
        """A sheet stamped for these results. `key` explains the plot's symbols."""
        notes = dict.fromkeys(typeset(wording.conventions(estimate)) for estimate in estimates)
        marks = dict.fromkeys(mark for estimate in estimates for mark in wording.marks(estimate))
        warnings = list(dict.fromkeys(w for each in estimates for w in wording.warnings(each)))
        warned = [f"Warning: {warning}" for warning in warnings[:_MOST_WARNINGS]]
        if left := warnings[_MOST_WARNINGS:]:
            warned.append(f"The report has {counted(len(left), 'further warning')}.")
        return cls.headed(title, typeset(subtitle), height, list(marks), [key, *notes, *warned])

    @classmethod
    def headed(
        cls, title: str, subtitle: str, height: float, marks: list[str], small_print: list[str]
    ) -> "FigureSheet":
        """A sheet with the given words. A bare one keeps only its `marks`."""
        width, is_bare = page_width(), _page.get().bare
        lines = "\n".join(
            fill(drawable(note, 600), round(16.5 * width)) for note in small_print if note
        )
        subtitle = fill(drawable(subtitle, 105), 105 if width == WIDTH else 52)
        stamp_line = 0.22 if marks and (is_bare or is_narrow()) else 0.0
        head = stamp_line + (0.1 if is_bare else 0.8 + 0.19 * subtitle.count("\n"))
        foot = 0.05 if is_bare else 0.15 + _SMALL_PRINT_LINE * (lines.count("\n") + 1)
        sheet = cls(figsize=(width, foot + height + head), facecolor="white")
        sheet.set_layout_engine("none")
        sheet._head = head
        if not is_bare:
            longest = 38 if is_narrow() else 66 - 10 * len(marks)
            top = stamp_line - head
            sheet.write(0.2, top + 0.3, drawable(title, longest), size=13, weight="bold")
            sheet.write(0.2, top + 0.47, subtitle, size=10.5, va="top")
            sheet.write(0.2, height + foot - 0.1, lines, size=7.5, color=GREY, va="bottom")
        top = (0.2 if stamp_line else 0.3) - head
        sheet.write(width - 0.2, top, ", ".join(marks), color=RED, weight="bold", ha="right")
        return sheet

    def write(self, left: float, top: float, text: str, **style: Any) -> None:
        """Text placed in inches from the left edge, and down from the heading."""
        across, total = self.get_size_inches()
        style = {"color": INK, "size": 10, **LITERAL, **style}
        self.text(left / across, 1 - (self._head + top) / total, text, **style)

    def panel(self, left: float, top: float, width: float, height: float) -> Axes:
        """Axes placed in inches from the left edge, and down from the heading."""
        axes = self._axes_at(left, top, width, height)
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=9)
        return axes

    def drawing(self, left: float, top: float, width: float, height: float) -> Axes:
        """A panel with no axes and equal scales."""
        axes = self._axes_at(left, top, width, height)
        axes.set_axis_off()
        axes.set_aspect("equal")
        return axes

    def _axes_at(self, left: float, top: float, width: float, height: float) -> Axes:
        across, total = self.get_size_inches()
        bottom = 1 - (self._head + top + height) / total
        return self.add_axes((left / across, bottom, width / across, height / total))

    def _repr_svg_(self) -> str:
        # Without pyplot, a notebook does not know how to show a figure.
        return as_svg(self)


def sheet_for(estimate: Estimate, what: str, height: float, key: str = "") -> FigureSheet:
    """A sheet for one result, with its headline metric under the title `what`."""
    title = ": ".join(filter(None, (what, wording.sample(estimate))))
    if estimate.target and len(estimate.target.name) > _SHORT_TARGET:
        key += f" Target: {estimate.target.name}."
    return FigureSheet.about([estimate], title, wording.headline(estimate), height, key.strip())


def drawable(text: str, longest: int = 60) -> str:
    """Users' text cut to length, with a question mark for each character that the font lacks."""
    font = get_font(findfont(FontProperties()))
    shown = wording.shortened(text, longest)
    return "".join(c if font.get_char_index(ord(c)) else "?" for c in shown)


def as_svg(figure: Figure) -> str:
    """The figure as an SVG document."""
    buffer = StringIO()
    figure.savefig(buffer, format="svg", dpi=150, metadata={"Date": None})
    return buffer.getvalue()


@dataclass(frozen=True)
class View:
    """A parallel projection of right-handed x, y, z, seen from angles in degrees.

    matplotlib's 3D axes sort polygons by their centres, which draws far bars over near ones.
    """

    azimuth: float
    elevation: float

    def flat(self, points: ArrayLike) -> Real:
        """Positions on the page, shape (..., 2), of points of shape (..., 3)."""
        return np.asarray(np.asarray(points, dtype=float) @ self._frame()[:2].T)

    def nearness(self, points: ArrayLike) -> Real:
        """How far points of shape (..., 3) lie from the origin towards the viewer."""
        return np.asarray(np.asarray(points, dtype=float) @ self._frame()[2])

    def _frame(self) -> Real:
        turn, tilt = radians(self.azimuth), radians(self.elevation)
        right = np.array([-sin(turn), cos(turn), 0.0])
        near = np.array([cos(turn) * cos(tilt), sin(turn) * cos(tilt), sin(tilt)])
        return np.array([right, np.cross(near, right), near])
