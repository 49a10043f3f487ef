"""Matrices as bars and as maps."""

from collections.abc import Iterator
from itertools import product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Bbox

from labtomo.inference.result import Estimate
from labtomo.physics.arrays import Complex, Real
from labtomo.report import numbers, wording
from labtomo.report.matrices import Matrix
from labtomo.report.running import Glimpse
from labtomo.report.sheet import BLUE, GREY, INK, PALE, RED, FigureSheet, View, is_narrow, sheet_for
from labtomo.report.symbols import bra, ket, typeset

_SIGNED = LinearSegmentedColormap.from_list("signed", [RED, "#f4f5f7", BLUE])
_VIEW = View(azimuth=27, elevation=27)
_MOST_BARS = 8
_NARROW_PART = 3.2
_SLANT_DEG = 42  # That of the rows on the page.
_GAP = 0.15
_CLEAR = (0.0, 0.0, 0.0, 0.0)

_Colour = tuple[float, ...] | str
_Shape = tuple[Real, _Colour, _Colour, float]  # corners, face, edge and line width


def matrix_figure(estimate: Estimate, matrix: Matrix) -> Figure:
    """The real and imaginary parts, on one scale."""
    keys = []
    if len(matrix.labels) <= _MOST_BARS:
        keys += ["Whiskers: one standard deviation."] if matrix.std is not None else []
        keys += ["Outlines: the target."] if matrix.target is not None else []
    sheet = sheet_for(estimate, matrix.title, _height(), " ".join(keys))
    _draw_parts(sheet, matrix, matrix.target)
    return sheet


def running_figure(glimpse: Glimpse, marks: list[str]) -> Figure:
    """The matrix of a run that is still counting."""
    title = f"{glimpse.matrix.title} after {numbers.counted(glimpse.settings, 'setting')}"
    key = "A running Kalman estimate, not the run's result."
    key += " Outlines: the target." if glimpse.target is not None else ""
    subtitle = f"{typeset(glimpse.line())} ({glimpse.caveat})"
    sheet = FigureSheet.headed(title, subtitle, _height(), marks, [key])
    _draw_parts(sheet, glimpse.matrix, glimpse.target.matrix if glimpse.target else None)
    return sheet


def _height() -> float:
    """The parts stand side by side, or in a single column one above the other."""
    return 2 * _NARROW_PART if is_narrow() else 3.7


def _draw_parts(sheet: FigureSheet, matrix: Matrix, target: Complex | None) -> None:
    values = matrix.values
    std = np.zeros_like(values) if matrix.std is None else matrix.std
    ideal = np.zeros_like(values) if target is None else target
    every = np.array([values.real, values.imag, ideal.real, ideal.imag])
    low, high = min(float(every.min()), 0.0), float(every.max())
    scale = Normalize(-max(high, -low), max(high, -low))
    drawings = []
    for side, (name, part) in enumerate((("Real part", np.real), ("Imaginary part", np.imag))):
        title, top = f"{name[:2]} {matrix.symbol}", side * _NARROW_PART if is_narrow() else 0.0
        if len(matrix.labels) <= _MOST_BARS:
            left = 0.1 if is_narrow() else 0.15 + 4.45 * side
            axes = sheet.drawing(left, top + 0.05, 4.3, _NARROW_PART - 0.05 if is_narrow() else 3.6)
            drawings.append(axes)
            _stage(axes, matrix, low, high, title)
            _bars(
                axes, part(values), part(std), part(ideal), _stretch(len(values), low, high), scale
            )
        else:
            left, edge = (0.85, 2.35) if is_narrow() else (1.0 + 3.7 * side, 2.85)
            axes = sheet.panel(left, top + 0.3, edge, edge)
            _map(axes, part(values), matrix.labels, scale)
            sheet.write(left + edge / 2, top + 0.2, title, ha="center", size=11)
        axes.set_label(name)
    if drawings:
        _frame(drawings, len(values))
    else:
        bar = sheet.panel(left + edge + 0.3, top + 0.3, 0.15, edge)
        sheet.colorbar(ScalarMappable(scale, _SIGNED), bar)


