"""Excess noise: many small random effects, whose standard deviations are learnt from the counts."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from labtomo.data.dataset import DataSet
from labtomo.model.optics import rotation_with_generators
from labtomo.model.stand_in import StandIn
from labtomo.physics.arrays import TINY, Integer, Real

COLLECTION = "efficiency that depends on the setting"
STEERING = "Look for a plate that steers the beam as it turns."
_MORE_PASSES = "Take more and shorter passes, which average the excess noise."
# Positions of an element that lie this close together, in radians, are one setting.
_SAME_POSITION = 0.03
#: The logarithm of a gain is cut off here, since gross faults would else overflow.
LARGEST_GAIN = 5.0


@dataclass(frozen=True, eq=False)
class Component:
    """Independent normal effects that share one standard deviation.

    Attributes:
        words, remedy: What it is and what helps, for people.
        action: A gain adds to the logarithm of the signal, a stray to the background in units of
            the mean count, and a turn rotates an arm's Bloch sphere. A shift moves a count along
            a scanned curve, in units of the scan's range, and a trend is a gain that is smooth.
        on_counts: The effects that act on each count, shape (S, K, terms); or, for a turn, on
            each arm, shape (S, arms, terms).
        axes: The rotation vector of each such term of a turn, shape (S, arms, terms, 3). Without
            them the three terms turn about x, y and z.
        on_singles: The effect that acts on each detector's singles, (S, detectors); -1 for none.
    """

    name: str
    words: str
    action: Literal["gain", "stray", "turn", "shift", "trend"]
    on_counts: Integer
    on_singles: Integer | None = None
    remedy: str = _MORE_PASSES
    axes: Real | None = None

    @property
    def largest(self) -> float:
        """The largest standard deviation that is plausible; a turn's is in radians."""
        if self.action != "turn":
            return 1.0
        return 0.15 if self.axes is None else 0.05

    @property
    def turn_axes(self) -> Real:
        shape = (*self.on_counts.shape, 3)
        return np.broadcast_to(np.eye(3), shape) if self.axes is None else self.axes

    @property
    def size(self) -> int:
        tables = (self.on_counts, self.on_singles)
        return 1 + max(int(table.max(initial=-1)) for table in tables if table is not None)


class Disturbance(NamedTuple):
    """The effects of N runs: `gains` and `stray` counts (N, S, K), and `turns` (N, S, arms, 3)."""

    gains: Real
    stray: Real
    turns: Real | None


def disturbance(
    data: DataSet, components: Sequence[Component], effects: Sequence[Real]
) -> Disturbance:
    """What the `effects` of each component, shape (N, size), add up to."""
    totals: dict[str, Real] = {}
    for component, values in zip(components, effects, strict=True):
        if values.any():
            acting = values[:, component.on_counts]
            if component.action == "turn":
                total = (acting[..., None, :] @ component.turn_axes)[..., 0, :]
            else:
                total = acting.sum(axis=-1)
            totals[component.action] = totals.get(component.action, 0.0) + total
    nothing = np.zeros((1, 1, 1))
    stray = totals.get("stray", nothing) * data.stray_unit
    gains = totals.get("gain", nothing).clip(-LARGEST_GAIN, LARGEST_GAIN)
    return Disturbance(gains, stray, totals.get("turn"))


