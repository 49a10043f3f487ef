"""What a run stores. These models are the run format: fields may be added, never changed."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator

from labtomo.data.dataset import Experiment
from labtomo.errors import InputError

RUN_FORMAT = 1

Outcome = Literal["finished", "interrupted", "failed"]


class Record(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Arrangement(Record):
    """Something set up by hand for a step, such as a blocked beam, and how to take it back."""

    text: str
    action: str
    undo_text: str
    undo_action: str
    arguments: dict[str, str | float] = {}


class Step(Record):
    """One gate of a plan. `goals` names what each beam is set to, such as `("H", "R")`."""

    label: str
    positions: dict[str, float]
    dwell_s: float = Field(gt=0)
    goals: tuple[str, ...] = ()
    arrangements: tuple[Arrangement, ...] = ()
    keep_tags: bool = False


class Plan(Record):
    """One pass of a sweep, and when to stop repeating it.

    `arms` are the arms whose coincidences are counted. A calibration scan has no `experiment`.
    """

    procedure: str
    experiment: Experiment | None
    arms: tuple[str, ...]
    steps: tuple[Step, ...] = Field(min_length=1)
    prepared: bool = False
    passes: int = Field(default=1, ge=1)
    precision: float | None = None
    time_limit_s: float | None = None

    @property
    def axes(self) -> list[str]:
        """Every axis that some step sets."""
        return list(dict.fromkeys(axis for step in self.steps for axis in step.positions))

    def step(self, index: int) -> Step:
        """The step of row `index`. Every other pass runs backwards, which cancels steady drift."""
        done, offset = divmod(index, len(self.steps))
        return self.steps[-1 - offset if done % 2 else offset]


class Layout(Record):
    """What the columns of a row mean. `window_ps` is the full width that was in force."""

    axes: tuple[str, ...]
    axis_units: tuple[str, ...]
    channels: tuple[int, ...]
    delays_ps: tuple[int, ...]
    groups: tuple[tuple[int, ...], ...]
    half_window_ps: int
    window_ps: float
    tick_ps: int


class Header(Record):
    """All that is known before the first move."""

    format: int = RUN_FORMAT
    id: str
    started_unix_s: float
    sample: str = ""
    point: dict[str, float] = {}
    plan: Plan
    layout: Layout
    bench: dict[str, Any]
    bench_file: str | None = None
    calibration: dict[str, Any] | None = None
    devices: dict[str, dict[str, Any]]
    versions: dict[str, str]
    analysis: dict[str, Any] = {}
    simulated: bool
    simulation: dict[str, Any] | None = None


class TagFile(Record):
    """The raw tags of one row: their folder under `tags`, their number and their checksum."""

    name: str = Field(pattern=r"^[\w-]+\.zarr$")
    length: int
    crc32: int


class Row(Record):
    """One committed setting: positions as read back, and raw counts."""

    label: str
    pass_index: int
    positions: tuple[float, ...]
    singles: tuple[int, ...]
    coincidences: tuple[int, ...]
    delayed: tuple[int, ...] | None = None
    live_time_s: float = Field(gt=0)
    start_unix_s: float
    end_unix_s: float
    tags: TagFile | None = None

    @field_validator("delayed")
    @classmethod
    def _none_if_empty(cls, delayed: tuple[int, ...] | None) -> tuple[int, ...] | None:
        """Without groups, the Zarr record could not tell an empty window from none."""
        return delayed or None


class Note(Record):
    """Something that happened after `rows` rows. A `warning` is repeated in every result."""

    kind: str
    text: str
    rows: int
    unix_s: float
    warning: bool = False
    details: dict[str, Any] = {}


class Ending(Record):
    outcome: Outcome
    cause: str = ""
    unix_s: float


class Contents(Record):
    """A whole run. It has no `ending` while it is running, or after its process was killed."""

    header: Header
    rows: list[Row]
    notes: list[Note]
    ending: Ending | None

    @property
    def finished(self) -> bool:
        return self.ending is not None and self.ending.outcome == "finished"


class DamagedError(InputError):
    """Stored data fail their checks."""


def require_known_format(version: object) -> None:
    """Refuse a run that a later release wrote."""
    if isinstance(version, int) and version > RUN_FORMAT:
        raise InputError(
            f"This run has format version {version}, but this labtomo reads only up to version "
            f"{RUN_FORMAT}. Upgrade labtomo to open it."
        )
