"""What is known of the apparatus at every setting, with its tolerances."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import degrees
from typing import Self

import numpy as np

from labtomo.model.optics import port_operators, rotation, seen_through
from labtomo.physics.arrays import Complex, Integer, Real
from labtomo.physics.states import PAULI


@dataclass(frozen=True, eq=False)
class Retarder:
    """One element. `angle` and `retardance` are in radians, shape (settings,).

    Each standard deviation describes one systematic offset, the same at every setting.
    `movable` is False for an element that no motor or voltage changes. One that `is_polarizer`
    is the half-wave plate that stands for a polarizer: see `polarizer`.
    """

    name: str
    angle: Real
    retardance: Real
    angle_sd: float = 0.0
    retardance_sd: float = 0.0
    movable: bool = True
    is_polarizer: bool = False

    @classmethod
    def polarizer(cls, name: str, angle: Real, angle_sd: float = 0.0, movable: bool = True) -> Self:
        """An arm's last element, which passes light at `angle` and takes the splitter's place.

        It measures exactly what an ideal half-wave plate at half that angle sends to the splitter.
        """
        return cls(name, angle / 2, np.full(len(angle), np.pi), angle_sd / 2, 0.0, movable, True)

    @property
    def degrees_per_radian(self) -> float:
        """How many degrees the real element turns for each radian of `angle`."""
        return degrees(2 if self.is_polarizer else 1)


@dataclass(frozen=True, eq=False)
class Analyser:
    """Retarders in the order in which light meets them, a splitter and one or two detectors.

    `splitter[k]` is the fraction of H and of V light that reaches detector k, shape (ports, 2).
    `efficiency` and `efficiency_sd` have shape (ports,). `is_assumed` marks the ideal plates of a
    file that no bench describes.

    A state preparation is an analyser too: its elements in reverse order before one ideal H
    port give the transpose of the prepared state, which is what a Choi matrix is traced with.
    """

    name: str
    retarders: tuple[Retarder, ...]
    splitter: Real
    splitter_sd: float
    efficiency: Real
    efficiency_sd: Real
    is_assumed: bool = False

    def effects(self, settings: int) -> Complex:
        """The measurement operators at the stated values, shape (settings, ports, 2, 2)."""
        rotations = rotation(((r.angle, r.retardance) for r in self.retarders), (settings,))
        ports = port_operators(self.splitter, self.efficiency)
        return np.tensordot(seen_through(ports, rotations), PAULI, 1)

    def select(self, settings: Integer) -> "Analyser":
        """The same optics at the given settings only."""
        retarders = tuple(
            replace(r, angle=r.angle[settings], retardance=r.retardance[settings])
            for r in self.retarders
        )
        return replace(self, retarders=retarders)


@dataclass(frozen=True, eq=False)
class Attenuation:
    """A quantity of `value` >= 0, known to `sd`, that leaves exp(-value * slope) of the signal.

    `slope` has the shape of the counts, (S, K). `singles_slope` is the same for the singles of
    every arm's ports in turn, shape (S, detectors). `part` names the quantity for people.
    """

    name: str
    part: str
    value: float
    sd: float
    slope: Real
    singles_slope: Real

    def mapped(self, change: Callable[[Real], Real]) -> "Attenuation":
        """The same quantity at other settings."""
        return replace(self, slope=change(self.slope), singles_slope=change(self.singles_slope))
