"""Refusing a scan of the optics with its likely cause, and showing it line by line."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from labtomo.calibration.chain import Scan, ScanLine
from labtomo.calibration.equivalents import wrapped
from labtomo.calibration.findings import Panel, RefusedError, Trace
from labtomo.calibration.search import stray_polarizer, unexplained_fraction
from labtomo.inference.solvers.least_squares import Solution, one_trial

_SIGMAS = 6.0
# The rms variation along the best line, as a fraction of the greatest signal. Drift makes less.
_LEAST_RESPONSE = 0.05
_WORST_MISFIT = 0.03
_FAINTEST_POLARIZER = 0.03
_WORST_LEAK = 0.15
_WORST_PLATE_DEG = 45.0
_WORST_ZERO_STD_DEG = 2.0
_FEWEST_DOF = 3
_DRAWN_PER_GATE = 8


def unlit_polarizers(scan: Scan) -> list[int]:
    """The angles of the polarizer, by number, at which next to no light came through."""
    rates = scan.rates_hz.sum(axis=1)
    noise = np.sqrt(scan.variances.sum(axis=1)) / scan.live_time_s
    groups = [scan.polarizer_of == number for number in range(len(scan.polarizers_deg))]
    brightest = max(rates[gates].mean() for gates in groups)
    return [
        number
        for number, gates in enumerate(groups)
        if rates[gates].mean() < max(_FAINTEST_POLARIZER * brightest, noise[gates].mean())
    ]


def require_response(scan: Scan) -> None:
    """Refuse a scan without light, or one in which a device changed nothing."""
    if unlit_polarizers(scan):
        raise RefusedError(
            "The scan saw hardly more than dark counts. Check that the source is on, the beam "
            "open and each detector on its channel; a weak source needs a longer --dwell.",
            panels(scan),
        )
    responses: dict[str, list[bool]] = defaultdict(list)
    for port, name in enumerate(scan.ports):
        for line in scan.lines:
            responses[name].append(_responds(scan, line, port))
            responses[line.title].append(responses[name][-1])
    flat = [name for name, lines in responses.items() if not any(lines)]
    if len(flat) == len(responses):
        cause = (
            "The scan is flat. Most likely the light is not polarized: check that the polarizer is "
            "in this arm, ahead of its elements. Otherwise the splitter is missing, the channel "
            "belongs to another arm, or the light is too weak for this --dwell."
        )
    elif flat and flat[0] in scan.ports:
        cause = f"The scan is flat at the {flat[0]} port. Check that detector and its channel."
    elif flat:
        cause = (
            f"The scan of {flat[0]} is flat. Check that the element is in this beam, behind the "
            "polarizer, that its address is not another element's, and that it is not loose in its "
            "mount or cut off from its controller. Weak light needs a longer --dwell."
        )
    else:
        return
    raise RefusedError(cause, panels(scan))


def require_good_fit(scan: Scan, solution: Solution) -> None:
    """Refuse a fit that misses the counts, or that meets them only with absurd parameters."""
    if cause := _fault(scan, solution):
        raise RefusedError(cause, panels(scan, solution))


def largest_leak(solution: Solution) -> float:
    return max(solution.values[name] for name in ("leak v", "leak h") if name in solution.free)


def panels(scan: Scan, solution: Solution | None = None) -> list[Panel]:
    """For each device, the first port's rate along its lines; with the residuals of a fit."""
    rates = scan.counts[:, 0] / scan.live_time_s
    found: dict[str, Panel] = {}
    traces: dict[str, list[Trace]] = defaultdict(list)
    for line in scan.lines:
        is_cell = not line.turns and line.element.kind == "liquid-crystal"
        unit = "rotator reading (degrees)" if line.turns else "volts" if is_cell else "millimetres"
        label = f"light at {scan.polarizers_deg[scan.polarizer_of[line.gates[0]]]:g} degrees"
        trace = Trace(line.x, rates[line.gates], label=label)
        traces[line.title].append(_with_fit(trace, scan, line, solution) if solution else trace)
        rate = f"{scan.ports[0]} / {scan.scale}" if scan.scale else f"{scan.ports[0]} singles /s"
        found[line.title] = Panel(line.title, unit, rate, traces[line.title], is_cell)
    return list(found.values())


