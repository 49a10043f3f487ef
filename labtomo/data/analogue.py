"""What analogue readings have that counts lack: a unit, a scatter, and a dark reading's error."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from unicodedata import normalize

import numpy as np

from labtomo.errors import InputError
from labtomo.physics.arrays import Real

# With fewer degrees of freedom, Student's t has no variance.
_FEWEST_DOF = 3


@dataclass(frozen=True, eq=False)
class Analogue:
    """Marks a data set's numbers as readings in `unit`. Each array has their shape, (S, K).

    Attributes:
        scatter: The standard deviation of the samples that each reading is the mean of. Without
            `samples`, it is that of the reading itself. None if it is not known.
        samples: How many independent samples those were.
        dark_error: The standard error of the dark reading, which all the readings of an outcome
            share. None if it is not known.
    """

    unit: str
    scatter: Real | None = None
    samples: Real | None = None
    dark_error: Real | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "unit", check_unit(self.unit))
        for name, values in self.arrays():
            least = 1 if name == "samples" else 0
            if not (np.isfinite(values) & (values >= least)).all():
                raise InputError(f"{name} must be finite, and {least} or more.")

    def arrays(self) -> Iterator[tuple[str, Real]]:
        """Those that are known, by name."""
        for name in ("scatter", "samples", "dark_error"):
            if (values := getattr(self, name)) is not None:
                yield name, values

    def mapped(self, change: Callable[[Real], Real]) -> "Analogue":
        """The same of other settings or outcomes."""
        return replace(self, **{name: change(values) for name, values in self.arrays()})  # type: ignore[arg-type]

    @property
    def errors(self) -> Real | None:
        """The standard error of each reading."""
        if self.scatter is None or self.samples is None:
            return self.scatter
        return standard_error(self.scatter, self.samples)


def standard_error(scatter: Real, samples: Real) -> Real:
    """That of a mean, as wide as Student's t: a scatter from few samples may be too low."""
    dof = np.maximum(samples - 1, _FEWEST_DOF)
    return np.asarray(scatter * np.sqrt(dof / (dof - 2) / samples))


def check_unit(unit: str) -> str:
    """The unit in its usual spelling. What is no short name, or is logarithmic, is refused."""
    if not isinstance(unit, str) or not re.fullmatch(r"[^\W\d_][\w./^]{0,11}", unit):
        raise InputError(f"{unit!r} cannot be the unit of readings. Give one such as W, mV or a.u.")
    if unit.lower().startswith("db"):
        raise InputError(
            f"Readings in {unit} are not proportional to the light. Give them in a unit such as mW."
        )
    return normalize("NFKC", unit)
