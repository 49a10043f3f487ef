"""Faults of an apparatus, each as a change to a data set's measurement model."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from labtomo.data.dataset import DataSet
from labtomo.inference.drift import progress
from labtomo.model.flux import self_normalising
from labtomo.physics.arrays import Real

_Figure = Literal["angle", "retardance"]


@dataclass(frozen=True, eq=False)
class Cause:
    """`apply(data, values)` gives the model with the fault, and `describe(values)` its size.

    `scales` holds the largest size that is plausible for each of its parameters.
    """

    name: str
    scales: tuple[float, ...]
    apply: Callable[[DataSet, Real], DataSet]
    describe: Callable[[Real], str]
    never_negative: bool = False
    last_resort: bool = False


def usual_causes(data: DataSet) -> list[Cause]:
    """Every fault that this data set holds enough information to model."""
    plates = list(_plates(data))
    return [*_ports(data), *plates, *_together(plates), *_drifts(data), *_accidentals(data)]


def reweighted(data: DataSet, factors: Real) -> DataSet:
    """The data with the expected signal multiplied by factors that broadcast to (S, K)."""
    weights = np.ones_like(data.counts) if data.weights is None else data.weights
    return replace(data, weights=weights * factors)


def _ports(data: DataSet) -> Iterator[Cause]:
    ports = [(arm, port) for arm, count in enumerate(data.ports) for port in range(1, count)]
    if not ports:
        return
    outcomes = np.unravel_index(np.arange(data.counts.shape[1]), data.ports)
    uses = np.array([outcomes[arm] == port for arm, port in ports], dtype=float)
    yield Cause(
        "port imbalance",
        (0.5,) * len(ports),
        lambda model, logs: reweighted(model, np.exp(logs @ uses)),
        lambda logs: (
            "efficiency against port 0, over the stated ratio: "
            + ", ".join(
                f"{np.exp(value):.3f} for port {port} of arm {arm + 1}"
                for (arm, port), value in zip(ports, logs, strict=True)
            )
        ),
    )


def _plates(data: DataSet) -> Iterator[Cause]:
    figures: tuple[tuple[_Figure, str, float], ...] = (
        ("angle", "zero", 0.1),
        ("retardance", "retardance", 0.3),
    )
    for arm, analyser in enumerate(data.analysers or ()):
        for index, element in enumerate(analyser.retarders):
            for figure, word, scale in figures:
                yield Cause(
                    f"the {word} of {element.name} on arm {arm + 1}",
                    (scale,),
                    partial(_offset, arm, index, figure),
                    lambda offset: f"{np.degrees(offset[0]):+.2f} degrees from its stated value",
                )


def _together(plates: list[Cause]) -> Iterator[Cause]:
    def apply(data: DataSet, offsets: Real) -> DataSet:
        for n in np.flatnonzero(offsets):
            data = plates[n].apply(data, offsets[n : n + 1])
        return data

    if plates:
        yield Cause(
            "errors of several plates at once",
            tuple(cause.scales[0] for cause in plates),
            apply,
            lambda _: "their sizes need a calibration",
            last_resort=True,
        )


def _offset(arm: int, index: int, figure: _Figure, data: DataSet, offset: Real) -> DataSet:
    optics = list(data.analysers or ())
    elements = list(optics[arm].retarders)
    moved = {figure: getattr(elements[index], figure) + offset[0]}
    elements[index] = replace(elements[index], **moved)
    optics[arm], effects = replace(optics[arm], retarders=tuple(elements)), list(data.effects)
    effects[arm] = optics[arm].effects(data.settings)
    return replace(data, effects=tuple(effects), analysers=tuple(optics))


def _drifts(data: DataSet) -> Iterator[Cause]:
    time = progress(data)
    order = "over the run" if data.times_s is not None else "from the first row to the last"
    if not self_normalising(data).all():
        trend = np.column_stack([time / 2, time**2 - 1 / 3])
        yield Cause(
            "brightness drift",
            (0.5, 0.5),
            lambda model, logs: reweighted(model, np.exp(trend @ logs)[:, None]),
            lambda logs: f"{np.expm1(logs[0]):+.1%} {order}, with a bow of {-logs[1]:+.1%}",
        )
    for arm in (arm for arm, size in enumerate(data.dims) if size == 2):
        yield Cause(
            f"drift of the phase between H and V on arm {arm + 1}",
            (1.0,),
            partial(_turning, arm, time / 2),
            lambda phase: f"{np.degrees(phase[0]):+.1f} degrees {order}",
        )


def _turning(arm: int, time: Real, data: DataSet, phase: Real) -> DataSet:
    turn = np.exp(1j * phase[0] * time[:, None, None, None] * np.array([[0, 1], [-1, 0]]))
    effects = tuple(e * turn if n == arm else e for n, e in enumerate(data.effects))
    return replace(data, effects=effects)


def _accidentals(data: DataSet) -> Iterator[Cause]:
    time = data.live_time_s[:, None]
    pattern = np.broadcast_to(time, data.counts.shape)
    if data.singles is not None and len(data.singles) > 1:
        by_chance = time
        for singles in data.singles:
            by_chance = np.einsum("sa,sb->sab", by_chance, singles / time).reshape(len(time), -1)
        pattern = by_chance if by_chance.any() else pattern
    pattern = pattern * (data.counts.sum() / pattern.sum())
    yield Cause(
        "accidentals",
        (0.2,),
        lambda model, share: replace(model, background=model.background + share[0] * pattern),
        lambda share: f"{share[0]:.1%} of the counts, beyond any allowed for",
        never_negative=True,
    )
