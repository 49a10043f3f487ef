"""From the fit of a beam to bench keys, quantities for people, and the choices that remain."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from labtomo.bench.dead_time import stated_dead_time
from labtomo.bench.elements import ElementSpec
from labtomo.bench.optics import plate_retardance_deg
from labtomo.bench.spec import ArmSpec, BeamSpec
from labtomo.calibration import cell_curve
from labtomo.calibration.chain import Element
from labtomo.calibration.equivalents import wrapped
from labtomo.calibration.findings import Finding, Panel, Quantity, Trace
from labtomo.calibration.optics import OpticsFit
from labtomo.calibration.scan_checks import largest_leak, panels
from labtomo.inference.solvers.least_squares import Solution, Trials
from labtomo.physics.arrays import Real

_SIGMAS = 4.0
_NOTABLE_LEAK = 0.05
_NOTABLE_INFLATION = 2.0
# Half the width of the fit's prior: beyond it, the counts have said little.
_USEFUL_DEAD_TIME_STD_NS = 25.0


def describe(fit: OpticsFit, beam: BeamSpec, polarizer_tolerance_deg: float) -> Finding:
    """`beam` holds what was believed before."""
    specs = {f"{beam.name}.{element.name}": element for element in beam.elements}
    fitted = [element for element in fit.scan.elements if element.kind != "known"]
    found = _Collector(fit.solution)
    for element in fitted:
        found.add_axis(element, specs[element.name])
        if element.kind == "liquid-crystal":
            found.add_cell(element)
        elif element.kind == "compensator":
            found.add_wedge(element, specs[element.name])
        elif element.kind != "polarizer":
            found.add_plate(element, specs[element.name])
    if isinstance(beam, ArmSpec):
        found.add_ports(beam)
        if fit.scan.errors is None:
            found.add_dead_time(beam)
    return Finding(
        values=found.values,
        quantities=found.quantities,
        panels=panels(fit.scan, fit.solution) + found.panels,
        quality=fit.solution.quality,
        choices=list(_choices(fit, beam, fitted, polarizer_tolerance_deg)),
        warnings=list(_warnings(fit, beam, fitted)),
    )


class _Collector:
    def __init__(self, solution: Solution) -> None:
        self._solution = solution
        self.values: dict[str, dict[str, Any]] = {}
        self.quantities: list[Quantity] = []
        self.panels: list[Panel] = []

    def add_axis(self, element: Element, spec: ElementSpec) -> None:
        zero, std = self._fitted(element.key("zero"))
        if spec.angle_deg is not None:
            self._keep(element.name, angle_deg=zero, zero_tolerance_deg=std)
            self._tell(element.name, "fast axis", zero, std, "deg", spec.angle_deg)
            return
        self._tell(element.name, "zero", zero, std, "deg", spec.zero_deg)
        backlash, backlash_std = self._fitted(element.key("backlash"))
        if abs(backlash) > _SIGMAS * backlash_std:
            self._tell(element.name, "backlash", backlash, backlash_std, "deg")
            std = float(np.hypot(std, backlash / 2))
        self._keep(element.name, zero_deg=zero, zero_tolerance_deg=std)
        self.values[element.name]["sense"] = round(self._solution.values[element.key("sense")])

    def add_plate(self, element: Element, spec: ElementSpec) -> None:
        retardance, std = self._fitted(element.key("retardance"))
        self._keep(element.name, retardance_deg=retardance, retardance_tolerance_deg=std)
        self._tell(element.name, "retardance", retardance, std, "deg", plate_retardance_deg(spec))

    def add_wedge(self, element: Element, spec: ElementSpec) -> None:
        def in_millimetres(trials: Trials) -> Real:
            at_origin, slope = trials[element.key("retardance")], trials[element.key("slope")]
            return np.hstack([-at_origin / slope, 360 / slope])

        (zero, wave), (zero_std, wave_std) = self._solution.derived(in_millimetres)
        tolerance = _rms(self._solution.derived(element.retardance)[1])
        self._keep(element.name, zero_mm=zero, mm_per_wave=wave, retardance_tolerance_deg=tolerance)
        self._tell(element.name, "wedge zero", zero, zero_std, "mm", spec.zero_mm)
        self._tell(element.name, "travel per wave", wave, wave_std, "mm", spec.mm_per_wave)

    def add_cell(self, element: Element) -> None:
        drive = np.asarray(element.drive)
        volts, degrees, std = cell_curve.tabulated(
            element.name, self._solution, drive.min(), drive.max()
        )
        self.values[element.name] |= cell_curve.curve_values(volts, degrees, _rms(std))
        self.quantities += cell_curve.curve_ends(element.name, volts, degrees, std)
        curve = Trace(volts, degrees, degrees, label=f"known to {_rms(std):.2f} degrees rms")
        self.panels.append(
            Panel(f"{element.name}, fitted curve", "volts", "retardance (degrees)", [curve], True)
        )

    def add_ports(self, arm: ArmSpec) -> None:
        part, splitter = f"{arm.name}.splitter", arm.splitter
        seen = {
            "transmitted": ("leak v", "V transmitted", "transmitted_v", "reflected_v"),
            "reflected": ("leak h", "H reflected", "reflected_h", "transmitted_h"),
        }
        stds = []
        for parameter, label, wrong, right in (seen[detector.port] for detector in arm.ports):
            leak, std = self._fitted(parameter)
            self._keep(part, **{wrong: max(leak, 0.0), right: 1 - max(leak, 0.0)})
            self._tell(
                part, label, 100 * max(leak, 0.0), 100 * std, "%", 100 * getattr(splitter, wrong)
            )
            stds.append(std)
        self._keep(part, tolerance=max(stds))
        if len(arm.ports) == 2:
            first, second = arm.ports
            logarithm, std = self._fitted("ratio")
            ratio, before = float(np.exp(logarithm)), second.efficiency / first.efficiency
            # Only the ratio matters, so each detector carries half of its variance.
            for detector, efficiency in ((first, 1.0), (second, ratio)):
                tolerance = efficiency * std / 2**0.5
                self._keep(
                    f"channel {detector.channel}",
                    efficiency=efficiency,
                    efficiency_tolerance=tolerance,
                )
            label = f"efficiency over channel {first.channel}"
            self._tell(f"channel {second.channel}", label, ratio, ratio * std, "", before)

    def add_dead_time(self, arm: ArmSpec) -> None:
        """Kept where the light was bright enough to improve on the bench's, or to contradict it."""
        found, std = self._fitted("dead time")
        for detector in arm.ports:
            stated, tolerance = stated_dead_time(detector)
            contradicts = abs(found - stated) > _SIGMAS * np.hypot(std, tolerance)
            if contradicts or std < (tolerance or _USEFUL_DEAD_TIME_STD_NS):
                part, value = f"channel {detector.channel}", max(found, 0.0)
                # Only the ports' mean is measured, so each port's own is less certain.
                own_std = std * len(arm.ports) ** 0.5
                self._keep(part, dead_time_ns=value, dead_time_tolerance_ns=own_std)
                self._tell(part, "dead time", value, own_std, "ns", detector.dead_time_ns)

    def _fitted(self, name: str) -> tuple[float, float]:
        return self._solution.values[name], self._solution.std(name)

    def _keep(self, part: str, **values: float) -> None:
        self.values.setdefault(part, {}).update({k: round(float(v), 6) for k, v in values.items()})

    def _tell(
        self, part: str, name: str, value: float, std: float, unit: str, before: float | None = None
    ) -> None:
        self.quantities.append(Quantity(part, name, value, std, unit, before))


