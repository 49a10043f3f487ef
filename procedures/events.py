"""What a run tells its listeners. A listener's failure or slowness never costs counts."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from labtomo.data.dataset import DataSet
from labtomo.inference.result import Target


@dataclass(frozen=True)
class Started:
    """The folder exists and the first move is next.

    `done` is above 0 when a run is resumed. `total` is None if the steps are computed.
    """

    folder: Path
    procedure: str
    simulated: bool
    done: int
    total: int | None
    target: Target | None


@dataclass(frozen=True)
class Counted:
    """One more setting is safe on disk.

    `total` grows when a pass is added. `time_left_s` is on the bench's clock. Both are None while a
    procedure that computes its steps does not know them. `rates_hz` names each detector's singles
    and each coincidence. `data` holds this setting alone; it is None in a calibration scan.
    Meters give no rates, but each detector's `readings` in their `unit`.
    """

    label: str
    done: int
    total: int | None
    time_left_s: float | None
    rates_hz: Mapping[str, float]
    data: DataSet | None
    readings: Mapping[str, float] = field(default_factory=dict)
    unit: str = ""


@dataclass(frozen=True)
class Notice:
    """Something that the operator should know now, such as a retry or a pause."""

    text: str


@dataclass(frozen=True)
class Ended:
    """Counting is over, and any analysis is next. `outcome` is finished, interrupted or failed."""

    outcome: str


Event = Started | Counted | Notice | Ended
Listener = Callable[[Event], None]
