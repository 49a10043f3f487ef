"""What to measure, as projections and rotations. Positions come later, from the solver."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from math import isfinite
from numbers import Real as Number

import numpy as np
from numpy.typing import ArrayLike

from labtomo.bench.spec import ArmSpec, BeamSpec
from labtomo.errors import InputError
from labtomo.physics.arrays import Complex
from labtomo.physics.solver import bloch_rotation
from labtomo.physics.states import BASES, ket

#: A name such as H, Z, T1 or U3; a ket as its amplitudes of H and V; a polarizer's angle in
#: degrees; or the angles of elements by name.
GoalLike = str | ArrayLike | Mapping[str, float]
#: One goal for each beam, as text: a name, `0.6,0.8j`, `22.5deg`, `qwp=45 hwp=0`, or nothing.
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

#: H, and three kets that make a regular tetrahedron with it on the Bloch sphere.
TETRAHEDRON = {"T1": np.array([1, 0j])} | {
    f"T{n + 2}": np.array([1, 2**0.5 * np.exp(2j * np.pi * n / 3)]) / 3**0.5 for n in range(3)
}

GOALS = (*PROJECTIONS, *BASES, *TETRAHEDRON, *ROTATIONS)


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
    if name.endswith("deg"):
        angle = np.radians(_angle(name.removesuffix("deg")))
        return Goal(np.array([np.cos(angle), np.sin(angle)], dtype=complex))
    if name not in GOALS:
        return Goal(_amplitudes(name))
    if name in TETRAHEDRON:
        return Goal(TETRAHEDRON[name])
    if name not in ROTATIONS:
        return Goal(ket(BASES.get(name, name)[0]))
    polar, azimuth, turn = ROTATIONS[name]
    plates = [(azimuth / 2 + 90, 90.0), (45 + (azimuth - polar) / 2, turn), (azimuth / 2, 90.0)]
    return Goal(bloch_rotation(*np.radians([polar, azimuth, turn])), plates)


def element_angles(name: str) -> dict[str, float]:
    """The angles of a goal such as `qwp=45 hwp=0`; none for any other goal."""
    pairs = (part.partition("=") for part in name.split() if "=" in name)
    return {element: _angle(angle) for element, _, angle in pairs}


def complete_settings(beams: Sequence[BeamSpec]) -> list[Setting]:
    """Every combination of three bases where both ports are seen, and six projections if not."""
    choices = [
        list(BASES) if isinstance(beam, ArmSpec) and len(beam.detectors) == 2 else PROJECTIONS
        for beam in beams
    ]
    return list(product(*choices))


def label(setting: Sequence[str]) -> str:
    """Such as `HV`, `U3 Z`, `0 22.5` or `(0.6,0.8j) -`, where a dash is a beam without a goal."""
    return ("" if all(len(name) == 1 for name in setting) else " ").join(map(_short, setting))


def _short(name: str) -> str:
    if angles := element_angles(name):
        return "/".join(f"{angle:g}" for angle in angles.values())
    if name.endswith("deg"):
        return f"{float(name.removesuffix('deg')):g}"
    if "," not in name:
        return name or "-"
    h, v = amplitudes = _amplitudes(name)
    if amplitudes.imag.any():
        return f"({_text(amplitudes, 3)})"
    return f"{np.degrees(np.arctan2(v.real, h.real)).round(2) % 180:g}"


def _angle(given: object) -> float:
    with suppress(ValueError):
        if isinstance(given, str | Number) and isfinite(angle := float(given)):
            return round(angle, 6) + 0.0
    raise InputError(f"An angle is a finite number of degrees, not {given!r}.")


def _as_text(given: GoalLike | None) -> str:
    if given is None or (isinstance(given, str) and given in ("", *GOALS)):
        return given or ""
    if isinstance(given, str) and given.endswith("deg"):
        return f"{_angle(given.removesuffix('deg'))}deg"
    if isinstance(given, Number):
        return f"{_angle(given)}deg"
    angles = element_angles(given) if isinstance(given, str) else given
    if isinstance(angles, Mapping) and angles:
        return " ".join(f"{element}={_angle(angle)}" for element, angle in angles.items())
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
        f"A goal is one of {', '.join(GOALS)}, or a ket as its two amplitudes, or a polarizer's "
        f"angle, or the elements' angles by name, not {given!r}."
    )


def _text(amplitudes: Complex, decimals: int) -> str:
    # Adding zero turns -0 into 0.
    rounded = (complex(amplitude) + 0j for amplitude in amplitudes.round(decimals))
    return ",".join(str(a).strip("()").removesuffix("+0j") if a else "0" for a in rounded)
