"""What a bench file says of a plate, cell, polarizer or stage. Units are named in the keys."""

from itertools import pairwise
from typing import Literal, Self

from pydantic import Field, model_validator

from labtomo.bench.tables import (
    DeviceSpec,
    Limits,
    Name,
    Table,
    Tolerance,
)
from labtomo.model.ordinary import RETARDANCE_TOLERANCE_DEG, ZERO_TOLERANCE_DEG

_KEYS_OF_KIND = {
    "quarter-wave": {"retardance_deg"},
    "half-wave": {"retardance_deg"},
    "liquid-crystal": {"controller", "curve", "max_voltage_v"},
    "compensator": {"actuator", "zero_mm", "mm_per_wave", "limits_mm"},
    "polarizer": set(),
    "tilt": {"actuator", "limits_mm"},
    "delay": {"actuator", "limits_mm"},
}
#: The kinds of element by their short names in tables.
KINDS_BY_NAME = {"qwp": "quarter-wave", "hwp": "half-wave", "polarizer": "polarizer"}
#: The kinds of element whose effect on the polarization is known, and unitary.
RETARDER_KINDS = ("quarter-wave", "half-wave", "liquid-crystal", "compensator")


class CurveSpec(Table):
    """A liquid-crystal cell's retardance, falling as the voltage rises."""

    voltage_v: list[float] = Field(min_length=2)
    retardance_deg: list[float] = Field(min_length=2)

    @model_validator(mode="after")
    def _invertible(self) -> Self:
        if len(self.voltage_v) != len(self.retardance_deg):
            raise ValueError("voltage_v and retardance_deg must have the same length")
        if any(low >= high for low, high in pairwise(self.voltage_v)):
            raise ValueError("voltage_v must rise from each entry to the next")
        if any(high <= low for high, low in pairwise(self.retardance_deg)):
            raise ValueError("retardance_deg must fall from each entry to the next")
        return self


class ElementSpec(Table):
    """A retarder or a polarizer. Tolerances are standard deviations.

    Its fast or passing axis is at `sense * (reading - zero_deg)` from horizontal, or without a
    rotator at `angle_deg`. With `hold_deg` its rotator keeps it at that angle.
    """

    name: Name
    kind: Literal[
        "quarter-wave", "half-wave", "liquid-crystal", "compensator", "polarizer", "tilt", "delay"
    ]

    rotator: DeviceSpec | None = None
    zero_deg: float = 0.0
    zero_tolerance_deg: Tolerance = ZERO_TOLERANCE_DEG
    sense: Literal[1, -1] = 1
    limits_deg: Limits | None = None
    angle_deg: float | None = None
    hold_deg: float | None = None

    retardance_deg: float | None = None
    retardance_tolerance_deg: Tolerance = RETARDANCE_TOLERANCE_DEG

    controller: DeviceSpec | None = None
    curve: CurveSpec | None = None
    max_voltage_v: float | None = Field(default=None, gt=0)

    actuator: DeviceSpec | None = None
    zero_mm: float | None = None
    mm_per_wave: float | None = None
    limits_mm: Limits | None = None

    @model_validator(mode="after")
    def _keys_fit_kind(self) -> Self:
        for key in sorted(set().union(*_KEYS_OF_KIND.values()) - _KEYS_OF_KIND[self.kind]):
            if getattr(self, key) is not None:
                raise ValueError(f"{key} does not apply to a {self.kind} element")
        required = {
            "liquid-crystal": ("controller", "max_voltage_v"),
            "compensator": ("actuator", "limits_mm"),
            "delay": ("actuator", "limits_mm"),
            "tilt": ("actuator", "limits_mm") if self.actuator else ("rotator", "limits_deg"),
        }
        for key in required.get(self.kind, ()):
            if getattr(self, key) is None:
                raise ValueError(f"a {self.kind} element needs the key {key}")
        if self.is_linear_stage:
            if self.rotator or self.angle_deg is not None:
                raise ValueError(f"a {self.kind} element on an actuator has no rotator or angle")
        elif (self.rotator is None) == (self.angle_deg is None):
            raise ValueError("give either a rotator, or angle_deg for an element that never turns")
        if self.hold_deg is not None and self.rotator is None:
            raise ValueError("hold_deg needs a rotator")
        for key in ("limits_deg", "limits_mm"):
            if (limits := getattr(self, key)) and limits[0] >= limits[1]:
                raise ValueError(f"{key} must be [lowest, highest]")
        if self.mm_per_wave == 0:
            raise ValueError("mm_per_wave must not be zero")
        return self

    @property
    def is_linear_stage(self) -> bool:
        return self.kind in ("delay", "tilt") and self.actuator is not None


class MotorSpec(ElementSpec):
    """A moving element that is no part of an analyser, so that the state includes what it does.

    `arm` names the arm that it stands ahead of, unless it is in the source. `repeatability_mm` is
    the standard deviation by which an actuator misses what it reads, anew at each move.
    """

    arm: Name | None = None
    repeatability_mm: Tolerance = 0.001

    @model_validator(mode="after")
    def _moves(self) -> Self:
        if not (self.rotator or self.actuator or self.controller):
            raise ValueError("a motor needs a rotator. Leave out an element that never moves")
        if self.hold_deg is not None:
            raise ValueError("hold_deg is for an arm's elements. Give a motor's angle in a preset")
        return self