def _rms(values: Real) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _choices(
    fit: OpticsFit, beam: BeamSpec, fitted: list[Element], tolerance_deg: float
) -> Iterator[str]:
    if not isinstance(beam, ArmSpec):
        yield (
            "The light ahead of the preparation is taken to be H, and the first arm to be as it is "
            "calibrated: the prepared states share that arm's H, D and R."
        )
    elif fit.polarizer_trusted and beam.polarizer:
        yield (
            f"H and D are what the second polarizer passed, its angle good to {tolerance_deg:g} "
            "degrees. If it was further off, every state is seen turned by as much. Give "
            "--polarizer-tolerance-deg to allow for that."
        )
    elif fit.polarizer_trusted:
        yield (
            f"H and D are what the polarizer passed, its angle good to {tolerance_deg:g} degrees. "
            "If it was further off, every state is seen turned by as much. To settle it, cross it "
            "with the splitter while the elements are out, or give --polarizer-tolerance-deg."
        )
    if fit.mirrored_too:
        yield (
            "R or L: no scan can tell a fast axis from a slow one, so the fast axes nearest to the "
            "bench file's were taken. To settle it, compare them with the makers' marks, or "
            "measure light of a known handedness. If R reads as L, add 90 to each retarder's "
            "zero_deg or angle_deg in the bench file and calibrate again."
        )
    yield from dict.fromkeys(_order(element) for element in fitted if element.drive is not None)
    for spec in beam.elements:
        if all(element.name != f"{beam.name}.{spec.name}" for element in fitted):
            yield f"{beam.name}.{spec.name} never moves, so it keeps the bench's figures."
    if isinstance(beam, ArmSpec):
        lone = " One detector shows only its own port's leak, and no efficiency."
        leak = "Whatever the polarizer leaks counts as the splitter's, so use the best one at hand."
        yield leak + lone if len(beam.ports) == 1 else leak


