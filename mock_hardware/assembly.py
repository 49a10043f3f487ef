"""Builds a table's optics twice over: as its bench claims them, and as they are."""

from dataclasses import replace

import numpy as np

from labtomo.mock_hardware import mueller
from labtomo.mock_hardware.beams import Beam, Detector, Element, TurningPolarizer
from labtomo.mock_hardware.designs import ARM_NAMES, Design
from labtomo.mock_hardware.parts import Cell, Stage
from labtomo.mock_hardware.stages import make_stage
from labtomo.mock_hardware.truth import Truth
from labtomo.mock_hardware.wiring import ROTATOR_MODELS, Entry, Wiring

WAVELENGTH_NM = 810.0

_ZERO_TOLERANCE_DEG = 0.1
_RETARDANCE_TOLERANCE_DEG = 0.3
_SPLITTER_TOLERANCE = 0.0003
_EFFICIENCY_TOLERANCE = 0.002
_EFFICIENCY = 0.65
_LEAKAGE_V, _LEAKAGE_H = 0.001, 0.005
_PLATES = {"qwp": ("quarter-wave", 90.0), "hwp": ("half-wave", 180.0)}
_CELL_THICKNESS = 1.1
_CELL_VOLTS = np.geomspace(1.2, 20, 70).round(3).tolist()
_ZERO_MM, _MM_PER_WAVE, _LIMITS_MM = 3.0, 5.0, (1.0, 10.0)


