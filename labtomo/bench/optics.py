"""Between a bench's devices and its optics: positions to operators, and goals to positions.

A position is a device's own reading. An axis is named `arm.element.device`, such as
`A.hwp.rotator` (degrees), `A.sbc.actuator` (millimetres) or `B.cell.controller` (volts). A
motor's axis has no arm in its name, as in `delay.actuator`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import ceil, floor, inf, radians

import numpy as np
from numpy.typing import ArrayLike

from labtomo.bench.elements import CurveSpec, ElementSpec
from labtomo.bench.spec import ArmSpec, BeamSpec
from labtomo.bench.tables import DeviceSpec
from labtomo.data.apparatus import Analyser, Retarder
from labtomo.errors import InputError
from labtomo.physics.arrays import Complex, Real
from labtomo.physics.solver import Freedom, solve_positions
from labtomo.physics.states import ket

Positions = dict[str, float]
Limits = tuple[float, float]

#: Relative standard deviation of a detector's efficiency where the bench gives none.
EFFICIENCY_TOLERANCE = 0.05

# The solver takes a polarizer for a half-wave plate at half its angle, as `Retarder` does.
_NOMINAL_RETARDANCE_DEG = {"quarter-wave": 90.0, "half-wave": 180.0, "polarizer": 180.0}
_TEXTBOOK_ARMS = (["quarter-wave", "half-wave"], ["quarter-wave", "polarizer"])
_TEXTBOOK_PLATES_DEG = {
    "H": (0, 0), "V": (0, 45), "D": (45, 22.5), "A": (45, 67.5), "R": (45, 0), "L": (45, 45),
}  # fmt: skip
# The analysis uses what was really measured, so a near miss only costs a little precision.
_LARGEST_INFIDELITY = 0.03
_CURVE_SLACK_V = 0.01


@dataclass(frozen=True)
class AxisSpec:
    """One device of an element, with the limits that the bench file sets on it."""

    name: str
    unit: str
    device: DeviceSpec
    limits: Limits
    element: ElementSpec


def axes(beam: BeamSpec) -> list[AxisSpec]:
    """The axes of a beam, in the order of its elements."""
    found = []
    for element in beam.elements:
        for key, unit, device, limits in (
            ("rotator", "deg", element.rotator, element.limits_deg),
            ("actuator", "mm", element.actuator, element.limits_mm),
            ("controller", "v", element.controller, [0.0, element.max_voltage_v or 0.0]),
        ):
            if device is not None:
                low, high = limits or (-inf, inf)
                name = f"{beam.name_of(element)}.{key}"
                found.append(AxisSpec(name, unit, device, (low, high), element))
    return found


def analyser(beam: BeamSpec, positions: Mapping[str, ArrayLike], settings: int) -> Analyser:
    """The optics of an arm or a preparation, from each axis's positions of shape (settings,)."""
    retarders = tuple(_retarder(beam, element, positions, settings) for element in _met(beam))
    if not isinstance(beam, ArmSpec):
        return Analyser(beam.name, retarders, np.array([[1.0, 0.0]]), 0.0, np.ones(1), np.zeros(1))
    splitter = beam.splitter
    fractions = {
        "transmitted": (splitter.transmitted_h, splitter.transmitted_v),
        "reflected": (splitter.reflected_h, splitter.reflected_v),
    }
    tolerances = [
        EFFICIENCY_TOLERANCE * d.efficiency
        if d.efficiency_tolerance is None
        else d.efficiency_tolerance
        for d in beam.ports
    ]
    return Analyser(
        name=beam.name,
        retarders=retarders,
        splitter=np.array([fractions[detector.port] for detector in beam.ports]),
        splitter_sd=splitter.tolerance,
        efficiency=np.array([detector.efficiency for detector in beam.ports]),
        efficiency_sd=np.array(tolerances),
    )


