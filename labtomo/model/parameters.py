"""The one table of nuisance parameters: what each does to the counts, its unit and its prior.

A tolerance is always the standard deviation of a normal distribution about the stated value, which
is truncated where the quantity has a physical bound.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import degrees, inf
from typing import Literal

import numpy as np

from labtomo.data.apparatus import Analyser
from labtomo.data.dataset import DataSet
from labtomo.model.stand_in import StandIn
from labtomo.physics.arrays import Real

#: What a parameter's shift from its stated value is added to:
#:
#: - angle, retardance: that of the arm's retarder number `index`;
#: - fraction, tilt, unsharpness: entry `index` of that argument of `port_operators`, at `ports`;
#: - efficiency: that of the `ports`;
#: - phase: the phase between H and V ahead of the arm, times a `pattern` of shape (S,);
#: - gain: the logarithm of the signal, times a `pattern` that broadcasts to (S, K);
#: - background: the background, times such a `pattern`.
Action = Literal[
    "angle", "retardance", "fraction", "efficiency", "tilt", "unsharpness", "phase", "gain",
    "background",
]  # fmt: skip


@dataclass(frozen=True, eq=False)
class Parameter:
    """One nuisance parameter.

    Attributes:
        name: As in a result, such as `A.hwp.angle_error_deg`. Its value there is times `unit`.
        part: What it belongs to, for people, such as "the zero of A.hwp".
        stated: The centre of its prior, whose width is `sd` and whose range is `bounds`.
        singles_pattern: A gain's pattern in the singles of the arms' ports, if it acts there.
        is_free: True if the counts alone are to fix it, so that its prior is only a wide guard.
    """

    name: str
    action: Action
    sd: float
    stated: float = 0.0
    bounds: tuple[float, float] = (-inf, inf)
    unit: float = 1.0
    part: str = ""
    arm: int = 0
    index: int = 0
    ports: tuple[int, ...] = ()
    pattern: Real | None = None
    singles_pattern: Real | None = None
    is_free: bool = False


def apparatus_parameters(data: DataSet) -> list[Parameter]:
    """Every stated quantity of the apparatus, whether or not it has a tolerance."""
    optics = [p for arm, own in enumerate(data.analysers or ()) for p in _of_arm(arm, own)]
    return optics + [
        Parameter(
            a.name,
            "gain",
            a.sd,
            a.value,
            (0.0, inf),
            part=a.part,
            pattern=-a.slope,
            singles_pattern=-a.singles_slope,
        )
        for a in data.attenuations
    ]


def tolerances(data: DataSet) -> tuple[Parameter, ...]:
    """The quantities that are stated with a tolerance."""
    stated = (parameter for parameter in apparatus_parameters(data) if parameter.sd)
    return (*stated, *_dark_readings(data))


def limits(parameters: Sequence[Parameter]) -> tuple[Real, Real]:
    """The lowest and the highest shift of each parameter from its stated value."""
    shifts = np.reshape([np.subtract(p.bounds, p.stated) for p in parameters], (-1, 2))
    return shifts[:, 0], shifts[:, 1]


def draw_shifts(parameters: Sequence[Parameter], draws: int, rng: np.random.Generator) -> Real:
    """Shifts from the stated values, drawn from the priors, shape (draws, parameters)."""
    from scipy.special import ndtr, ndtri

    sd = np.array([parameter.sd for parameter in parameters])
    low, high = (ndtr(limit / sd) for limit in limits(parameters))
    return np.asarray(sd * ndtri(low + (high - low) * rng.random((draws, len(sd)))))


def _dark_readings(data: DataSet) -> Iterator[Parameter]:
    """Each outcome's, in its own standard errors."""
    if not isinstance(data, StandIn):
        return
    for outcome in np.flatnonzero(data.dark_error.any(axis=0)):
        pattern = data.scale * data.dark_error * (np.arange(data.counts.shape[1]) == outcome)
        name = f"outcome{outcome}.dark_reading"
        yield Parameter(name, "background", 1.0, part="the dark readings", pattern=pattern)


def _of_arm(arm: int, analyser: Analyser) -> Iterator[Parameter]:
    for index, element in enumerate(analyser.retarders):
        name = f"{analyser.name}.{element.name.removeprefix(analyser.name + '.')}"
        errors: dict[Action, tuple[str, float, float]] = {
            "angle": ("zero", element.angle_sd, element.degrees_per_radian)
        }
        if not element.is_polarizer:
            errors["retardance"] = ("retardance", element.retardance_sd, degrees(1))
        for action, (word, sd, unit) in errors.items():
            yield Parameter(
                f"{name}.{action}_error_deg", action, sd, unit=unit,
                part=f"the {word} of {name}", arm=arm, index=index,
            )  # fmt: skip
    for port, fractions in enumerate(analyser.splitter):
        name = f"{analyser.name}.port{port}"
        for index, fraction in enumerate(fractions):
            yield Parameter(
                f"{name}.share_{'hv'[index]}", "fraction", analyser.splitter_sd, fraction,
                (-inf, 1.0) if fraction > 0.5 else (0.0, inf),
                part=f"the splitter of arm {analyser.name}", arm=arm, index=index, ports=(port,),
            )  # fmt: skip
        # A lone detector's efficiency cannot be told from the flux.
        sd = analyser.efficiency_sd[port] if len(analyser.splitter) > 1 else 0.0
        yield Parameter(
            f"{name}.efficiency", "efficiency", sd, analyser.efficiency[port], (0.0, inf),
            part=f"the port efficiencies of arm {analyser.name}", arm=arm, ports=(port,),
        )  # fmt: skip
