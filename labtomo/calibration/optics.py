"""One fit for all the elements and ports of a beam, from a scan with everything in place."""

from dataclasses import dataclass

import numpy as np

from labtomo.calibration import cell_curve
from labtomo.calibration.chain import Element, Scan
from labtomo.calibration.equivalents import nearest_to_bench
from labtomo.calibration.scan_checks import require_good_fit, require_response
from labtomo.calibration.search import search_elements
from labtomo.inference.solvers.least_squares import Priors, Solution, fit_with_scatter, map_fit

_FREE = 1e4
_BACKLASH_DEG = 0.5
_DEAD_TIME_NS = 50.0
_ROUGHLY_SET_DEG = 10.0
_DRIFT_DEGREES = (1, 2, 4, 7, 11)
_GATES_PER_DRIFT_TERM = 6
# What one more term of the drift must take off chi-squared.
_PRICE_OF_A_TERM = 4.0
_CONTRADICTED_SIGMAS = 4.0


@dataclass(frozen=True, eq=False)
class OpticsFit:
    """`mirrored_too` says that the counts fit as well with R and L swapped.

    `polarizer_trusted` is False where the counts put the polarizer outside its tolerance.
    """

    scan: Scan
    solution: Solution
    mirrored_too: bool
    polarizer_trusted: bool


def fit_optics(
    scan: Scan, *, polarizer_tolerance_deg: float, leaks: tuple[float, float] = (0.0, 0.0)
) -> OpticsFit:
    """Fit a scan, or raise `RefusedError`.

    A half-wave plate turns the light just as a turn of the polarizer does, so the first angle of
    the polarizer has to be taken on trust, to `polarizer_tolerance_deg`. The others are fitted.
    `leaks` are the stated fractions of V and H at the wrong port; one detector sees only one.
    """
    require_response(scan)
    stated, priors = _parameters(scan, leaks)
    start, mirrored_too = nearest_to_bench(scan, search_elements(scan, stated, priors).values)
    for element in scan.elements:
        if element.kind == "liquid-crystal":
            priors |= cell_curve.ripple_priors(element.name)
        if element.readings is not None:
            priors[element.key("backlash")] = (0.0, _BACKLASH_DEG)
    scan, start = _with_its_drift(scan, start, priors)
    profiled = scan.brightness_parameters
    solution = fit_with_scatter(scan.residuals, start, priors, profiled=profiled)

    nominal = scan.polarizers_deg[0]
    std = np.hypot(solution.std("polarizer 0"), polarizer_tolerance_deg)
    trusted = bool(abs(solution.values["polarizer 0"] - nominal) < _CONTRADICTED_SIGMAS * std)
    if trusted:
        priors["polarizer 0"] = (nominal, polarizer_tolerance_deg)
        solution = fit_with_scatter(scan.residuals, solution.values, priors, profiled=profiled)
    require_good_fit(scan, solution)
    return OpticsFit(scan, solution, mirrored_too, trusted)


def _with_its_drift(
    scan: Scan, start: dict[str, float], priors: Priors
) -> tuple[Scan, dict[str, float]]:
    """The scan with the degree of drift that its counts call for, and the parameters under it."""
    if len(scan.ports) == 2:
        return scan, start
    most = max(int(np.bincount(scan.polarizer_of).min()) // _GATES_PER_DRIFT_TERM, 1)
    fits = []
    for option in (scan.with_drift(degree) for degree in _DRIFT_DEGREES if degree <= most):
        found = map_fit(option.residuals, start, priors, profiled=option.brightness_parameters)
        fits.append((option, found))
        start = found.values
    price = _PRICE_OF_A_TERM * max(fits[-1][1].scatter, 1.0) ** 2
    scan, found = min(fits, key=lambda f: f[1].chi_squared + price * f[0].brightness_parameters)
    return scan, found.values


def _parameters(
    scan: Scan, leaks: tuple[float, float]
) -> tuple[dict[str, float], dict[str, tuple[float, float]]]:
    """Every parameter as it is stated, and the priors of those to fit."""
    held = {"leak v": leaks[0], "leak h": leaks[1], "ratio": 0.0, "dead time": 0.0}
    priors = {"dead time": (0.0, _DEAD_TIME_NS)} if scan.errors is None else {}
    for number, angle in enumerate(scan.polarizers_deg):
        priors[f"polarizer {number}"] = (angle, _ROUGHLY_SET_DEG)
    for number, port in enumerate(scan.ports):
        priors[f"dark {number}"] = (scan.dark_rates_hz[number], scan.dark_std_hz[number])
        priors["leak v" if port == "transmitted" else "leak h"] = (0.0, 0.5)
    if len(scan.ports) == 2:
        priors["ratio"] = (0.0, 3.0)
    for element in scan.elements:
        held[element.key("sense")] = element.sense
        priors |= _element_priors(element)
    return held | {name: mean for name, (mean, _) in priors.items()}, priors


def _element_priors(element: Element) -> dict[str, tuple[float, float]]:
    zero, retardance = element.key("zero"), element.key("retardance")
    if element.kind == "known":
        zero_std, retardance_std = (max(std, 1e-4) for std in element.tolerances_deg)
    else:
        zero_std = retardance_std = _FREE
    if element.is_polarizer:
        return {zero: (element.zero_deg, zero_std)}
    priors = {zero: (element.zero_deg, zero_std), retardance: (0.0, retardance_std)}
    if element.kind == "known":
        return priors
    if element.kind == "liquid-crystal":
        return priors | cell_curve.shape_priors(element.name)
    if element.kind == "compensator":
        return priors | {element.key("slope"): (0.0, _FREE)}
    return priors | {retardance: (float(np.asarray(element.retardance_deg)[0]), _FREE)}
