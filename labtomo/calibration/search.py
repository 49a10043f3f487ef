"""Finding the elements of a scan from nothing: any zero, either sense, any curve."""

from collections.abc import Iterator, Mapping

import numpy as np

from labtomo.calibration import cell_curve
from labtomo.calibration.chain import Element, Scan, ScanLine
from labtomo.inference.solvers.least_squares import Priors, Solution, Trials, map_fit, one_trial
from labtomo.physics.arrays import Real

_GUESSES_PER_ANGLE = 8
_FEWEST_GUESSES, _MOST_GUESSES = 512, 16384
_BATCH = 512
_REFINED = 16
_REFINED_SHAPES = 6
_QUICK_STEPS = 20
# No other arrangement of the elements comes this close to the counts, as a fraction of the signal.
_SURELY_RIGHT = 0.008
_WORST_POLARIZER_DEG = 15.0
_HANDICAP = 2.0


def search_elements(scan: Scan, stated: Mapping[str, float], priors: Priors) -> Solution:
    """The best fit over all zeros, senses and phases; `stated` has the bench's own parameters."""
    start = dict(stated)
    for element in scan.elements:
        if element.drive is not None and element.kind != "known":
            start |= _drive_shape(scan, element)
    fits = []
    for guess in _guesses(scan, start):
        found = map_fit(
            scan.residuals, guess, priors, profiled=scan.brightness_parameters,
            most_steps=_QUICK_STEPS,
        )  # fmt: skip
        # With every sense reversed, the fit can be just as good by mirroring the polarizer too.
        strayed = stray_polarizer(scan, found) is not None
        if not strayed and unexplained_fraction(scan, found) < _SURELY_RIGHT:
            return found
        fits.append((found.chi_squared * (_HANDICAP if strayed else 1), found))
    return min(fits, key=lambda fit: fit[0])[1]


def stray_polarizer(scan: Scan, solution: Solution) -> int | None:
    """The number of a polarizer's angle that was fitted far from where it was asked for."""
    errors = [abs(solution.values[f"polarizer {n}"] - a) for n, a in enumerate(scan.polarizers_deg)]
    return int(np.argmax(errors)) if max(errors) > _WORST_POLARIZER_DEG else None


def unexplained_fraction(scan: Scan, solution: Solution) -> float:
    """The rms misfit beyond what counting noise may make, as a fraction of the greatest signal."""
    dof = max(solution.dof, 1.0)
    beyond = 1 - (dof + 4 * np.sqrt(2 * dof)) / max(solution.chi_squared, 1e-9)
    counts, expected = scan.compared(one_trial(solution.values))
    errors = (counts - expected)[0] / scan.live_time_s[:, None]
    brightest = np.array(
        [scan.rates_hz[scan.polarizer_of == n].max() for n in range(len(scan.polarizers_deg))]
    )
    relative = errors / brightest[scan.polarizer_of, None]
    return float(np.sqrt(max(beyond, 0) * np.mean(relative**2)))


def _guesses(scan: Scan, start: Mapping[str, float]) -> Iterator[dict[str, float]]:
    """Starting points, the likeliest first."""
    unknown = [element for element in scan.elements if element.kind != "known"]
    angles = sum(1 + (element.drive is not None) for element in unknown)
    count = int(np.clip(2 * _GUESSES_PER_ANGLE**angles, _FEWEST_GUESSES, _MOST_GUESSES))
    random = np.random.default_rng(0)
    trials = {name: np.full((count, 1), value, dtype=float) for name, value in start.items()}
    for element in unknown:
        if element.drive is not None:
            trials[element.key("retardance")] = random.uniform(0, 360, (count, 1))
    # The bench is usually near the truth, and then the search over zeros is not needed.
    yield from _likeliest(scan, {name: rows[:_BATCH] for name, rows in trials.items()}, 1)
    for element in unknown:
        trials[element.key("zero")] = element.zero_deg + random.uniform(-90, 90, (count, 1))
        trials[element.key("sense")] = random.choice([-1.0, 1.0], (count, 1))
    yield from _likeliest(scan, trials, _REFINED)


def _likeliest(scan: Scan, trials: Trials, number: int) -> Iterator[dict[str, float]]:
    count = len(trials["leak v"])
    batches = (
        {name: rows[first : first + _BATCH] for name, rows in trials.items()}
        for first in range(0, count, _BATCH)
    )
    errors = [_mismatch(scan, scan.horizontal_fraction(batch)) for batch in batches]
    for index in np.argsort(np.concatenate(errors))[:number]:
        yield {name: float(rows[index, 0]) for name, rows in trials.items()}


def _mismatch(scan: Scan, horizontal: Real) -> Real:
    """How far the first port's rates are from proportional to its fraction, shape (trials,)."""
    fractions = horizontal if scan.ports[0] == "transmitted" else 1 - horizontal
    total = np.zeros(len(fractions))
    for number in range(len(scan.polarizers_deg)):
        gates = scan.polarizer_of == number
        rates, fraction = scan.rates_hz[gates, 0], fractions[:, gates]
        total += 1 - (fraction @ rates) ** 2 / ((fraction**2).sum(axis=1) * (rates @ rates) + 1e-30)
    return total


def _drive_shape(scan: Scan, element: Element) -> dict[str, float]:
    """A cell's curve or a wedge's slope, up to an offset, from the element's own lines.

    Whatever the other elements do, each such line is a sinusoid in the element's retardance.
    """
    lines = [line for line in scan.lines if line.element is element and not line.turns]
    if element.kind == "compensator":
        travel = np.ptp(np.asarray(element.drive))
        waves = np.arange(0.2, len(lines[0].gates) / 2, 0.05)
        shapes = {element.key("slope"): 360 * waves[:, None] / travel}
        priors = {element.key("slope"): (0.0, 1e5)}
    else:
        shapes = cell_curve.likely_shapes(element.name)
        priors = cell_curve.shape_priors(element.name)
    offset = element.key("retardance")

    def residuals(trials: Trials) -> Real:
        phases = np.radians(element.retardance({**trials, offset: np.zeros((1, 1))}))
        return np.hstack([_off_sinusoid(scan, line, phases[:, line.gates]) for line in lines])

    errors = (residuals(shapes) ** 2).sum(axis=1)
    starts = [
        {name: float(rows[index, 0]) for name, rows in shapes.items()}
        for index in np.argsort(errors)[:_REFINED_SHAPES]
    ]
    refined = [map_fit(residuals, start, priors, most_steps=_QUICK_STEPS) for start in starts]
    return min(refined, key=lambda solution: solution.chi_squared).values


def _off_sinusoid(scan: Scan, line: ScanLine, phases: Real) -> Real:
    rates = scan.rates_hz[line.gates, 0]
    basis = np.stack([np.ones_like(phases), np.cos(phases), np.sin(phases)], axis=1)
    normal = basis @ basis.swapaxes(1, 2) + 1e-6 * np.eye(3)
    fitted = (np.linalg.solve(normal, (basis @ rates)[..., None]) * basis).sum(axis=1)
    noise = np.sqrt(scan.variances[:, 0].mean()) / scan.live_time_s[line.gates]
    return np.asarray((rates - fitted) / noise)
