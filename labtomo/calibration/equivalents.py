"""Descriptions of a beam that give the same counts, and the choice of the one nearest the bench.

A retarder is unchanged by a quarter turn together with a change of sign of its retardance, and by
whole waves. Those choices never change an operator. But a quarter turn of all retarders at once
swaps R and L, and no count under linear light can tell.
"""

from collections.abc import Mapping

import numpy as np

from labtomo.calibration.chain import Element, Scan
from labtomo.inference.solvers.least_squares import one_trial

# A cell with a compensating plate can fall a little below zero at its highest voltage.
_LEAST_RESIDUAL_DEG = -90.0
_SAME_FIT = 25.0


def wrapped(angle_deg: float, period_deg: float) -> float:
    """The equivalent angle that is nearest to zero."""
    return angle_deg - period_deg * round(angle_deg / period_deg)


def nearest_to_bench(scan: Scan, values: Mapping[str, float]) -> tuple[dict[str, float], bool]:
    """The equivalent parameters nearest to those stated, and whether R and L had to be chosen."""
    unknown = [element for element in scan.elements if element.kind != "known"]
    zeros = [element.key("zero") for element in unknown if not element.is_polarizer]
    turned = {zero: values[zero] + 90 for zero in zeros}
    options = [dict(values), {**values, **turned}]
    for option in options:
        for element in unknown:
            option.update(_usual_form(element, option))
    found, mirrored = ((scan.residuals(one_trial(option)) ** 2).sum() for option in options)
    noise = max(found / scan.counts.size, 1.0)
    if not turned or mirrored > found + _SAME_FIT * noise:
        return options[0], False
    return max(options, key=lambda option: sum(_agreement(e, option) for e in unknown)), True


def _agreement(element: Element, values: Mapping[str, float]) -> float:
    if element.kind == "half-wave":  # Its axes are alike, so it only breaks a tie.
        stated = np.asarray(element.retardance_deg)[0]
        return float(-1e-6 * abs(values[element.key("retardance")] - stated))
    return float(np.cos(np.radians(2 * (values[element.key("zero")] - element.zero_deg))))


def _usual_form(element: Element, values: Mapping[str, float]) -> dict[str, float]:
    zero, retardance, slope = (element.key(name) for name in ("zero", "retardance", "slope"))
    form = {key: values[key] for key in (zero, retardance, slope) if key in values}
    if _has_axes_swapped(element, values):
        form = {key: value + 90 if key == zero else -value for key, value in form.items()}
    form[zero] = element.zero_deg + wrapped(form[zero] - element.zero_deg, 180)
    if element.is_polarizer:
        return form
    fitted = np.ravel(element.retardance(one_trial({**values, **form})))
    if element.retardance_deg is not None:
        excess = np.mean(fitted - element.retardance_deg)
        if element.kind == "liquid-crystal":  # Cells differ least where they retard least.
            excess = fitted.min() - element.retardance_deg.min()
    elif element.kind == "compensator":
        excess = np.mean(fitted)
    else:
        excess = fitted.min() - _LEAST_RESIDUAL_DEG - 180
    form[retardance] -= 360 * round(excess / 360)
    return form


def _has_axes_swapped(element: Element, values: Mapping[str, float]) -> bool:
    stated = element.retardance_deg
    if element.kind in ("liquid-crystal", "polarizer"):
        return False
    if element.kind == "quarter-wave":
        sines = np.sin(np.radians([values[element.key("retardance")], np.asarray(stated)[0]]))
        return bool(sines.prod() < 0)
    if element.kind == "compensator" and stated is not None:
        stated_slope = np.polyfit(np.asarray(element.drive), stated, 1)[0]
        return bool(stated_slope * values[element.key("slope")] < 0)
    return abs(wrapped(values[element.key("zero")] - element.zero_deg, 180)) > 45
