"""Values rounded to their error bars."""

from math import floor, isfinite, log10

import numpy as np

from labtomo.inference.result import Metric
from labtomo.physics.arrays import Real

# For a value with no error bar, or with one that is only rounding noise.
_PLAIN_DECIMALS = 4
_NOISE = 1e-12
# An interval is lopsided when one side is this much longer than the other.
_LOPSIDED = 1.6


def decimals(std: float) -> int:
    """The decimal places that give `std` two significant digits; negative from 100 up."""
    if not isfinite(std) or std < _NOISE:
        return _PLAIN_DECIMALS
    return 1 - floor(log10(float(f"{std:.1e}")))


def shared_decimals(stds: Real) -> int:
    """The decimal places for a table. One wide error bar does not blunt all the other entries."""
    sizes = stds[stds >= _NOISE]
    if not sizes.size:
        return _PLAIN_DECIMALS
    widest = decimals(float(sizes.max()))
    is_outlier = sizes.max() > 5 * np.median(sizes)
    return max(widest + int(is_outlier), 1)


def fixed(value: float, places: int) -> str:
    """`value` to `places` decimals, and never as minus zero."""
    return f"{round(value, places):z.{max(places, 0)}f}"


def with_error(value: float, std: float, sign: str = "±") -> str:
    """Such as `0.9731 ± 0.0012`."""
    places = decimals(std)
    return f"{fixed(value, places)} {sign} {fixed(std, places)}"


def is_lopsided(metric: Metric) -> bool:
    """Whether the value plus or minus its `std` would give a false idea of the interval."""
    shorter, longer = sorted(abs(end - metric.value) for end in metric.interval)
    return longer > _NOISE and (longer > _LOPSIDED * shorter or longer > 3 * metric.std)


def sides(metric: Metric) -> tuple[float, float]:
    """The error bar below and above: `std`, or half of each side of a lopsided interval."""
    if not is_lopsided(metric):
        return metric.std, metric.std
    return abs(metric.value - metric.interval[0]) / 2, abs(metric.interval[1] - metric.value) / 2


def of_metric(metric: Metric, sign: str = "±") -> str:
    """Such as `0.9731 ± 0.0012`, or `0.9861 +0.0061 -0.0008` with half of each side."""
    if not is_lopsided(metric):
        return with_error(metric.value, metric.std, sign)
    places = decimals(metric.std)
    below, above = (fixed(side, places) for side in sides(metric))
    return f"{fixed(metric.value, places)} +{above} -{below}"


def interval(metric: Metric) -> str:
    """Such as `0.9707 to 0.9754`."""
    return " to ".join(fixed(end, decimals(metric.std)) for end in metric.interval)


def concise(values: Real, stds: Real | None, places: int) -> list[list[str]]:
    """A matrix as entries such as `0.497(12)`: the error bar is in units of the last digit."""
    errors = np.zeros_like(values) if stds is None else stds

    def entry(value: float, std: float) -> str:
        if std >= _NOISE:
            return f"{fixed(value, places)}({max(round(std * 10**places), 1)})"
        return "0" if abs(value) < _NOISE else fixed(value, places)

    return [list(map(entry, *rows)) for rows in zip(values.tolist(), errors.tolist(), strict=True)]


def counted(number: float, noun: str) -> str:
    """Such as `1 setting` or `1,296 settings`."""
    return f"{number:,.0f} {noun}{'' if round(number) == 1 else 's'}"


def duration(seconds: float) -> str:
    """Such as `0.5 s`, `4 min 10 s` or `2 h 5 min`."""
    minutes, rest = divmod(round(seconds), 60)
    if not minutes:
        return f"{seconds:.2g} s"
    return f"{minutes} min {rest} s" if minutes < 60 else f"{minutes // 60} h {minutes % 60} min"
