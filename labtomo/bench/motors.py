"""Elements set by name, and the optics of the motors that stand ahead of an arm."""

from collections.abc import Mapping
from math import isfinite
from numbers import Real as Number

import numpy as np
from numpy.typing import ArrayLike

from labtomo.bench.elements import KINDS_BY_NAME, ElementSpec, MotorSpec
from labtomo.bench.optics import (
    Limits,
    Positions,
    analyser,
    axes,
    drive_axis,
    element_positions,
    positions_for,
    retardance_deg,
)
from labtomo.bench.spec import BeamSpec, BenchSpec, Motors
from labtomo.errors import InputError, suggestion
from labtomo.physics.arrays import Complex, Real
from labtomo.physics.optics import in_series, retarder

_QUANTITIES = ("angle_deg", "retardance_deg", "position_mm")
_PURE = 1 - 1e-6


def parse_values(given: str | Mapping[str, float]) -> dict[str, float]:
    """Values by name, from text such as `pump=22.5,delay=12.1`."""
    if isinstance(given, Mapping):
        return dict(given)
    try:
        pairs = [part.split("=") for part in given.split(",")]
        values = {name.strip(): float(number) for name, number in pairs}
    except (ValueError, AttributeError):
        raise InputError(
            f"Cannot read {given!r}. Write NAME=VALUE with a decimal point, and commas between "
            "several: pump=22.5,delay=12.1."
        ) from None
    if len(values) < len(pairs):
        raise InputError(f"{given!r} sets one element twice. Give each one value.")
    return values


def names_an_element(bench: BenchSpec, name: str) -> bool:
    """Whether a scanned quantity is the bench's to set, and not one of the user's own."""
    return "." in name or any(motor.name == name for motor in bench.motors)


def named_positions(
    bench: BenchSpec, limits: Mapping[str, Limits], values: Mapping[str, float]
) -> Positions:
    """Device positions for values by element (`pump`), quantity (`pump.angle_deg`) or axis."""
    elements, positions = dict(bench.elements()), Positions()
    for key, value in values.items():
        if isinstance(value, bool) or not isinstance(value, Number) or not isfinite(value):
            raise InputError(f"{key} must be set to a finite number, not {value!r}.")
        if key in limits:
            positions[key] = float(value)
            continue
        name, quantity = _element_and_quantity(elements, str(key))
        if quantity != "position_mm":
            positions |= element_positions(name, elements[name], limits, **{quantity: float(value)})
        elif elements[name].actuator:
            positions[f"{name}.actuator"] = float(value)
        else:
            raise InputError(f"{name} has no actuator, so it has no position in millimetres.")
    return positions


def scanned_values(bench: BenchSpec, key: str, positions: Mapping[str, Real]) -> dict[str, Real]:
    """From the axes' readings, (S,), the `position_mm` or `retardance_deg` that `key` names.

    A stage's position comes with its `repeatability_mm`.
    """
    elements = dict(bench.elements())
    name, quantity = _element_and_quantity(elements, key)
    element = elements[name]
    axis = f"{name}.actuator" if quantity == "position_mm" else drive_axis(name, element) or ""
    if quantity == "angle_deg" or axis not in positions:
        raise InputError(f"{key} is no position or retardance that this run has set.")
    if quantity == "retardance_deg":
        return {f"{name}.{quantity}": retardance_deg(name, element, positions[axis])}
    repeatability = element.repeatability_mm if isinstance(element, MotorSpec) else 0.0
    return {
        f"{name}.{quantity}": positions[axis],
        f"{name}.repeatability_mm": np.full_like(positions[axis], repeatability),
    }