def transfer_figure(estimate: Estimate, matrix: Matrix) -> Figure:
    """The Pauli transfer matrix as a map with its numbers."""
    key = wording.BRACKETS if matrix.std is not None else ""
    left, width, height = (0.55, 3.15, 2.8) if is_narrow() else (2.1, 4.4, 3.7)
    sheet = sheet_for(estimate, "Pauli transfer matrix", height + 0.7, key)
    axes = sheet.panel(left, 0.1, width, height)
    limit = max(1.0, float(np.abs(matrix.values).max()))
    _map(axes, matrix.values.real, matrix.labels, Normalize(-limit, limit))
    axes.tick_params(labelsize=11, labelrotation=0)
    axes.set_xlabel("Input", size=11)
    axes.set_ylabel("Output", size=11)
    for row, (_, *entries) in enumerate(matrix.grids()[0].rows):
        for column, entry in enumerate(entries):
            ink = "white" if abs(matrix.values[row, column]) > 0.65 * limit else INK
            text = entry.replace("-", "\N{MINUS SIGN}")
            points = 8 if is_narrow() else 10
            axes.text(column, row, text, ha="center", va="center", color=ink, size=points)
    colours = ScalarMappable(Normalize(-limit, limit), _SIGNED)
    sheet.colorbar(colours, sheet.panel(left + width + 0.1, 0.1, 0.12, height))
    return sheet


