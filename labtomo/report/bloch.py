"""Bloch spheres: of states, of detectors, and the image of the sphere under a process."""

from itertools import pairwise

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Circle, FancyArrowPatch

from labtomo.inference.result import Estimate
from labtomo.physics.arrays import Complex, Real
from labtomo.physics.metrics import stokes
from labtomo.report import numbers, wording
from labtomo.report.matrices import Matrix, arm_names, povms
from labtomo.report.sheet import (
    BLUE,
    COLOURS,
    GREY,
    INK,
    PALE,
    FigureSheet,
    View,
    drawable,
    is_narrow,
    page_width,
    sheet_for,
)
from labtomo.report.symbols import typeset

_VIEW = View(azimuth=28, elevation=18)
_MOST_DOTS = 150
_LINE = 0.2
_TURN = np.linspace(0, 2 * np.pi, 73)


def reduced_vector(rho: Complex, dims: tuple[int, ...], arm: int) -> Real:
    """The Bloch vector (..., 3) of one qubit of states of shape (..., d, d)."""
    before, after = int(np.prod(dims[:arm])), int(np.prod(dims[arm + 1 :]))
    blocks = rho.reshape(*rho.shape[:-2], before, 2, after, before, 2, after)
    return stokes(np.einsum("...aibajb->...ij", blocks))[..., 1:]


