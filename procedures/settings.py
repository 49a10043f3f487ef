"""What to measure, as projections and rotations. Positions come later, from the solver."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from labtomo.bench.spec import ArmSpec, BeamSpec
from labtomo.physics.arrays import Complex
from labtomo.physics.solver import bloch_rotation
from labtomo.physics.states import BASES, ket

#: One goal for each beam, by name: a projection (H), a basis (Z) or a rotation (U1 to U10).
Setting = tuple[str, ...]

PROJECTIONS = "HVDARL"

#: The sixteen projections of James et al., Phys. Rev. A 64, 052312 (2001), in their order.
JAMES: list[Setting] = list(zip("HHVVRRDDDDRHVVHR", "HVVHHVVHRDDDDLLL", strict=True))

#: Polar angle and azimuth of the axis, and the turn, in degrees: Table V of Stephens et al.
ROTATIONS = {
    "U1": (0, 0, 0), "U2": (0, 0, 90), "U3": (0, 0, 180), "U4": (90, 0, 180), "U5": (90, 0, 90),
    "U6": (90, 90, 90), "U7": (90, 90, 180), "U8": (90, 45, 180), "U9": (45, 0, 180),
    "U10": (45, 90, 180),
}  # fmt: skip

GOALS = (*PROJECTIONS, *BASES, *ROTATIONS)


@dataclass(frozen=True)
class Goal:
    """A ket or a unitary, and the textbook angle and retardance of each element, if any."""

    operator: Complex
    hint_deg: Sequence[tuple[float, float]] | None = None


def goal(name: str) -> Goal:
    if name not in ROTATIONS:
        return Goal(ket(BASES.get(name, name)[0]))
    polar, azimuth, turn = ROTATIONS[name]
    plates = [(azimuth / 2 + 90, 90.0), (45 + (azimuth - polar) / 2, turn), (azimuth / 2, 90.0)]
    return Goal(bloch_rotation(*np.radians([polar, azimuth, turn])), plates)


def complete_settings(beams: Sequence[BeamSpec]) -> list[Setting]:
    """Every combination of three bases where both ports are seen, and six projections if not."""
    choices = [
        list(BASES) if isinstance(beam, ArmSpec) and len(beam.detectors) == 2 else PROJECTIONS
        for beam in beams
    ]
    return list(product(*choices))


def label(setting: Setting) -> str:
    return ("" if all(len(name) == 1 for name in setting) else " ").join(setting)
