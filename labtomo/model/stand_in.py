"""The Poisson numbers that stand in for analogue readings inside the pipeline, and the way back.

A reading y with the standard error s becomes the number n = k y + b, with n = (k s)**2. A Poisson
likelihood of n is then the Gaussian one of y, since n is large. The scale k = (y + margin) / s**2
leaves the offset b positive, also for a negative reading and for any noise that is simulated.
"""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from labtomo.data.analogue import Analogue
from labtomo.data.dataset import DataSet
from labtomo.physics.arrays import Real

#: No reading is trusted beyond this fraction of the brightest, as no meter is that linear.
LEAST_ERROR = 1e-4

# The margin is this fraction of the brightest reading, and so many standard errors.
_MARGIN, _MARGIN_ERRORS = 0.25, 100
# Rounding makes the numbers the same to the last bit in every unit, and so the random draws too.
_DECIMALS = 10


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StandIn(DataSet):
    """Counts that are `scale * signal + offset`, where the signal is a reading less its `dark`.

    Signals are in units of the `brightest`, and so is `dark_error`. Arrays have the shape (S, K).
    """

    of: Analogue
    brightest: float
    scale: Real
    offset: Real
    dark: Real
    dark_error: Real

    @property
    def has_known_noise(self) -> bool:
        return self.of.scatter is not None

    @property
    def stray_unit(self) -> Real:
        return self.scale * float(np.abs((self.counts - self.offset) / self.scale).mean())

    @property
    def background_variance(self) -> float:
        shared = (self.scale * self.dark_error).sum(axis=0)
        return float(self.counts.sum() + shared @ shared)

    def totals(self, signal: Real) -> tuple[Real, Real, Real]:
        """Each outcome has a scale of its own, so it is the readings that are added up."""
        light = ((self.counts - self.background) / self.scale).sum(axis=1)
        errors = np.sqrt((self.counts / self.scale**2).sum(axis=1))
        counts, scale, offset = _poisson_numbers(light, errors)
        return counts, offset, scale * (signal / self.scale).sum(axis=1)

    def select(self, settings: ArrayLike) -> "StandIn":
        rows, selected = np.asarray(settings), super().select(settings)
        assert isinstance(selected, StandIn)
        own = {n: getattr(self, n)[rows] for n in ("scale", "offset", "dark", "dark_error")}
        return replace(selected, of=self.of.mapped(lambda values: values[rows]), **own)

    def to_readings(self, counts: Real) -> Real:
        """The readings that numbers of shape (..., S, K) stand for."""
        return np.asarray((counts - self.offset) / self.scale * self.brightest + self.dark)

    def as_measured(self) -> DataSet:
        """The data set of the readings that these numbers stand for."""
        readings: dict[str, Any] = {
            "counts": self.to_readings(self.counts),
            "background": self.to_readings(self.background),
            "weights": self.exposure / self.scale,
            "analogue": self.of,
        }
        return DataSet(**_fields(self) | readings)


def stand_in(data: DataSet, least_error: float = LEAST_ERROR) -> StandIn:
    """The numbers for a data set of readings. `least_error` is a fraction of the brightest."""
    assert data.analogue
    unit = brightest(data)

    def relative(values: Real | None) -> Real:
        return np.zeros_like(data.counts) if values is None else (values / unit).round(_DECIMALS)

    signal = relative(data.counts - data.background)
    errors = np.hypot(relative(data.analogue.errors), least_error)
    counts, scale, offset = _poisson_numbers(signal, errors)
    numbers: dict[str, Any] = {
        "counts": counts,
        "background": offset,
        "weights": data.exposure * scale / data.live_time_s[:, None],
        "analogue": None,
        # Against a token noise, any two passes would seem to have drifted.
        "passes": data.passes if data.has_known_noise else None,
    }
    return StandIn(
        **_fields(data) | numbers,
        of=data.analogue,
        brightest=unit,
        scale=scale,
        offset=offset,
        dark=data.background,
        dark_error=relative(data.analogue.dark_error),
    )


def brightest(data: DataSet) -> float:
    """The largest size of a reading less its dark, or 1 if all are zero."""
    return float(np.abs(data.counts - data.background).max()) or 1.0


def _poisson_numbers(signal: Real, errors: Real) -> tuple[Real, Real, Real]:
    scale = (signal.clip(0) + _MARGIN + _MARGIN_ERRORS * errors) / errors**2
    counts = np.rint((scale * errors) ** 2)
    return counts, scale, counts - scale * signal


def _fields(data: DataSet) -> dict[str, Any]:
    return {field.name: getattr(data, field.name) for field in fields(DataSet)}