def positions_for(
    beam: BeamSpec,
    goal: Complex,
    *,
    limits: Mapping[str, Limits] | None = None,
    hint_deg: Sequence[tuple[float, float]] | None = None,
    label: str = "one of the settings",
) -> list[Positions]:
    """Equivalent positions of a beam's axes that reach `goal`, the textbook one first.

    A ket is sent to the arm's first detector, or is prepared. A unitary is made by the elements
    up to the last movable one; those behind it belong to the detector. `limits` replaces the
    bench's own, and `hint_deg` suggests an angle and a retardance for each element.
    """
    bounds = {axis.name: axis.limits for axis in axes(beam)} | dict(limits or {})
    elements = _met(beam)
    if goal.ndim == 2:
        while elements and not _movable(elements[-1]):
            elements.pop()
    elif not isinstance(beam, ArmSpec):
        goal = goal.conj()
    elif beam.ports[0].port == "reflected":
        goal = np.array([-goal[1], goal[0]]).conj()
    hint_deg = hint_deg or _textbook(elements, goal)
    freedoms = [_freedom(beam.name_of(e), e, bounds) for e in elements]
    hint = np.radians(hint_deg) if hint_deg and len(hint_deg) == len(elements) else None
    solutions, infidelity = solve_positions(freedoms, goal, hint)
    if infidelity > _LARGEST_INFIDELITY:
        needed = (
            "a quarter-wave plate, a rotating compensator and a quarter-wave plate"
            if goal.ndim == 2
            else "a quarter-wave plate and a half-wave plate or polarizer on rotators, or variable "
            "retarders at 0 and 45 degrees"
        )
        raise InputError(
            f"The elements of arm {beam.name} cannot make {label}: their best setting has a "
            f"fidelity of {1 - infidelity:.2f}. That takes {needed}; check their limits too."
        )
    candidates = [_positions(beam, elements, np.degrees(found), bounds) for found in solutions]
    allowed = [c for c in candidates if not _beyond(c, bounds)]
    if not allowed:
        name = _beyond(candidates[0], bounds)[0]
        raise InputError(
            f"{label} needs {name} at {candidates[0][name]:.3f}, beyond its limits "
            f"{list(bounds[name])}, and no equivalent position is inside them. Widen the limits."
        )
    return allowed


def element_positions(
    name: str,
    element: ElementSpec,
    limits: Mapping[str, Limits],
    angle_deg: float | None = None,
    retardance_deg: float | None = None,
) -> Positions:
    """The positions that give the element `name` a fast axis from horizontal, and a retardance."""
    positions = {}
    if angle_deg is not None:
        if element.rotator is None:
            raise InputError(f"{name} has no rotator, so its angle cannot be set.")
        reading, axis = round(element.zero_deg + element.sense * angle_deg, 4), f"{name}.rotator"
        # A plate that is tilted by half a turn more is not the same, and may hit its neighbours.
        is_tilt = element.kind == "tilt"
        positions[axis] = reading if is_tilt else nearest_equivalent(reading, reading, limits[axis])
    if retardance_deg is not None:
        if (drive := drive_axis(name, element)) is None:
            raise InputError(f"{name} is no cell or compensator, so its retardance cannot be set.")
        positions[drive] = drive_for(name, element, retardance_deg)
    return positions


def nearest_equivalent(reading_deg: float, near_deg: float, limits: Limits) -> float:
    """`reading_deg` shifted by half turns, which no element can tell, towards `near_deg`."""
    turns = round((near_deg - reading_deg) / 180)
    if limits[1] < inf:
        turns = min(turns, floor((limits[1] - reading_deg) / 180))
    if limits[0] > -inf:
        turns = max(turns, ceil((limits[0] - reading_deg) / 180))
    return reading_deg + 180 * turns


def retardance_deg(name: str, element: ElementSpec, position: ArrayLike) -> Real:
    """The retardance of a cell or compensator called `name`, at volts or millimetres."""
    values = np.asarray(position, dtype=float)
    if element.kind == "compensator":
        zero_mm, mm_per_wave = _wedge(name, element)
        return np.asarray(360 * (values - zero_mm) / mm_per_wave)
    from scipy.interpolate import PchipInterpolator

    curve = _curve(name, element)
    low, high = curve.voltage_v[0], curve.voltage_v[-1]
    if values.min() < low - _CURVE_SLACK_V or values.max() > high + _CURVE_SLACK_V:
        raise InputError(
            f"{name} was at {values.min():g} to {values.max():g} V, but its curve covers only "
            f"{low:g} to {high:g} V. Use a calibration that covers those voltages."
        )
    smooth = PchipInterpolator(curve.voltage_v, curve.retardance_deg)
    return np.asarray(smooth(np.clip(values, low, high)))


def drive_for(name: str, element: ElementSpec, wanted_deg: float) -> float:
    """The volts or millimetres that give a cell or compensator the retardance `wanted_deg`."""
    if element.kind == "compensator":
        zero_mm, mm_per_wave = _wedge(name, element)
        return zero_mm + mm_per_wave * wanted_deg / 360
    curve = _curve(name, element)
    if not curve.retardance_deg[-1] - 1e-6 <= wanted_deg <= curve.retardance_deg[0] + 1e-6:
        raise InputError(
            f"{name} cannot give {wanted_deg:g} degrees: its curve runs from "
            f"{curve.retardance_deg[-1]:g} to {curve.retardance_deg[0]:g}."
        )
    volts = np.linspace(curve.voltage_v[-1], curve.voltage_v[0], 8192)
    return float(np.interp(wanted_deg, retardance_deg(name, element, volts), volts))