def _order(element: Element) -> str:
    is_stated = element.retardance_deg is not None
    if element.kind == "compensator":
        return (
            "The compensator's order: one wavelength gives its zero only to whole waves, so the "
            f"null nearest to {'the stated zero_mm' if is_stated else 'mid-travel'} was taken. "
            "That matters only for broadband light; the true zero stays dark in white light."
        )
    return (
        "A cell's order: its retardance is known only to whole waves, so at the highest voltage it "
        f"was taken {'nearest to the stated curve' if is_stated else 'below 270 degrees'}. That "
        "matters only for broadband light; the maker's table settles it."
    )


def _warnings(fit: OpticsFit, beam: BeamSpec, fitted: list[Element]) -> Iterator[str]:
    solution = fit.solution
    values = solution.values
    if not fit.polarizer_trusted:
        yield (
            f"The counts put the light at {values['polarizer 0']:.2f} +/- "
            f"{solution.std('polarizer 0'):.2f} degrees to the splitter's H, not at "
            f"{fit.scan.polarizers_deg[0]:g}. They were believed, which makes the zeros less "
            "certain. Set the polarizer more closely for a better calibration."
        )
    turning = [element for element in fitted if element.readings is not None]
    if flipped := [e.name for e in turning if values[e.key("sense")] != e.sense]:
        caveat = (
            " That is so only if the polarizer was turned towards D. If it was turned towards A, "
            "this calibration swaps D with A: calibrate again."
        )
        all_flipped = isinstance(beam, ArmSpec) and len(flipped) == len(turning)
        yield (
            f"The sense of {', '.join(flipped)} is the opposite of the bench file's, and the "
            f"calibration reverses it.{caveat if all_flipped else ''}"
        )
    for element in fitted:
        away = abs(wrapped(values[element.key("zero")] - element.zero_deg, 180))
        if away > 30 and element.kind not in ("half-wave", "polarizer") and fit.mirrored_too:
            yield (
                f"The fast axis of {element.name} is {away:.0f} degrees from the bench file's, so "
                "that is a poor guide to R and L. Settle them before trusting an imaginary part."
            )
    if isinstance(beam, ArmSpec) and (leak := largest_leak(solution)) > _NOTABLE_LEAK:
        yield f"A leak of {leak:.0%} is large. Check the splitter's tilt, and the polarizer."
    if solution.noise > _NOTABLE_INFLATION:
        yield (
            f"The scan scatters {solution.noise:.1f} times more than counting noise, and the "
            "uncertainties are widened by as much. Look at the residuals for a pattern."
        )
