"""Faults of an apparatus, each as further nuisance parameters that are left free."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from math import inf

import numpy as np

from labtomo.data.dataset import DataSet
from labtomo.inference.drift import progress
from labtomo.model.corrections import chance_coincidences
from labtomo.model.counts import CountModel
from labtomo.model.parameters import Action, Parameter, apparatus_parameters
from labtomo.physics.arrays import Real

# The largest error that is plausible, in radians, and its name.
_PLATE_ERRORS = {"angle": (0.1, "zero"), "retardance": (0.3, "retardance")}


@dataclass(frozen=True, eq=False)
class Cause:
    """A fault: `parameters` with priors as wide as is plausible, and words for their size."""

    name: str
    parameters: tuple[Parameter, ...]
    describe: Callable[[Real], str]
    last_resort: bool = False


def usual_causes(model: CountModel) -> list[Cause]:
    """Every fault that this model holds enough information to describe."""
    data = model.data
    plates = list(_plates(data))
    return [*_ports(data), *plates, *_together(plates), *_drifts(model), *_accidentals(data)]


def _free(action: Action, scale: float, pattern: Real, arm: int = 0) -> Parameter:
    bounds = (0.0 if action == "background" else -inf, inf)
    return Parameter("", action, scale, bounds=bounds, arm=arm, pattern=pattern, is_free=True)


def _ports(data: DataSet) -> Iterator[Cause]:
    ports = [(arm, port) for arm, count in enumerate(data.ports) for port in range(1, count)]
    outcomes = np.unravel_index(np.arange(data.counts.shape[1]), data.ports)
    if ports:
        yield Cause(
            "port imbalance",
            tuple(_free("gain", 0.5, 1.0 * (outcomes[arm] == port)) for arm, port in ports),
            lambda logs: (
                "efficiency against port 0, over the stated ratio: "
                + ", ".join(
                    f"{np.exp(value):.3f} for port {port} of arm {arm + 1}"
                    for (arm, port), value in zip(ports, logs, strict=True)
                )
            ),
        )


def _plates(data: DataSet) -> Iterator[Cause]:
    for error in apparatus_parameters(data):
        if data.analysers and error.action in _PLATE_ERRORS:
            scale, word = _PLATE_ERRORS[error.action]
            element = data.analysers[error.arm].retarders[error.index]
            yield Cause(
                f"the {word} of {element.name} on arm {error.arm + 1}",
                (replace(error, sd=scale, is_free=True),),
                lambda offset: f"{np.degrees(offset[0]):+.2f} degrees from its stated value",
            )


def _together(plates: list[Cause]) -> Iterator[Cause]:
    if plates:
        yield Cause(
            "errors of several plates at once",
            tuple(cause.parameters[0] for cause in plates),
            lambda _: "their sizes need a calibration",
            last_resort=True,
        )


def _drifts(model: CountModel) -> Iterator[Cause]:
    data = model.data
    time = progress(data)
    order = "over the run" if data.times_s is not None else "from the first row to the last"
    if np.bincount(model.groups).max() > 1:
        yield Cause(
            "brightness drift",
            tuple(_free("gain", 0.5, trend[:, None]) for trend in (time / 2, time**2 - 1 / 3)),
            lambda logs: f"{np.expm1(logs[0]):+.1%} {order}, with a bow of {-logs[1]:+.1%}",
        )
    for arm in range(len(data.dims) if set(data.dims) == {2} else 0):
        yield Cause(
            f"drift of the phase between H and V on arm {arm + 1}",
            (_free("phase", 1.0, time / 2, arm),),
            lambda phase: f"{np.degrees(phase[0]):+.1f} degrees {order}",
        )


def _accidentals(data: DataSet) -> Iterator[Cause]:
    pattern = np.broadcast_to(data.live_time_s[:, None], data.counts.shape)
    if data.singles is not None and len(data.singles) > 1:
        by_chance = chance_coincidences(data.singles, data.live_time_s, 1.0)
        pattern = by_chance if by_chance.any() else pattern
    yield Cause(
        "accidentals",
        (_free("background", 0.2, pattern * (data.counts.sum() / pattern.sum())),),
        lambda fraction: f"{fraction[0]:.1%} of the counts, beyond any allowed for",
    )
