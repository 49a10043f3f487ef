"""A scan of retarders between a polarizer and a splitter, and the counts to expect of it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from labtomo.bench.dead_time import live_fraction
from labtomo.calibration import cell_curve
from labtomo.inference.solvers.least_squares import Trials, count_residuals
from labtomo.model.optics import retarded
from labtomo.physics.arrays import Integer, Real

Kind = Literal["quarter-wave", "half-wave", "liquid-crystal", "compensator", "polarizer", "known"]


@dataclass(frozen=True, eq=False)
class Element:
    """A retarder in a scan, with what the bench file states of it. Angles are in degrees.

    Its fast axis is at `sense * (readings - zero_deg)`. One that never turns has no `readings`,
    and its `zero_deg` is that angle. A "known" one is only let move within its `tolerances_deg`,
    of zero and retardance. One that `is_polarizer`, known or not, stands in the splitter's place.

    Attributes:
        readings: The rotator's readings, shape (gates,).
        directions: The sign of the move that led to each reading.
        drive: Volts or millimetres, shape (gates,).
        retardance_deg: The stated retardance at each gate, where there is one.
    """

    name: str
    kind: Kind
    zero_deg: float
    sense: int = 1
    readings: Real | None = None
    directions: Real | None = None
    drive: Real | None = None
    retardance_deg: Real | None = None
    tolerances_deg: tuple[float, float] = (0.0, 0.0)
    is_polarizer: bool = False

    def key(self, parameter: str) -> str:
        return f"{self.name} {parameter}"

    def angle(self, trials: Trials) -> Real:
        zero = trials[self.key("zero")]
        if self.readings is None:
            return zero
        lag = trials.get(self.key("backlash"), 0.0) * np.asarray(self.directions) / 2
        return np.asarray(trials[self.key("sense")] * (self.readings - lag - zero))

    def retardance(self, trials: Trials) -> Real:
        """A compensator's "retardance" is that at 0 mm; a known element's is an offset."""
        parameter = trials[self.key("retardance")]
        if self.kind == "known":
            return np.asarray(parameter + np.asarray(self.retardance_deg))
        if self.drive is None:
            return parameter
        if self.kind == "compensator":
            return parameter + trials[self.key("slope")] * self.drive
        return cell_curve.retardance(self.name, trials, self.drive)


@dataclass(frozen=True, eq=False)
class ScanLine:
    """Gates over which one device moved, and all others stood."""

    element: Element
    turns: bool
    gates: Integer

    @property
    def x(self) -> Real:
        positions = self.element.readings if self.turns else self.element.drive
        return np.asarray(positions)[self.gates]

    @property
    def title(self) -> str:
        moved = "wedge" if self.element.kind == "compensator" else "voltage"
        return f"{self.element.name}, {'rotation' if self.turns else moved}"


@dataclass(frozen=True, eq=False)
class Scan:
    """The singles of one arm, shape (gates, ports), under linearly polarized light.

    The parameters of the model are each element's, and:

    - "polarizer n": the light's angle in the gates of `polarizer_of == n`;
    - "leak v" and "leak h": the fractions that leave by the wrong port of a lossless splitter;
    - "ratio": the logarithm of the reflected detector's efficiency over the transmitted one's;
    - "dark k" in hertz, and "dead time" in nanoseconds.

    The brightness is not a parameter. Two ports give it gate by gate. With one port it is a
    polynomial in time of `drift_degree`, anew for each angle of the polarizer.

    With `errors`, the numbers are a meter's readings, and these their standard errors. They are
    then in the unit that `scale` names, each live time is 1, and there is no dead time.
    """

    elements: Sequence[Element]
    lines: Sequence[ScanLine]
    polarizers_deg: Sequence[float]
    polarizer_of: Integer
    ports: Sequence[str]
    counts: Real
    live_time_s: Real
    times_s: Real
    dark_rates_hz: Real
    dark_std_hz: Real
    drift_degree: int = 1
    errors: Real | None = None
    scale: str = ""

    @property
    def variances(self) -> Real:
        return self.counts + 1 if self.errors is None else self.errors**2

    @property
    def rates_hz(self) -> Real:
        """The singles less darks."""
        return self.counts / self.live_time_s[:, None] - self.dark_rates_hz

    @property
    def brightness_parameters(self) -> int:
        if len(self.ports) == 2:
            return len(self.counts)
        return len(self.polarizers_deg) * (self.drift_degree + 1)

    def with_drift(self, degree: int) -> "Scan":
        return replace(self, drift_degree=degree)

    def between(self, gates: Real) -> "Scan":
        """The positions at fractional gate numbers. Only its `fractions` have a meaning."""

        def inner(values: Real | None) -> Any:
            return None if values is None else np.interp(gates, np.arange(len(values)), values)

        keys = ("readings", "directions", "drive", "retardance_deg")
        elements = [replace(e, **{k: inner(getattr(e, k)) for k in keys}) for e in self.elements]
        return replace(self, elements=elements, polarizer_of=self.polarizer_of[gates.astype(int)])

    def residuals(self, trials: Trials) -> Real:
        """In standard deviations, shape (trials, gates * ports)."""
        counts, expected = self.compared(trials)
        if self.errors is None:
            return count_residuals(counts, expected).reshape(len(expected), -1)
        return np.asarray((counts - expected) / self.errors).reshape(len(expected), -1)

    def compared(self, trials: Trials) -> tuple[Real, Real]:
        """The counts without dead time, and those expected, shape (trials, gates, ports)."""
        seconds = self.live_time_s[:, None]
        live = live_fraction(self.counts / seconds, trials["dead time"][..., None])
        counts = self.counts / live.clip(0.2)
        darks = np.stack([trials[f"dark {k}"] for k in range(len(self.ports))], axis=-1) * seconds
        fractions = self.fractions(trials) * seconds
        if len(self.ports) == 2:
            weights = 1.0 if self.errors is None else fractions / self.variances
            flux = (weights * (counts - darks)).sum(axis=-1) / (weights * fractions).sum(axis=-1)
        else:
            flux = self._drifting_flux((counts - darks)[..., 0], fractions[..., 0])
        return counts, flux[..., None] * fractions + darks

    def horizontal_fraction(self, trials: Trials) -> Real:
        """The fraction that is H at the splitter, or along a polarizer, shape (trials, gates)."""
        angles = [trials[f"polarizer {n}"] for n in range(len(self.polarizers_deg))]
        polarizer = np.radians(np.hstack(angles))[:, self.polarizer_of]
        bloch = np.array([np.sin(2 * polarizer), 0 * polarizer, np.cos(2 * polarizer)])
        for element in self.elements:
            angle = np.radians(element.angle(trials))
            if element.is_polarizer:
                along = np.sin(2 * angle) * bloch[0] + np.cos(2 * angle) * bloch[2]
                return np.asarray((1 + along) / 2)
            bloch = retarded(bloch, angle, np.radians(element.retardance(trials)))
        return np.asarray((1 + bloch[2]) / 2)

    def fractions(self, trials: Trials) -> Real:
        """The probability of a click but for a common factor, shape (trials, gates, ports)."""
        h = self.horizontal_fraction(trials)
        through = (1 - trials["leak h"]) * h + trials["leak v"] * (1 - h)
        ratio = np.exp(trials["ratio"].clip(-10, 10))
        ports = {"transmitted": through, "reflected": ratio * (1 - through)}
        return np.stack([ports[port] for port in self.ports], axis=-1)

    def _drifting_flux(self, signal: Real, fractions: Real) -> Real:
        flux = np.empty_like(fractions)
        for number in range(len(self.polarizers_deg)):
            gates = self.polarizer_of == number
            seen, fraction, times = signal[:, gates], fractions[:, gates], self.times_s[gates]
            steady = np.abs(seen.sum(axis=1, keepdims=True) / fraction.sum(axis=1, keepdims=True))
            darks = self.dark_rates_hz[0] * self.live_time_s[gates]
            of_counts = steady * np.abs(fraction) + darks + 1
            weights = fraction / (of_counts if self.errors is None else self.variances[gates, 0])
            span = 2 * (times - times[0]) / (times[-1] - times[0]) - 1
            basis = np.polynomial.legendre.legvander(span, self.drift_degree)
            normal = (basis.T * (weights * fraction)[:, None, :]) @ basis
            amounts = np.linalg.solve(normal, ((weights * seen) @ basis)[..., None])
            flux[:, gates] = (basis @ amounts)[..., 0]
        return flux
