"""A liquid-crystal cell's retardance against voltage, as a smooth and falling curve.

The backbone is R = a + b / (1 + (V/c)^d)^e, from Schnoor et al. (doi:10.1364/AO.408383). Real cells
differ from it by a few degrees, which a short cosine series takes up. The series runs along the
backbone and not along the voltage, so the curve stays flat where the cell does not respond.
"""

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np

from labtomo.calibration.findings import Finding, Panel, Quantity, RefusedError, Trace
from labtomo.inference.solvers.least_squares import Solution, Trials, fit_with_scatter, one_trial
from labtomo.physics.arrays import Real

#: b in degrees, and the logarithms of c in volts, of d, and of the tail's exponent d * e.
SHAPE = ("swing", "threshold", "knee", "tail")

_SHAPE_PRIORS = ((500.0, 2000.0), (0.5, 1.5), (2.0, 1.0), (0.4, 0.7))
_RIPPLES = 20
_FIRST_RIPPLE_DEG = 6.0
_TABULATED = 48
_SMALLEST_FALL_DEG = 0.02
# Cells drift by about 0.4 % per kelvin, and a vendor's table was measured in another room.
_VENDOR_TOLERANCE = 0.02
_WORST_TABLE_SCATTER = 0.04


def retardance(name: str, trials: Trials, volts: Real) -> Real:
    """The retardance in degrees of the cell called `name`, shape (trials, volts)."""
    left = _fraction_left(name, trials, volts)
    total = trials[f"{name} retardance"] + trials[f"{name} swing"] * left
    along = 2 * np.arcsin(np.sqrt(left))  # This stretches both ends: the knee, and the tail.
    for order in range(1, _RIPPLES + 1):
        if (ripple := trials.get(f"{name} ripple {order}")) is not None:
            total = total + ripple * np.cos(order * along)
    return total


def shape_priors(name: str) -> dict[str, tuple[float, float]]:
    return {f"{name} {key}": prior for key, prior in zip(SHAPE, _SHAPE_PRIORS, strict=True)}


def ripple_priors(name: str) -> dict[str, tuple[float, float]]:
    return {f"{name} ripple {n}": (0.0, _FIRST_RIPPLE_DEG / n) for n in range(1, _RIPPLES + 1)}


def likely_shapes(name: str) -> dict[str, Real]:
    """Trials that cover cells from a quarter of a wave to six waves."""
    swings = np.concatenate([[90.0, 140.0], np.arange(200.0, 2300.0, 80.0)])
    grid = product(
        swings, np.log(np.geomspace(0.6, 5, 24)), np.log([4, 12]), np.log([1.0, 1.4, 1.9, 2.6])
    )
    columns = np.array(list(grid)).T[:, :, None]
    return {f"{name} {key}": column for key, column in zip(SHAPE, columns, strict=True)}


def tabulated(
    name: str, solution: Solution, lowest_v: float, highest_v: float
) -> tuple[Real, Real, Real]:
    """Volts, strictly falling degrees and their standard deviations, dense at the bends."""
    dense = np.unique(np.linspace(lowest_v, highest_v, 4001).round(3).clip(lowest_v, highest_v))
    left = _fraction_left(name, one_trial(solution.values), dense)[0]
    way = np.sqrt(left[0] - left) + 0.2 * (dense - lowest_v) / (highest_v - lowest_v)
    way += 0.5 * (np.sqrt(left[0]) - np.sqrt(left))
    chosen = np.searchsorted(way, np.linspace(0, way[-1], _TABULATED)).clip(max=len(dense) - 1)
    volts = dense[np.unique(chosen)]
    degrees, std = solution.derived(lambda trials: retardance(name, trials, volts))
    # Where the fit rises, the falling curve is off by as much.
    std = np.hypot(std, (degrees - np.minimum.accumulate(degrees)).max())
    kept = [0]
    for index in range(1, len(volts)):
        if degrees[index] < degrees[kept[-1]] - _SMALLEST_FALL_DEG:
            kept.append(index)
    return volts[kept], degrees[kept], std[kept]


def curve_values(volts: Real, degrees: Real, tolerance_deg: float) -> dict[str, Any]:
    """A cell's bench keys."""
    curve = {"voltage_v": volts.tolist(), "retardance_deg": degrees.round(3).tolist()}
    return {"curve": curve, "retardance_tolerance_deg": round(tolerance_deg, 4)}


def curve_ends(name: str, volts: Real, degrees: Real, std: Real) -> list[Quantity]:
    return [
        Quantity(name, f"retardance at {volts[end]:g} V", degrees[end], std[end], "deg")
        for end in (0, -1)
    ]


def fit_table(name: str, volts: Real, degrees: Real) -> Finding:
    """A smooth, falling curve through a table that may be noisy, stepped or out of order."""
    order = np.argsort(volts, kind="stable")
    volts, degrees = volts[order], degrees[order]
    start = _table_start(name, volts, degrees)
    priors = {f"{name} retardance": (0.0, 1e4)} | shape_priors(name) | ripple_priors(name)
    solution = fit_with_scatter(
        lambda trials: degrees - retardance(name, trials, volts), start, priors, least_noise=0.05
    )
    grid, curve, std = tabulated(name, solution, volts[0], volts[-1])
    fitted = np.minimum.accumulate(degrees - solution.residuals)
    errors = degrees - fitted
    scatter = float(np.sqrt(np.mean(errors**2)))
    trace = Trace(volts, degrees, fitted, errors / solution.noise, "table", (grid, curve))
    panels = [Panel(name, "volts", "retardance (degrees)", [trace])]
    if len(grid) < 4 or scatter > _WORST_TABLE_SCATTER * np.ptp(degrees):
        raise RefusedError(
            f"The table for {name} is no curve that falls as the voltage rises. It may hold "
            "transmissions, or a retardance that was folded into half a wave. Check --columns.",
            panels,
        )
    tolerance = float(np.hypot(scatter, _VENDOR_TOLERANCE * np.sqrt(np.mean(curve**2))))
    worst = np.abs(errors).argmax()
    return Finding(
        values={name: curve_values(grid, curve, tolerance)},
        quantities=curve_ends(name, grid, curve, np.hypot(std, _VENDOR_TOLERANCE * curve)),
        panels=panels,
        choices=[
            f"The table was smoothed, by {scatter:.2f} degrees rms and most at "
            f"{volts[worst]:g} V ({abs(errors[worst]):.2f} degrees).",
            f"A table says nothing of the cell's age, temperature and axis, so it is trusted to "
            f"{_VENDOR_TOLERANCE:.0%} ({tolerance:.1f} degrees). The cell is measured in place by "
            "'labtomo calibrate liquid-crystal'.",
        ],
    )


def _fraction_left(name: str, trials: Trials, volts: Real) -> Real:
    threshold, knee, tail = (trials[f"{name} {key}"].clip(-6, 6) for key in SHAPE[1:])
    beyond = np.exp(knee) * (np.log(volts.clip(1e-9)) - threshold)
    return np.asarray(np.exp(-np.exp(tail - knee) * np.logaddexp(0, beyond)))


def _table_start(name: str, volts: Real, degrees: Real) -> Mapping[str, float]:
    halfway = volts[np.abs(degrees - (degrees.max() + degrees.min()) / 2).argmin()]
    return {
        f"{name} retardance": float(degrees.min()),
        f"{name} swing": float(np.ptp(degrees)),
        f"{name} threshold": float(np.log(max(halfway, 0.1) / 1.5)),
    }
