"""What a calibration fit finds, in the form in which it is stored, printed and drawn."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from labtomo.errors import InputError
from labtomo.inference.solvers.least_squares import Quality
from labtomo.physics.arrays import Real


@dataclass(frozen=True)
class Quantity:
    """A fitted parameter of a `part` such as `A.hwp`, and what was believed of it `before`."""

    part: str
    name: str
    value: float
    std: float
    unit: str = ""
    before: float | None = None


@dataclass(frozen=True, eq=False)
class Trace:
    """Points along one line of a scan. `residuals` are in standard deviations.

    `curve` holds the x and y of the fit between the points, for drawing.
    """

    x: Real
    measured: Real
    fitted: Real | None = None
    residuals: Real | None = None
    label: str = ""
    curve: tuple[Real, Real] | None = None


@dataclass(frozen=True, eq=False)
class Panel:
    """Traces that share their axes."""

    title: str
    x_label: str
    y_label: str
    traces: Sequence[Trace]
    logarithmic_x: bool = False


@dataclass(frozen=True, eq=False)
class Finding:
    """The result of one stage of a calibration.

    Attributes:
        values: Bench keys by part, as they go into the calibration.
        quantities: The same for people, with parameters that were fitted on the way.
        choices: What the counts could not decide, what was chosen, and how to settle it.
    """

    values: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    quantities: Sequence[Quantity] = ()
    panels: Sequence[Panel] = ()
    quality: Quality | None = None
    choices: Sequence[str] = ()
    warnings: Sequence[str] = ()


class RefusedError(InputError):
    """A scan supports no calibration. `panels` show it, so that its cause can be seen."""

    def __init__(self, message: str, panels: Sequence[Panel] = ()) -> None:
        super().__init__(message)
        self.panels = panels