def _map(axes: Axes, values: Real, labels: list[str], scale: Normalize) -> None:
    size = len(labels)
    edges = np.arange(size + 1) - 0.5
    axes.pcolormesh(
        edges, edges, values, cmap=_SIGNED, norm=scale, edgecolors="white", linewidth=6 / size
    )
    axes.set_ylim(size - 0.5, -0.5)
    shown = range(0, size, -(-size // 16))
    axes.set_xticks(shown, [labels[n] for n in shown], rotation=90)
    axes.set_yticks(shown, [labels[n] for n in shown])
    axes.tick_params(length=0, labelsize=8)
    axes.spines[:].set_visible(False)


def _stretch(size: int, low: float, high: float) -> float:
    """Page units per unit of height, such that the tallest bars have the same look at any size."""
    return size * (0.55 + 0.3 * min(-low / high, 1.0)) / (high - low)


def _stage(axes: Axes, matrix: Matrix, low: float, high: float, title: str) -> None:
    """The walls, the scale and the labels. Rows run along x, and columns along y."""
    size = len(matrix.labels)
    stretch = _stretch(size, low, high)
    slack = 0.12 * (high - low)
    levels = MaxNLocator(5, steps=[1, 2.5, 5, 10]).tick_values(low, high)
    levels = [level for level in levels if low - slack <= level <= high + slack]
    walls = [[(size, 0, z), (0, 0, z), (0, size, z)] for z in stretch * np.array(levels)]
    ends = stretch * min(low, levels[0]), stretch * max(high, levels[-1])
    post = _VIEW.flat([(size, 0, z) for z in ends])
    axes.add_collection(LineCollection(list(_VIEW.flat(walls)), colors=PALE, lw=0.7, zorder=0))
    axes.add_collection(LineCollection([post], colors=GREY, lw=0.8, zorder=0))

    def write(
        at: tuple[float, float, float], text: str, ha: str, points: float, slant: float = 0
    ) -> None:
        x, y = _VIEW.flat(at)
        halo = {"facecolor": "white", "edgecolor": "none", "alpha": 0.7, "pad": 0.5}
        colour = GREY if text in ("row", "column") else INK
        axes.text(
            x,
            y,
            text,
            ha=ha,
            va="center",
            size=points,
            color=colour,
            bbox=halo,
            rotation=slant,
            rotation_mode="anchor",
        )

    for level in levels:
        text = f"{level:z.3g}".replace("-", "\N{MINUS SIGN}")
        write((size * 1.02, -0.02 * size, stretch * level), text, "right", 9)
    crown = (size, 0, ends[1] + 0.13 * size)
    # A word in place of a letter would reach the edge of a single column.
    write(crown, title, "right" if len(matrix.symbol) == 1 else "center", 11)
    points = 10 if size <= 4 else 8
    for number, label in enumerate(matrix.labels):
        column, row = (ket(label), bra(label)) if matrix.of_kets else (label, label)
        if size <= 4:
            write((size * 1.14, number + 0.5, 0), column, "center", points)
        else:
            write((size * 1.02, number + 0.5, 0), column, "right", points, _SLANT_DEG)
        write((number + 0.5, size * 1.05, 0), row, "left", points)
    if not matrix.of_kets:
        write((size * 1.34, size * 0.55, 0), "column", "center", 8)
        write((size * 0.7, size * 1.22, 0), "row", "left", 8)
    axes.update_datalim(_VIEW.flat([(size * 1.3, size, 0), crown]))


def _frame(drawings: list[Axes], size: int) -> None:
    """Give both parts the same limits, just wide enough for what either holds."""
    box = Bbox.union([axes.dataLim for axes in drawings])
    for axes in drawings:
        axes.set_xlim(box.x0 - 0.2 * size, box.x1 + 0.2 * size)
        axes.set_ylim(box.y0 - 0.01 * size, box.y1 + 0.03 * size)


def _bars(
    axes: Axes, values: Real, std: Real, ideal: Real, stretch: float, scale: Normalize
) -> None:
    """Paint from back to front: what hangs below zero, the plane of zero, and what stands on it."""
    size = len(values)
    floor = _VIEW.flat([(0, 0, 0), (size, 0, 0), (size, size, 0), (0, size, 0)])
    below: list[_Shape] = []
    above: list[_Shape] = [(floor, (0.93, 0.94, 0.96, 0.3), PALE, 0.8)]
    for row, column in product(range(size), repeat=2):
        value, error, aim = values[row, column], std[row, column], ideal[row, column]
        layer = below if scale(value) < 0.495 else above
        # By the cube root, even a small element shows its sign, unless that is in doubt.
        depth = (
            np.cbrt(2 * scale(value) - 1) if abs(value) > 2 * error > 0 else 2 * scale(value) - 1
        )
        colour = np.array(_SIGNED((1 + depth) / 2)[:3])
        opacity = min(0.25 + 15 * abs(scale(value) - 0.5), 1.0)  # flat tiles hide nothing
        for face, light in zip(_faces(row, column, stretch * value), (0.9, 0.76, 1), strict=True):
            layer.append((face, (*colour * light, opacity), (0.1, 0.14, 0.2, 0.45), 0.4))
        if abs(scale(aim) - 0.5) > 0.015:
            outline = _faces(row, column, stretch * aim)
            (below if aim < 0 else above).extend((face, _CLEAR, INK, 0.6) for face in outline)
        if error * stretch > 0.004 * size:
            ends = [(row + 0.5, column + 0.5, stretch * (value + s * error)) for s in (-1, 1)]
            layer.append((_VIEW.flat(ends), _CLEAR, INK, 1.0))
    corners, faces, edges, widths = zip(*below, *above, strict=True)
    axes.add_collection(
        PolyCollection(
            corners, facecolors=faces, edgecolors=edges, linewidths=widths, clip_on=False
        )
    )


def _faces(row: int, column: int, height: float) -> Iterator[Real]:
    """The front, right and top of a bar, on the page."""
    back, front, left, right = row + _GAP, row + 1 - _GAP, column + _GAP, column + 1 - _GAP
    low, top = sorted((0.0, height))
    yield from _VIEW.flat(
        [
            [(front, left, low), (front, right, low), (front, right, top), (front, left, top)],
            [(front, right, low), (back, right, low), (back, right, top), (front, right, top)],
            [(back, left, top), (front, left, top), (front, right, top), (back, right, top)],
        ]
    )