def preparing_positions(bench: BenchSpec, limits: Mapping[str, Limits], rho: Complex) -> Positions:
    """The positions that turn H light into a pure product state, of shape (d, d).

    One qubit is made by the preparation, if there is one. Otherwise each arm that has retarders
    ahead of it makes one qubit.
    """
    beams: list[BeamSpec] = [bench.retarders_ahead_of(arm.name) for arm in bench.arms]
    beams = [bench.preparation] if bench.preparation and len(rho) == 2 else beams
    beams = [beam for beam in beams if beam.elements]
    if len(rho) != 2 ** len(beams):
        raise InputError(
            f"The state to prepare has dimension {len(rho)}, but this bench prepares "
            f"{len(beams) or int(bool(bench.preparation))} qubit(s). Each takes plates in "
            "[preparation], or [[motors]] that name an arm."
        )
    positions: Positions = {}
    for number, beam in enumerate(beams):
        rest = len(rho) // 2 ** (number + 1)
        own = np.einsum("aibajb->ij", rho.reshape(2**number, 2, rest, 2**number, 2, rest))
        weights, kets = np.linalg.eigh(own)
        if weights[-1] < _PURE:
            raise InputError(
                "Plates make only pure states without entanglement from H light. For any other "
                "state, keep the source's own positions as a preset."
            )
        positions |= positions_for(beam, kets[:, -1], limits=limits, label="that state")[0]
    return positions


def turned_to(
    beam: BeamSpec, angles_deg: Mapping[str, float], limits: Mapping[str, Limits]
) -> Positions:
    """The positions of a beam whose elements are at these angles from horizontal.

    An element goes by its name, or by `qwp`, `hwp` or `polarizer` if it alone turns of that kind.
    """
    turning = [e for e in beam.elements if e.rotator and e.hold_deg is None]
    wanted = {e.name: e.hold_deg for e in beam.elements if e.hold_deg is not None}
    for name, angle in angles_deg.items():
        meant = [e for e in turning if e.name == name]
        meant = meant or [e for e in turning if e.kind == KINDS_BY_NAME.get(name)]
        if len(meant) != 1:
            raise InputError(
                f"A setting gives the angle of {name}, but the elements that turn in {beam.name} "
                f"are {', '.join(e.name for e in turning) or 'none'}. Name those, or give kets."
            )
        wanted[meant[0].name] = angle
    positions: Positions = {}
    for element in beam.elements:
        positions |= element_positions(
            beam.name_of(element), element, limits, wanted.get(element.name)
        )
    if unset := [axis.name for axis in axes(beam) if axis.name not in positions]:
        raise InputError(
            f"A setting by angles leaves {unset[0]} unset. Give an angle for every element, or "
            "give kets or polarizer angles."
        )
    return positions


def jones_matrices(plates: Motors, positions: Mapping[str, ArrayLike], count: int) -> Complex:
    """What retarders ahead of an arm do at `count` positions of each axis, shape (count, 2, 2)."""
    # An analyser that is no arm lists its retarders against the light.
    elements = reversed(analyser(plates, positions, count).retarders)
    total = in_series(retarder(element.angle, element.retardance) for element in elements)
    return np.broadcast_to(total, (count, 2, 2))


def _element_and_quantity(elements: Mapping[str, ElementSpec], key: str) -> tuple[str, str]:
    if element := elements.get(key):
        if element.is_linear_stage:
            return key, "position_mm"
        if element.rotator and (element.actuator or element.controller):
            raise InputError(f"Say which is meant: {key}.angle_deg or {key}.retardance_deg.")
        return key, "angle_deg" if element.rotator else "retardance_deg"
    name, _, quantity = key.rpartition(".")
    if name in elements and quantity in _QUANTITIES:
        return name, quantity
    if name in elements:
        hint = suggestion(quantity, _QUANTITIES)
        raise InputError(f"Name a quantity of {name}, as in {name}.angle_deg. {hint}")
    name = name if quantity in _QUANTITIES else key
    alike = [full for full, element in elements.items() if element.name == name]
    hint = f"Did you mean {' or '.join(alike)}?" if alike else suggestion(name, elements)
    raise InputError(f"The bench has no element {name!r}. {hint}")