def state_spheres(estimate: Estimate, rho: Complex) -> Figure:
    """One sphere for each qubit, with the detector's vector where it was estimated."""
    dims, names = estimate.data.dims, arm_names(estimate)
    arms = [arm for arm, size in enumerate(dims) if size == 2]
    detectors = povms(estimate)
    key = "Blue: the state. " if detectors else ""
    key += "Dots: draws of the state. " if estimate.draws is not None else ""
    key += "Ring: the target. " if estimate.target is not None else ""
    key += "Entanglement shortens the vector of each qubit alone." if len(dims) > 1 else ""
    columns = min(len(arms), 2) if is_narrow() else len(arms)
    side = min(3.4 if len(arms) == 1 else 3.0, (page_width() - 0.4) / columns)
    in_a_line = len(arms) == 1 and not is_narrow()
    lines = (1 if in_a_line else 3) + bool(detectors) + (len(dims) > 1)
    pitch = side + _LINE * (lines + 1)
    title = "Bloch sphere" if len(dims) == 1 else "Reduced states"
    sheet = sheet_for(estimate, title, pitch * -(-len(arms) // columns), key)
    for place, arm in enumerate(arms):
        row, column = divmod(place, columns)
        centre, top = 0.2 + (page_width() - 0.4) * (column + 0.5) / columns, pitch * row
        axes = _sphere(sheet, estimate, centre, side, top)
        vector, spread = reduced_vector(rho, dims, arm), None
        if estimate.draws is not None:
            cloud = reduced_vector(estimate.draws, dims, arm)
            spread = cloud.std(axis=0, ddof=1)
            dots = _VIEW.flat(cloud[:: -(-len(cloud) // _MOST_DOTS)])
            axes.plot(*dots.T, ".", color=BLUE, alpha=0.3, ms=2.5, mew=0, zorder=3)
        if estimate.target is not None:
            ring = _VIEW.flat(reduced_vector(estimate.target.matrix, dims, arm))
            axes.plot(*ring, "o", mfc="none", mec=INK, ms=9, zorder=5)
        _arrow(axes, vector, BLUE, "state")
        parts = _components(vector, spread)
        captions = [(f"Arm {drawable(names[arm], 18)}", INK)] if len(dims) > 1 else []
        captions += [(text, BLUE) for text in ([",  ".join(parts)] if in_a_line else parts)]
        if povm := detectors.get(names[arm] if len(dims) > 1 else ""):
            captions.append(_detector(axes, povm[0], "Detector (port 0)", COLOURS[1]))
        _caption(sheet, centre, top + side, captions, 10 if side > 2.5 else 9)
    return sheet


def detector_sphere(estimate: Estimate, elements: list[Matrix]) -> Figure:
    """The direction of each element of a POVM."""
    key = "Each arrow is an element over its trace: a shorter arrow is a less selective outcome."
    elements = elements[: estimate.data.ports[-1]]
    sheet = sheet_for(estimate, "Detector on the Bloch sphere", 3.6 + _LINE * len(elements), key)
    axes = _sphere(sheet, estimate, page_width() / 2, 3.4)
    captions = [
        _detector(axes, element, f"Port {n}", COLOURS[n % len(COLOURS)])
        for n, element in enumerate(elements)
    ]
    _caption(sheet, page_width() / 2, 3.4, captions, 10)
    return sheet


def process_spheres(estimate: Estimate, transfer: Real) -> Figure:
    """The pure states, and what the channel makes of those that it passes."""
    key = "The arrows follow the inputs H, D and R. Outputs are normalised, so loss does not show."
    width, side = page_width(), 2.2 if is_narrow() else 3.4
    sheet = sheet_for(estimate, "The process on the Bloch sphere", side + 0.5, key)
    heights = np.linspace(-np.pi / 2, np.pi / 2, 9)[1:-1]
    net = [_on_sphere(_TURN, np.full_like(_TURN, height)) for height in heights]
    net += [_on_sphere(np.full_like(_TURN, turn), _TURN) for turn in np.arange(6) * np.pi / 6]
    right = wording.circular_letters(estimate).index("R")
    inputs = {"H": (0, 0, 1), "D": (1, 0, 0), "R": (0, (-1) ** right, 0)}
    for centre, name, matrix in (
        (width / 4, "Input", np.eye(4)),
        (0.75 * width, "Output", transfer),
    ):
        axes = _sphere(sheet, estimate, centre, side)
        lines = list(_VIEW.flat(_through(matrix, np.array(net))))
        axes.add_collection(LineCollection(lines, colors=BLUE, alpha=0.25, lw=0.6))
        for (letter, vector), colour in zip(inputs.items(), COLOURS[1:], strict=False):
            image = _through(matrix, np.array(vector))
            _arrow(axes, image, colour, f"{name} {letter}")
        _caption(sheet, centre, side, [(name, INK)], 11)
    named = [(f"{letter} in", colour) for letter, colour in zip(inputs, COLOURS[1:], strict=False)]
    _caption(sheet, width / 2, side - 0.3, named, 10)
    return sheet


def _through(transfer: Real, vectors: Real) -> Real:
    out = transfer[:, 0] + vectors @ transfer[:, 1:].T
    return np.asarray(out[..., 1:] / np.maximum(out[..., :1], 1e-9))


def _on_sphere(turn: Real, height: Real) -> Real:
    ring = np.cos(height)
    return np.stack([ring * np.cos(turn), ring * np.sin(turn), np.sin(height)], axis=-1)


def _sphere(
    sheet: FigureSheet, estimate: Estimate, centre: float, side: float, top: float = 0.0
) -> Axes:
    axes = sheet.drawing(centre - side / 2, top, side, side)
    axes.set(xlim=(-1.25, 1.25), ylim=(-1.25, 1.25))
    axes.add_patch(Circle((0, 0), 1, facecolor="#f6f8fa", edgecolor=GREY, lw=0.8, zorder=0))
    zero = np.zeros_like(_TURN)
    circles = [
        _on_sphere(_TURN, zero),
        _on_sphere(zero, _TURN),
        _on_sphere(zero + np.pi / 2, _TURN),
    ]
    arcs, colours = [], []
    for circle in circles:
        near = _VIEW.nearness(circle) > 0
        cuts = [0, *np.flatnonzero(np.diff(near)) + 1, len(circle)]
        for start, stop in pairwise(cuts):
            arcs.append(_VIEW.flat(circle[start : stop + 1]))
            colours.append("#9aa4b1" if near[start] else PALE)
    arcs += [_VIEW.flat([-pole, pole]) for pole in np.eye(3)]
    axes.add_collection(LineCollection(arcs, colors=colours + ["#9aa4b1"] * 3, lw=0.7, zorder=1))
    for pole, letters in zip(
        np.eye(3), ("DA", wording.circular_letters(estimate), "HV"), strict=True
    ):
        tip = _VIEW.flat(pole)
        tip *= 1 + (0.19 if letters == "DA" else 0.22) / np.linalg.norm(tip)
        for (x, y), letter in zip((tip, -tip), letters, strict=True):
            axes.text(x, y, letter, ha="center", va="center", size=11, color=INK)
    return axes


def _arrow(axes: Axes, vector: Real, colour: str, name: str) -> None:
    """An arrow, with a plumb line to the equator's plane that gives it depth."""
    tip, foot = _VIEW.flat([vector, vector * (1, 1, 0)])
    axes.plot(*np.array([(0, 0), foot, tip]).T, ":", color=colour, lw=0.9, zorder=2)
    axes.plot(*tip, "o", color=colour, ms=4, zorder=4, gid=name)
    if np.linalg.norm(tip) > 0.1:
        arrow = FancyArrowPatch((0, 0), tuple(tip), arrowstyle="-|>", shrinkA=0, shrinkB=0)
        arrow.set(color=colour, lw=2, mutation_scale=13, zorder=4)
        axes.add_patch(arrow)


def _detector(axes: Axes, element: Matrix, name: str, colour: str) -> tuple[str, str]:
    weight, *parts = stokes(element.values.astype(complex))
    _arrow(axes, np.array(parts) / max(weight, 1e-12), colour, name)
    return name, colour


def _components(vector: Real, spread: Real | None) -> list[str]:
    if spread is None:
        texts = [numbers.fixed(value, 3) for value in vector]
    else:
        texts = [numbers.with_error(*pair) for pair in zip(vector, spread, strict=True)]
    return [typeset(f"{axis} = {text}") for axis, text in zip("xyz", texts, strict=True)]


def _caption(
    sheet: FigureSheet, centre: float, top: float, lines: list[tuple[str, str]], size: float
) -> None:
    for number, (text, colour) in enumerate(lines):
        sheet.write(centre, top + _LINE * (number + 1), text, color=colour, ha="center", size=size)