def _with_fit(trace: Trace, scan: Scan, line: ScanLine, solution: Solution) -> Trace:
    trial, gates, dark_hz = one_trial(solution.values), line.gates, scan.dark_rates_hz[0]
    counts, expected = scan.compared(trial)
    fitted = trace.measured + (expected - counts)[0, gates, 0] / scan.live_time_s[gates]
    errors = solution.residuals.reshape(scan.counts.shape)[gates]
    # Two ports share a fitted brightness, which leaves one residual for the pair.
    residuals = np.sign(errors[:, 0]) * np.linalg.norm(errors, axis=1)
    dense = np.linspace(gates[0], gates[-1], _DRAWN_PER_GATE * len(gates))
    flux = (fitted - dark_hz) / scan.fractions(trial)[0, gates, 0]
    smooth = np.interp(dense, gates, flux) * scan.between(dense).fractions(trial)[0, :, 0] + dark_hz
    curve = np.interp(dense, gates, line.x), smooth
    return replace(trace, fitted=fitted, residuals=residuals, curve=curve)


def _responds(scan: Scan, line: ScanLine, port: int) -> bool:
    rates = scan.rates_hz[:, port]
    brightest = rates[scan.polarizer_of == scan.polarizer_of[line.gates[0]]].max()
    noise = np.mean(scan.variances[line.gates, port] / scan.live_time_s[line.gates] ** 2)
    beyond_noise = rates[line.gates].var(ddof=1) - noise * (1 + _SIGMAS * (2 / len(line.x)) ** 0.5)
    return bool(beyond_noise > (_LEAST_RESPONSE * brightest) ** 2)


def _fault(scan: Scan, solution: Solution) -> str:
    values = solution.values
    for element in scan.elements:
        if element.kind in ("quarter-wave", "half-wave") and _is_close(scan, solution):
            found, stated = values[element.key("retardance")], np.asarray(element.retardance_deg)[0]
            if abs(wrapped(found - stated, 360)) > _WORST_PLATE_DEG:
                return (
                    f"{element.name} retards by {found % 360:.0f} degrees, not about {stated:g}. "
                    "Check the kinds and the order of the elements in the bench file, and the "
                    "wavelength that the plate was made for."
                )
    if not _is_close(scan, solution):
        return (
            f"The fit misses the scan by {unexplained_fraction(scan, solution):.0%} of the signal. "
            "Likely causes: the light flickered or dropped out; the bench file has the elements in "
            "the wrong order, of the wrong kind, or the ports swapped; an element steers the beam "
            "off the detector as it turns; a mount slips; or the polarizer was not in the beam."
        )
    if (number := stray_polarizer(scan, solution)) is not None:
        return (
            f"The light was polarized at {values[f'polarizer {number}']:.0f} degrees when "
            f"{scan.polarizers_deg[number]:g} was asked for. Check that the polarizer was in the "
            "beam and was turned, and that the bench file has the ports the right way round."
        )
    if (leak := largest_leak(solution)) > _WORST_LEAK:
        return (
            f"{leak:.0%} of the light leaves by the wrong port, which is too much for a splitter. "
            "Check that the polarizer suits the wavelength and that no light gets round it."
        )
    for element in scan.elements:
        std = solution.std(element.key("zero"))
        if element.kind != "known" and std > _WORST_ZERO_STD_DEG:
            return (
                f"The scan leaves the axis of {element.name} uncertain by {std:.1f} degrees. "
                "Give a longer --dwell or wider limits, or set the polarizer more closely."
            )
    if solution.dof < _FEWEST_DOF:
        return "The scan has too few gates to check the fit with. Widen the elements' limits."
    return ""


def _is_close(scan: Scan, solution: Solution) -> bool:
    return unexplained_fraction(scan, solution) < _WORST_MISFIT