class Assembly:
    """Each method returns the real thing and its entry in the bench, and adds to `truth`."""

    def __init__(
        self, design: Design, wiring: Wiring, truth: Truth, random: np.random.Generator
    ) -> None:
        self._design, self._wiring, self._truth, self._random = design, wiring, truth, random
        self.elements: dict[str, Element] = {}
        # Cables of such lengths that any two channels are several windows apart.
        steps = random.uniform(3, 5, design.arms * design.detectors_per_arm + (design.arms == 1))
        lengths = random.permutation(np.cumsum(steps) - steps[0]) * 2 * design.half_window_ps
        self._hidden_delays_ps = iter(lengths.round().astype(int).tolist())

    def arm(self, index: int, misaligned: bool, imbalance: float = 0.0) -> tuple[Beam, Entry]:
        name = ARM_NAMES[index]
        drive = self._design.drives[index % len(self._design.drives)]
        if self._design.optics == "compensator":
            built = [
                self._plate(name, "qwp1", drive),
                self._compensator(name),
                self._plate(name, "qwp2", drive),
            ]
        elif self._design.optics == "polarizer":
            built = [
                *self._quarter_wave(name, drive),
                self._mounted(name, "pol", "polarizer", drive),
            ]
        elif self._design.optics == "plates":
            built = [*self._quarter_wave(name, drive), self._plate(name, "hwp", drive)]
        elif self._design.optics == "none":
            built = []
        else:
            built = self._two_elements(name, drive)
        detectors, entries, splitter = self._detectors(name, self._design.channels(index))
        for reflected in detectors[1:]:
            reflected.row[:] *= 1 - imbalance
            self._truth.efficiencies[reflected.channel] *= 1 - imbalance
        # Drawn in either case, so that the option changes no other hidden error.
        tilt = self._tilt()
        if misaligned:
            detectors = [replace(detector, row=detector.row @ tilt) for detector in detectors]
        efficiency = np.mean([self._truth.efficiencies[d.channel] for d in detectors])
        self._truth.povms[name] = mueller.effect(np.array([d.row for d in detectors]) / efficiency)
        elements = [entry for _, entry in built]
        entry = {"name": name, "elements": elements, "splitter": splitter, "detectors": entries}
        return Beam(detectors, [element for element, _ in built]), entry

    def preparation(self) -> tuple[list[Element], Entry]:
        built = self._two_elements("input", self._design.drives[-1])[::-1]
        return [element for element, _ in built], {"elements": [entry for _, entry in built]}

    def motor_plate(self, name: str, kind: str, angle_deg: float) -> tuple[Element, Entry]:
        """A `qwp` or `hwp` that belongs to no analyser, found at `angle_deg`."""
        element, entry = self._plate("", kind, self._design.drives[-1], name, angle_deg)
        return element, entry | {"name": name}

    def motor_stage(self, axis: str, position: float) -> tuple[Stage, Entry]:
        """A bare `rotator` or `actuator`, found at `position`."""
        drive = self._design.drives[-1] if axis.endswith(".rotator") else "kdc101"
        model = ROTATOR_MODELS[drive] if axis.endswith(".rotator") else "Z825B"
        stage = make_stage(model, self._wiring.clock, seed=self._seed(), position=position)
        stage.was_homed = True
        return stage, self._wiring.add_stage(axis, drive, stage)

    def hidden(self, lowest: float, highest: float) -> float:
        """A figure that the bench does not state."""
        return self._random.uniform(lowest, highest)

    def herald(self) -> tuple[Beam, Entry]:
        detector, entry = self._detector(1, mueller.port(1, 1), _EFFICIENCY)
        return Beam([detector]), entry

    def _two_elements(self, beam: str, drive: str) -> list[tuple[Element, Entry]]:
        if self._design.optics == "cells":
            # In the other order the cells reach only half of the sphere, and not A.
            return [self._cell(beam, "cell1", drive, 22.5), self._cell(beam, "cell2", drive, 45.0)]
        return [self._plate(beam, "qwp", drive), self._plate(beam, "hwp", drive)]

    def _quarter_wave(self, arm: str, drive: str) -> list[tuple[Element, Entry]]:
        return [] if self._design.linear_only else [self._plate(arm, "qwp", drive)]

    def _error(self, tolerance: float, least: float, most: float) -> float:
        """Within the stated tolerance; or, on a miscalibrated table, large and of either sign."""
        if self._design.miscalibrated:
            return float(self._random.uniform(least, most) * self._random.choice([-1, 1]))
        return self._random.normal(0, tolerance)

    def _plate(
        self, beam: str, label: str, drive: str, motor: str = "", found_at: float | None = None
    ) -> tuple[Element, Entry]:
        kind, nominal = _PLATES[label[:3]]
        error = self._error(_RETARDANCE_TOLERANCE_DEG, 0.03 * nominal, 0.05 * nominal)
        self._truth.retardances_deg[motor or f"{beam}.{label}"] = nominal + error
        element, entry = self._mounted(beam, label, kind, drive, motor, found_at)
        element.retardance_deg = lambda _: nominal + error
        return element, entry

    def _compensator(self, beam: str) -> tuple[Element, Entry]:
        name = f"{beam}.sbc"
        element, entry = self._mounted(beam, "sbc", "compensator", "kdc101")
        wedge = make_stage("Z825B", self._wiring.clock, seed=self._seed(), position=1.5)
        zero = _ZERO_MM + self._error(_RETARDANCE_TOLERANCE_DEG / 360 * _MM_PER_WAVE, 0.3, 0.7)
        per_wave = _MM_PER_WAVE * (1 + self._error(0, 0.03, 0.05))
        self._truth.zeros_mm[name], self._truth.mm_per_wave[name] = zero, per_wave
        # The zero is the reading after an upward move, when the wedge trails the motor.
        origin = zero - wedge.backlash / 2
        element.retardance_deg = lambda time: 360 * (wedge.true_position(time) - origin) / per_wave
        element.parts.append(wedge)
        return element, entry | {
            "actuator": self._wiring.add_stage(f"{name}.actuator", "kdc101", wedge),
            "zero_mm": _ZERO_MM,
            "mm_per_wave": _MM_PER_WAVE,
            "limits_mm": list(_LIMITS_MM),
        }

    def _mounted(
        self, beam: str, label: str, kind: str, drive: str, motor: str = "", at: float | None = None
    ) -> tuple[Element, Entry]:
        """An element on a rotator, with its retardance still to be set. A `motor` has no beam."""
        name = motor or f"{beam}.{label}"
        claimed = 3.5 * (1 + len(self.elements) % 3) if self._design.uneven else 0.0
        sense = -1 if self._design.uneven and name == "B.qwp" else 1
        zero = self._truth.zeros_deg[name] = claimed + self._error(_ZERO_TOLERANCE_DEG, 3, 7)
        found_at = self._random.uniform(5, 40) if at is None else claimed + at
        model = ROTATOR_MODELS[drive]
        stage = make_stage(model, self._wiring.clock, seed=self._seed(), position=found_at)
        stage.was_homed = beam in ("", "input")
        make = TurningPolarizer if kind == "polarizer" else Element
        element = make(lambda time: sense * (stage.true_position(time) - zero), parts=[stage])
        self.elements[name] = element
        rotator = self._wiring.add_stage(f"{name}.rotator", drive, stage)
        return element, _entry(label, kind, rotator=rotator, zero_deg=claimed, sense=sense)

    def _cell(self, beam: str, label: str, drive: str, angle_deg: float) -> tuple[Element, Entry]:
        name, clock = f"{beam}.{label}", self._wiring.clock
        nominal = Cell(clock, wavelength_nm=WAVELENGTH_NM, thickness=_CELL_THICKNESS)
        cell = Cell(
            clock,
            wavelength_nm=WAVELENGTH_NM,
            thickness=nominal.thickness * (1 + self._error(0, 0.04, 0.08)),
            threshold_v=nominal.threshold_v * (1 + self._error(0, 0.04, 0.08)),
        )
        angle = self._truth.angles_deg[name] = self._random.normal(angle_deg, _ZERO_TOLERANCE_DEG)
        offset = self._random.normal(0, _RETARDANCE_TOLERANCE_DEG)
        self._truth.curves[name] = lambda volts: cell.steady_retardance_deg(volts) + offset
        element = Element(lambda _: angle, lambda t: cell.true_retardance_deg(t) + offset, [cell])
        self.elements[name] = element
        curve = [round(nominal.steady_retardance_deg(volts), 4) for volts in _CELL_VOLTS]
        return element, _entry(
            label,
            "liquid-crystal",
            angle_deg=angle_deg,
            controller=self._wiring.add_cell(f"{name}.controller", drive, cell),
            curve={"voltage_v": list(_CELL_VOLTS), "retardance_deg": curve},
            max_voltage_v=_CELL_VOLTS[-1],
        )

    def _detectors(
        self, arm: str, channels: list[int]
    ) -> tuple[list[Detector], list[Entry], Entry]:
        design, random = self._design, self._random
        if design.miscalibrated:
            claimed_splitter, claimed_ratio = _shares(0, 0), 1.0
            shares = _shares(random.uniform(0.005, 0.015), random.uniform(0.02, 0.04))
            ratio = random.uniform(0.7, 0.85)
        else:
            claimed_splitter, claimed_ratio = (
                _shares(_LEAKAGE_V, _LEAKAGE_H),
                1 - design.uneven / 10,
            )
            shares = _shares(*abs(random.normal([_LEAKAGE_V, _LEAKAGE_H], _SPLITTER_TOLERANCE)))
            ratio = random.normal(claimed_ratio, _EFFICIENCY_TOLERANCE)
        self._truth.splitters[arm] = shares
        ports = (("transmitted", 1.0, 1.0), ("reflected", ratio, claimed_ratio))
        detectors, entries = [], []
        for channel, (port, relative, claimed) in zip(channels, ports, strict=False):
            row = mueller.port(shares[f"{port}_h"], shares[f"{port}_v"])
            detector, entry = self._detector(channel, row, _EFFICIENCY * relative)
            entry |= {"port": port, "efficiency": claimed}
            detectors.append(detector)
            entries.append(entry | {"efficiency_tolerance": _EFFICIENCY_TOLERANCE})
        return detectors, entries, claimed_splitter | {"tolerance": _SPLITTER_TOLERANCE}

    def _detector(
        self, channel: int, row: mueller.Real, efficiency: float
    ) -> tuple[Detector, Entry]:
        design = self._design
        delay = claimed_delay = 2000 * (channel - 1) * (design.uneven and design.applies_delays)
        dark = claimed_dark = 150.0 + 50 * channel
        if design.miscalibrated:
            dark, claimed_dark = self._random.uniform(600, 1500), 0.0
            claimed_delay = 0
            delay = next(self._hidden_delays_ps) * design.applies_delays
        self._truth.delays_ps[channel], self._truth.dark_rates_hz[channel] = delay, dark
        self._truth.efficiencies[channel] = efficiency
        entry = {"channel": channel, "delay_ps": claimed_delay, "dark_rate_hz": claimed_dark}
        return Detector(channel, efficiency * row, dark, delay), entry

    def _tilt(self) -> mueller.Real:
        """A turn of the Poincare sphere that moves H by 4 to 8 degrees, in any direction."""
        tilt_deg, direction_deg = self._random.uniform([4, 0], [8, 360])
        return mueller.retarder(45, tilt_deg) @ mueller.retarder(0, direction_deg)

    def _seed(self) -> int:
        return int(self._random.integers(1 << 32))


def _entry(label: str, kind: str, **keys: object) -> Entry:
    return {
        "name": label,
        "kind": kind,
        "zero_tolerance_deg": _ZERO_TOLERANCE_DEG,
        "retardance_tolerance_deg": _RETARDANCE_TOLERANCE_DEG,
        **keys,
    }


def _shares(leaked_v: float, leaked_h: float) -> dict[str, float]:
    return {
        "transmitted_h": float(1 - leaked_h),
        "transmitted_v": float(leaked_v),
        "reflected_h": float(leaked_h),
        "reflected_v": float(1 - leaked_v),
    }