def noise_components(
    data: DataSet, groups: Integer, *, with_singles: bool, with_plates: bool
) -> list[Component]:
    """Every kind of excess noise that can act on these counts.

    With singles, the detectors are those of `data.singles` in turn, and then any herald.
    `with_plates` says that nothing lies between the source and the analysers.
    """
    settings, outcomes = data.counts.shape
    rows, cells = np.arange(settings), np.arange(data.counts.size).reshape(settings, outcomes, 1)
    detectors = (sum(data.ports) if data.singles else 0) + (data.heralds is not None)
    views = arm_settings(data)
    places = _numbered(
        [view[:, None] * n + np.arange(n) for view, n in zip(views, data.ports, strict=True)]
    )
    ports = np.unravel_index(np.arange(outcomes), data.ports)
    collected = np.stack([place[:, port] for place, port in zip(places, ports, strict=True)], -1)
    of_arms = np.hstack(places)[:, : sum(data.ports) if data.singles else 0]
    by_place = np.pad(of_arms, ((0, 0), (0, detectors - of_arms.shape[1])), constant_values=-1)

    def on_singles(table: Integer) -> Integer | None:
        return np.broadcast_to(table, (settings, detectors)) if with_singles else None

    def found() -> Iterator[Component]:
        if shares_flux := np.bincount(groups).max() > 1:
            each = np.broadcast_to(rows[:, None, None], cells.shape)
            yield Component(
                "flicker", "a source that flickers", "gain", each, on_singles(rows[:, None])
            )
        yield Component("collection", COLLECTION, "gain", collected, on_singles(by_place), STEERING)
        if set(data.dims) == {2}:
            yield _jitter(data, views, with_plates=with_plates)
            words = "polarization that wanders from row to row"
            yield Component("wander", words, "turn", _turns([rows] * len(views)))
            words, remedy = "analysers that are off at some settings", "Calibrate the analysers."
            yield Component("pointing", words, "turn", _turns(views), remedy=remedy)
        if with_singles or outcomes > 1 or not shares_flux:
            yield Component("scatter", "scatter of the counts alone", "gain", cells)
        yield Component("stray", "a background that varies", "stray", _strays(data, cells))
        if with_singles:
            none, each = cells[..., :0], np.arange(settings * detectors).reshape(settings, -1)
            yield Component("singles", "scatter of the singles alone", "gain", none, each)
            yield Component(
                "singles by setting", "stray light in the singles", "gain", none, by_place
            )
            if not shares_flux:
                # Room light or a coupling that changes both arms alike leaves a basis unharmed.
                words = "a ratio of coincidences to singles that varies"
                yield Component("singles by row", words, "gain", none, on_singles(rows[:, None]))

    return list(found())


def _strays(data: DataSet, cells: Integer) -> Integer:
    """A dark reading of unknown error is as noisy as any reading, and its outcome shares it."""
    if isinstance(data, StandIn) and data.dark.any() and data.of.dark_error is None:
        return np.concatenate([cells, cells.size + cells % cells.shape[1]], axis=-1)
    return cells


def arm_settings(data: DataSet) -> list[Integer]:
    """For each arm, which of its distinct settings it had in each row, shape (S,).

    Plates that give the same projection at other positions may collect otherwise.
    """
    views = []
    for arm, effects in enumerate(data.effects):
        first = effects[:, 0] / np.einsum("sii->s", effects[:, 0]).real.clip(TINY)[:, None, None]
        # Steps of 1/16 put the usual projectors midway between the edges of the rounding.
        projections = np.rint(16 * (first.real + first.imag)).reshape(len(first), -1)
        elements = data.analysers[arm].retarders if data.analysers else ()
        positions = [_clusters(own) for e in elements for own in (e.angle, e.retardance)]
        table = np.column_stack(positions) if positions else projections
        views.append(np.unique(table, axis=0, return_inverse=True)[1].ravel())
    return views


def _jitter(data: DataSet, views: list[Integer], *, with_plates: bool) -> Component:
    """A new error at each move: of the element that moved, if the elements are known."""
    words = "analysers that do not return exactly"
    if not (with_plates and data.analysers):
        return Component("jitter", words, "turn", _turns([_moves(view) for view in views]))
    terms = 2 * max(1, *(len(arm.retarders) for arm in data.analysers))
    indices = np.zeros((data.settings, len(views), terms), np.int64)
    axes, used = np.zeros((*indices.shape, 3)), 0
    for arm, analyser in enumerate(data.analysers):
        chain = [(element.angle, element.retardance) for element in analyser.retarders]
        generators = rotation_with_generators(chain, (data.settings,))[1]
        for term, positions in enumerate(own for element in chain for own in element):
            if (moves := _moves(_clusters(positions))).any():
                indices[:, arm, term], axes[:, arm, term] = used + moves, generators[:, term]
                used += moves[-1] + 1
    return Component("jitter", words, "turn", indices, axes=axes)


def _moves(settings: Integer) -> Integer:
    return np.cumsum(np.diff(settings, prepend=settings[0]) != 0)


def _clusters(positions: Real) -> Integer:
    starts = [-np.inf]
    for position in np.unique(positions):
        if position > starts[-1] + _SAME_POSITION:
            starts.append(position)
    return np.searchsorted(starts, positions, side="right")


def _numbered(tables: Sequence[Integer]) -> list[Integer]:
    """Each arm's indices, shifted to follow those of the arm before."""
    firsts = np.cumsum([0, *(table.max() + 1 for table in tables)])
    return [table + first for table, first in zip(tables, firsts, strict=False)]


def _turns(indices: Sequence[Integer]) -> Integer:
    return 3 * np.stack(_numbered(indices), axis=1)[..., None] + np.arange(3)
