"""The blank figure that every plot starts from: heading, stamps, small print and colours.

Everything is placed in inches and styled artist by artist. A layout engine would double the cost
of a report, and rcParams and the maths parser are shared with the user's other threads.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from io import StringIO
from math import cos, radians, sin
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from numpy.typing import ArrayLike

from labtomo.inference.result import Estimate
from labtomo.physics.arrays import Real
from labtomo.report import wording
from labtomo.report.numbers import counted

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, RED, GREEN, ORANGE, PINK, SKY = COLOURS = (
    "#0072b2", "#d55e00", "#009e73", "#e69f00", "#cc79a7", "#56b4e9",
)  # fmt: skip
INK, GREY, PALE = "#1c2430", "#5f6b7a", "#d5dae1"

WIDTH = 9.0
#: Keywords that keep matplotlib from reading users' text as maths or TeX.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}

_HEAD = 0.8
_SHORT_TARGET = 10  # a longer name may be cut where it stands beside a number
_SMALL_PRINT_LINE = 0.135
_MOST_WARNINGS = 6


class FigureSheet(Figure):
    """A figure with `height` inches for panels, between its heading and its small print."""

    @classmethod
    def about(
        cls, estimates: Sequence[Estimate], title: str, subtitle: str, height: float, key: str = ""
    ) -> "FigureSheet":
        """A sheet stamped for these results. `key` explains the plot's symbols."""
        notes = dict.fromkeys(wording.conventions(estimate) for estimate in estimates)
        marks = dict.fromkeys(mark for estimate in estimates for mark in wording.marks(estimate))
        warnings = list(dict.fromkeys(w for each in estimates for w in wording.warnings(each)))
        warned = [f"Warning: {warning}" for warning in warnings[:_MOST_WARNINGS]]
        if left := warnings[_MOST_WARNINGS:]:
            warned.append(f"The report has {counted(len(left), 'further warning')}.")
        return cls.headed(title, subtitle, height, list(marks), [key, *notes, *warned])

    @classmethod
    def headed(
        cls, title: str, subtitle: str, height: float, marks: list[str], small_print: list[str]
    ) -> "FigureSheet":
        """A sheet with the given words."""
        lines = "\n".join(fill(drawable(note, 600), 150) for note in small_print if note)
        foot = 0.15 + _SMALL_PRINT_LINE * (lines.count("\n") + 1)
        sheet = cls(figsize=(WIDTH, foot + height + _HEAD), facecolor="white")
        sheet.set_layout_engine("none")
        sheet.write(0.2, -0.5, drawable(title, 66 - 10 * len(marks)), size=13, weight="bold")
        sheet.write(0.2, -0.22, drawable(subtitle, 105), size=10.5)
        sheet.write(WIDTH - 0.2, -0.5, ", ".join(marks), color=RED, weight="bold", ha="right")
        sheet.write(0.2, height + foot - 0.1, lines, size=7.5, color=GREY, va="bottom")
        return sheet

    def write(self, left: float, top: float, text: str, **style: Any) -> None:
        """Text placed in inches from the left edge, and down from the heading."""
        total = self.get_figheight()
        style = {"color": INK, "size": 10, **LITERAL, **style}
        self.text(left / WIDTH, 1 - (_HEAD + top) / total, text, **style)

    def panel(self, left: float, top: float, width: float, height: float) -> Axes:
        """Axes placed in inches from the left edge, and down from the heading."""
        total = self.get_figheight()
        bottom = 1 - (_HEAD + top + height) / total
        axes = self.add_axes((left / WIDTH, bottom, width / WIDTH, height / total))
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=9)
        return axes

    def drawing(self, left: float, top: float, width: float, height: float) -> Axes:
        """A panel with no axes and equal scales."""
        axes = self.panel(left, top, width, height)
        axes.set_axis_off()
        axes.set_aspect("equal")
        return axes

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
