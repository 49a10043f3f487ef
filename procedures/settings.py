"""What to measure, as projections and rotations. Positions come later, from the solver."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from labtomo.bench.spec import ArmSpec, BeamSpec
from labtomo.errors import InputError
from labtomo.physics.arrays import Complex
from labtomo.physics.solver import bloch_rotation
from labtomo.physics.states import BASES, ket

#: A projection (H), a basis (Z), a rotation (U1 to U10), or a ket as its amplitudes of H and V.
GoalLike = str | ArrayLike
#: One goal for each beam, as text: a name, amplitudes such as `0.6,0.8j`, or nothing.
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


def as_setting(goals: Iterable[GoalLike | None], beams: int) -> Setting:
    """Goals as they are stored. A ket gets length 1, and its first amplitude is made real."""
    given = list(goals)
    if len(given) != beams:
        raise InputError(f"Each setting needs {beams} goal(s), one for each beam, not {goals!r}.")
    return tuple(map(_as_text, given))


def goal(name: str) -> Goal:
    if name not in GOALS:
        return Goal(_amplitudes(name))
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


def label(setting: Sequence[str]) -> str:
    """Such as `HV`, `U3 Z` or `(0.6,0.8j) -`, where a dash is a beam without a goal."""
    names = [f"({_text(_amplitudes(g), 3)})" if "," in g else g or "-" for g in setting]
    return ("" if all(len(name) == 1 for name in setting) else " ").join(names)


def _as_text(given: GoalLike | None) -> str:
    if given is None or (isinstance(given, str) and given in ("", *GOALS)):
        return given or ""
    amplitudes = _amplitudes(given)
    leading = amplitudes[np.argmax(abs(amplitudes) > 1e-9 * abs(amplitudes).max())]
    amplitudes = amplitudes / leading
    return _text(amplitudes / np.linalg.norm(amplitudes), 9)


def _amplitudes(given: GoalLike) -> Complex:
    with suppress(TypeError, ValueError):
        found = np.squeeze(np.array(given.split(",") if isinstance(given, str) else given, complex))
        if found.shape == (2,) and np.isfinite(found).all() and found.any():
            return found
    raise InputError(
        f"A goal is one of {', '.join(GOALS)}, or a ket as its two amplitudes, not {given!r}."
    )


def _text(amplitudes: Complex, decimals: int) -> str:
    # Adding zero turns -0 into 0.
    rounded = (complex(amplitude) + 0j for amplitude in amplitudes.round(decimals))
    return ",".join(str(a).strip("()").removesuffix("+0j") if a else "0" for a in rounded)
