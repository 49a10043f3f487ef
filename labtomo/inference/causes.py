"""Faults of an apparatus, each as further nuisance parameters that are left free."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from math import inf
from typing import Any

import numpy as np
from scipy.special import pdtr, pdtri

from labtomo.data.dataset import DataSet
from labtomo.inference.drift import progress, within_repeats
from labtomo.model.accidentals import chance_coincidences
from labtomo.model.counts import CountModel
from labtomo.model.noise import COLLECTION, STEERING, arm_settings
from labtomo.model.parameters import Action, Parameter, apparatus_parameters
from labtomo.model.stand_in import StandIn
from labtomo.physics.arrays import TINY, Real

_CALIBRATE = "`labtomo calibrate` measures it."
_STATE_IT = "No calibration scans a plate that never moves, so correct it in the bench file."
_MOST_EFFICIENCIES = 60
# The largest error that is plausible, in radians, and its name.
_PLATE_ERRORS = {"angle": (0.1, "zero"), "retardance": (0.3, "retardance")}


@dataclass(frozen=True, eq=False)
class Cause:
    """A fault: `parameters` with priors as wide as is plausible, and words for their size.

    Attributes:
        remedy: What mends it at its root.
        is_evident: Whether the counts show it without any fit.
        is_refuted: Whether the singles contradict a fault of these sizes.
        is_noise: Whether a component of the excess noise allows for it, and not its parameters.
    """

    name: str
    parameters: tuple[Parameter, ...]
    describe: Callable[[Real], str]
    remedy: str = ""
    last_resort: bool = False
    is_evident: bool = False
    is_refuted: Callable[[Real], bool] = lambda _: False
    is_noise: bool = False

    def __post_init__(self) -> None:
        named = tuple(replace(parameter, part=self.name) for parameter in self.parameters)
        object.__setattr__(self, "parameters", named)

    @property
    def is_fitted(self) -> bool:
        """Whether its parameters stay in the model once it is claimed."""
        return bool(self.parameters) and not self.is_noise


def usual_causes(model: CountModel) -> list[Cause]:
    """Every fault that this model holds enough information to describe."""
    data = model.data
    plates = list(_plates(data))
    backgrounds = (
        [_offset(data)] if isinstance(data, StandIn) else [*_accidentals(data), *_window(data)]
    )
    return [
        *_ports(data), *plates, *_together(plates), *_drifts(model), *backgrounds,
        *_dead_time(data), *_collection(data),
    ]  # fmt: skip


def _free(action: Action, scale: float, pattern: Real, **more: Any) -> Parameter:
    return Parameter("", action, scale, pattern=pattern, is_free=True, **more)


def _ports(data: DataSet) -> Iterator[Cause]:
    ports = [(arm, port) for arm, count in enumerate(data.ports) for port in range(1, count)]
    outcomes = np.unravel_index(np.arange(data.counts.shape[1]), data.ports)
    if ports:
        yield Cause(
            "port imbalance",
            tuple(_free("gain", 0.5, 1.0 * (outcomes[arm] == port)) for arm, port in ports),
            lambda logs: ", and ".join(
                f"in arm {arm + 1}, port {port} counts {np.exp(value):.3f} times what was assumed"
                for (arm, port), value in zip(ports, logs, strict=True)
            ),
            _CALIBRATE,
        )


def _plates(data: DataSet) -> Iterator[Cause]:
    for error in apparatus_parameters(data):
        if data.analysers and error.action in _PLATE_ERRORS:
            scale, word = _PLATE_ERRORS[error.action]
            element = data.analysers[error.arm].retarders[error.index]
            yield Cause(
                f"the {word} of {element.name} on arm {error.arm + 1}",
                (replace(error, sd=scale, is_free=True),),
                partial(_offset_text, error.unit),
                _CALIBRATE if element.movable else _STATE_IT,
            )


def _offset_text(unit: float, offset: Real) -> str:
    return f"{unit * offset[0]:+.2f} degrees from its stated value"


def _together(plates: list[Cause]) -> Iterator[Cause]:
    if plates:
        yield Cause(
            "errors of several plates at once",
            tuple(cause.parameters[0] for cause in plates),
            lambda _: "their sizes need a calibration",
            _CALIBRATE,
            last_resort=True,
        )


def _drifts(model: CountModel) -> Iterator[Cause]:
    data = model.data
    time = progress(data)
    order = "over the run" if data.times_s is not None else "from the first row to the last"
    if np.bincount(model.groups).max() > 1:
        trends = np.array([time / 2, time**2 - 1 / 3])[..., None]
        yield Cause(
            "brightness drift",
            tuple(_free("gain", 0.5, trend, singles_pattern=trend) for trend in trends),
            lambda logs: f"{np.expm1(logs[0]):+.1%} {order}, with a bow of {-logs[1]:+.1%}",
            "With --passes 2 or more, a run corrects for it.",
            is_refuted=lambda logs: _singles_lack(data, logs @ trends[..., 0]),
        )
    for arm in range(len(data.dims) if set(data.dims) == {2} else 0):
        yield Cause(
            f"drift of the phase between H and V on arm {arm + 1}",
            (_free("phase", 1.0, time / 2, arm=arm),),
            lambda phase: f"{np.degrees(phase[0]):+.1f} degrees {order}",
        )


def _accidentals(data: DataSet) -> Iterator[Cause]:
    pattern = np.broadcast_to(data.live_time_s[:, None], data.counts.shape)
    if data.singles is not None and len(data.singles) > 1:
        by_chance = chance_coincidences(data.singles, data.live_time_s, 1.0)
        pattern = by_chance if by_chance.any() else pattern
    yield Cause(
        "accidentals",
        (_free("background", 0.2, pattern * (data.counts.sum() / pattern.sum()), bounds=(0, inf)),),
        lambda fraction: f"{fraction[0]:.1%} of the counts, beyond any allowed for",
        "Give the window, as --half-window-ps or in the bench file.",
    )


def _offset(data: StandIn) -> Cause:
    return Cause(
        "an offset of the readings",
        (_free("background", 0.2, data.stray_unit),),
        lambda fraction: f"{fraction[0]:+.1%} of their mean, beyond any dark reading",
        "Take the dark reading again.",
    )


def _window(data: DataSet) -> Iterator[Cause]:
    """No row can have far fewer counts than its background alone would give."""
    has_background = data.background > 0
    counts, background = np.floor(data.counts[has_background]), data.background[has_background]
    if not len(counts) or pdtr(counts, background).min() * len(counts) > 1e-4:
        return
    most = float((pdtri(counts, 0.05) / background).min())
    yield Cause(
        "a window that predicts more accidentals than there are counts",
        (_free("background", 1.0, data.background, bounds=(-1.0, most - 1)),),
        lambda _: f"at most {most:.0%} of the stated background can be real",
        "Check --half-window-ps, which is half the window in picoseconds, the times and the dark "
        "rates.",
        is_evident=True,
    )


def _dead_time(data: DataSet) -> Iterator[Cause]:
    if data.singles and not data.attenuations:
        rates = [arm / data.live_time_s[:, None] * 1e-9 for arm in data.singles]
        ports = np.unravel_index(np.arange(data.counts.shape[1]), data.ports)
        lost = sum(own[:, port] for own, port in zip(rates, ports, strict=True))
        lost = lost - (len(rates) - 1) * data.counts / data.live_time_s[:, None] * 1e-9
        yield Cause(
            "dead time",
            (_free("gain", 100.0, -lost, singles_pattern=-np.hstack(rates), bounds=(0, inf)),),
            lambda time_ns: f"about {time_ns[0]:.0f} ns",
            "Give it as dead_time_ns in the bench file.",
        )


def _collection(data: DataSet) -> Iterator[Cause]:
    ports = np.unravel_index(np.arange(data.counts.shape[1]), data.ports)
    patterns = [
        1.0 * np.outer(views == view, ports[arm] == port)
        for arm, views in enumerate(arm_settings(data))
        for view in range(min(int(views.max()) + 1, _MOST_EFFICIENCIES))
        for port in range(data.ports[arm])
    ]
    if len(patterns) < _MOST_EFFICIENCIES:
        yield Cause(
            COLLECTION,
            tuple(_free("gain", 0.5, pattern) for pattern in patterns),
            lambda logs: f"by {logs.std():.0%} rms",
            STEERING,
            is_noise=True,
        )


def _singles_lack(data: DataSet, trend: Real) -> bool:
    """Whether the singles at repeats of an arm's own setting are steadier than the log `trend`."""
    sides = list(zip(data.singles or (), arm_settings(data), strict=False))
    if data.heralds is not None:
        sides.append((data.heralds[:, None], np.zeros(data.settings, np.int64)))
    if not sides:
        return False
    pairs = []
    for singles, views in sides:
        rates = np.log((singles.sum(axis=1) + 1) / data.exposure.max(axis=1).clip(TINY))
        pairs.append(within_repeats(np.column_stack([rates, trend]), views, np.ones(len(views))))
    seen, predicted = np.vstack(pairs).T
    strength = max(float(predicted @ predicted), TINY)
    slope = seen @ predicted / strength
    return bool(1 - slope > max(0.5, 4 * (seen - slope * predicted).std() / strength**0.5))
