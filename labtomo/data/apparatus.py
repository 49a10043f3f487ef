"""An arm's optics at every setting, with the uncertainty of each figure."""

from dataclasses import dataclass, replace

import numpy as np

from labtomo.physics.arrays import Complex, Integer, Real
from labtomo.physics.optics import in_series, port_effects, retarder


@dataclass(frozen=True, eq=False)
class Retarder:
    """One element. `angle` and `retardance` are in radians, shape (settings,).

    Each standard deviation describes one systematic offset, the same at every setting.
    `movable` is False for an element that no motor or voltage changes.
    """

    name: str
    angle: Real
    retardance: Real
    angle_sd: float = 0.0
    retardance_sd: float = 0.0
    movable: bool = True


@dataclass(frozen=True, eq=False)
class Analyser:
    """Retarders in the order in which light meets them, a splitter and one or two detectors.

    `splitter[k]` is the share of H and of V light that reaches detector k, shape (ports, 2).
    `efficiency` and `efficiency_sd` have shape (ports,).

    A state preparation is an analyser too: its elements in reverse order before one ideal H
    port give the transpose of the prepared state, which is what a Choi matrix is traced with.
    """

    name: str
    retarders: tuple[Retarder, ...]
    splitter: Real
    splitter_sd: float
    efficiency: Real
    efficiency_sd: Real

    def effects(self, settings: int) -> Complex:
        """The measurement operators at the stated values, shape (settings, ports, 2, 2)."""
        unitary = in_series(retarder(r.angle, r.retardance) for r in self.retarders)
        return port_effects(
            np.broadcast_to(unitary, (settings, 2, 2)), self.efficiency[:, None] * self.splitter
        )

    def select(self, settings: Integer) -> "Analyser":
        """The same optics at the given settings only."""
        retarders = tuple(
            replace(r, angle=r.angle[settings], retardance=r.retardance[settings])
            for r in self.retarders
        )
        return replace(self, retarders=retarders)