def drive_axis(name: str, element: ElementSpec) -> str | None:
    """The axis that sets the retardance of the element called `name`, if it has one."""
    key = {"compensator": "actuator", "liquid-crystal": "controller"}.get(element.kind)
    return f"{name}.{key}" if key else None


def plate_retardance_deg(element: ElementSpec) -> float:
    """The retardance of a waveplate: the calibrated one, or else the nominal one."""
    given = element.retardance_deg
    return _NOMINAL_RETARDANCE_DEG[element.kind] if given is None else given


def _met(beam: BeamSpec) -> list[ElementSpec]:
    """The elements in the order that `Analyser` wants: reversed for a preparation."""
    return list(beam.elements if isinstance(beam, ArmSpec) else reversed(beam.elements))


def _movable(element: ElementSpec) -> bool:
    turns = element.rotator and element.hold_deg is None
    return any((turns, element.actuator, element.controller))


def _curve(name: str, element: ElementSpec) -> CurveSpec:
    if element.curve is None:
        raise InputError(
            f"{name} has no voltage curve. Run 'labtomo calibrate', or give it the key curve."
        )
    return element.curve


def _wedge(name: str, element: ElementSpec) -> tuple[float, float]:
    if element.zero_mm is None or element.mm_per_wave is None:
        raise InputError(
            f"{name} lacks zero_mm or mm_per_wave. Run 'labtomo calibrate', or give it both keys."
        )
    return element.zero_mm, element.mm_per_wave


def _retarder(
    beam: BeamSpec, element: ElementSpec, positions: Mapping[str, ArrayLike], settings: int
) -> Retarder:
    name = beam.name_of(element)
    angle: ArrayLike = element.angle_deg or 0.0
    if element.rotator:
        angle = element.sense * (np.asarray(positions[f"{name}.rotator"]) - element.zero_deg)
    angles = np.radians(np.full(settings, angle, dtype=float))
    angle_sd = float(np.radians(element.zero_tolerance_deg))
    if element.kind == "polarizer":
        return Retarder.polarizer(element.name, angles, angle_sd, _movable(element))
    drive = drive_axis(name, element)
    retardance: ArrayLike = (
        retardance_deg(name, element, positions[drive]) if drive else plate_retardance_deg(element)
    )
    return Retarder(
        name=element.name,
        angle=angles,
        retardance=np.radians(np.full(settings, retardance, dtype=float)),
        angle_sd=angle_sd,
        retardance_sd=float(np.radians(element.retardance_tolerance_deg)),
        movable=_movable(element),
    )


def _gearing(element: ElementSpec) -> int:
    """How many times as far the element turns as the retarder that the solver sees."""
    return 2 if element.kind == "polarizer" else 1


def _freedom(name: str, element: ElementSpec, limits: Mapping[str, Limits]) -> Freedom:
    fixed_deg = element.hold_deg if element.angle_deg is None else element.angle_deg
    angle = None if fixed_deg is None else radians(fixed_deg) / _gearing(element)
    if (drive := drive_axis(name, element)) is None:
        ends = np.full(2, plate_retardance_deg(element))
    else:
        travel = np.array(limits[drive])
        if element.curve:
            travel = travel.clip(element.curve.voltage_v[0], element.curve.voltage_v[-1])
        ends = retardance_deg(name, element, travel)
    return Freedom(angle, float(np.radians(ends.min())), float(np.radians(ends.max())))


def _textbook(elements: Sequence[ElementSpec], goal: Complex) -> list[tuple[float, float]] | None:
    if goal.ndim == 1 and [e.kind for e in elements] in _TEXTBOOK_ARMS:
        for letter, (quarter, half) in _TEXTBOOK_PLATES_DEG.items():
            if abs(np.vdot(ket(letter), goal)) > 1 - 1e-9:
                return [(quarter, 90), (half, 180)]
    return None


def _positions(
    beam: BeamSpec, elements: Sequence[ElementSpec], solved_deg: Real, limits: Mapping[str, Limits]
) -> Positions:
    positions: Positions = {}
    for held in (element for element in beam.elements if element.hold_deg is not None):
        positions |= element_positions(beam.name_of(held), held, limits, held.hold_deg)
    for element, (angle, retardance) in zip(elements, solved_deg.tolist(), strict=True):
        name = beam.name_of(element)
        if element.rotator:
            positions |= element_positions(name, element, limits, angle * _gearing(element))
        if drive := drive_axis(name, element):
            # The solver kept inside the limits; only rounding can have crossed one.
            position = round(drive_for(name, element, retardance), 5)
            positions[drive] = float(np.clip(position, *limits[drive]))
    return positions


def _beyond(positions: Positions, limits: Mapping[str, Limits]) -> list[str]:
    return [n for n, value in positions.items() if not limits[n][0] <= value <= limits[n][1]]
