"""What a run stores. These models are the run format: fields may be added, never changed."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator

from labtomo.data.dataset import Experiment
from labtomo.errors import InputError

RUN_FORMAT = 2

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


class PlacedStep(Record):
    """One gate, with the position of every axis.

    `goals` says what each beam is set to: a name, a ket as text such as `0.6,0.8j`, or nothing.
    """

    label: str
    positions: dict[str, float]
    dwell_s: float = Field(gt=0)
    goals: tuple[str, ...] = ()
    arrangements: tuple[Arrangement, ...] = ()
    keep_tags: bool = False
    pass_index: int | None = Field(default=None, ge=0)


class Plan(Record):
    """The steps that are known before a run: one pass of a sweep, or else the first step alone.

    `arms` are the arms whose coincidences are counted. A calibration scan has no `experiment`.
    A `computed` run has further steps, which only its procedure can give. `outside_class` names a
    procedure that is not built in, for messages only. `scanned` names the quantity along a curve.
    """

    procedure: str
    experiment: Experiment | None
    arms: tuple[str, ...]
    steps: tuple[PlacedStep, ...] = Field(min_length=1)
    prepared: bool = False
    passes: int = Field(default=1, ge=1)
    precision: float | None = None
    time_limit_s: float | None = None
    counting_limit_s: float | None = None
    adaptive: bool = False
    computed: bool = False
    outside_class: str = ""
    needs_light: bool = True
    scanned: str = ""

    @property
    def axes(self) -> list[str]:
        """Every axis that some step sets."""
        return list(dict.fromkeys(axis for step in self.steps for axis in step.positions))

    def step(self, index: int) -> PlacedStep:
        """The step of row `index`. Every other pass runs backwards, which cancels steady drift."""
        done, offset = divmod(index, len(self.steps))
        return self.steps[-1 - offset if done % 2 else offset]

    def pass_index(self, index: int) -> int:
        """The pass of row `index`. Computed steps count to the last planned one."""
        done = index // len(self.steps)
        return min(done, self.passes - 1) if self.computed else done

    def total(self, done: int) -> int | None:
        """The rows of the planned passes, or of more if `done` has begun them; None if computed."""
        per_pass = len(self.steps)
        return None if self.computed else max(self.passes, -(-done // per_pass)) * per_pass


class Layout(Record):
    """What the columns of a row mean. `window_ps` is the full width that was in force.

    `subgroups` are the parts of groups of three or more channels, from which accidentals follow.
    With a `unit`, the rows hold a meter's readings and no counts.
    """

    axes: tuple[str, ...]
    axis_units: tuple[str, ...]
    channels: tuple[int, ...]
    delays_ps: tuple[int, ...]
    groups: tuple[tuple[int, ...], ...]
    half_window_ps: int
    window_ps: float
    tick_ps: int
    subgroups: tuple[tuple[int, ...], ...] = ()
    unit: str = ""


class Header(Record):
    """All that is known before the first move.

    `standing` has the readings of axes that the run leaves alone; None where there was none.
    """

    format: int = RUN_FORMAT
    id: str
    started_unix_s: float
    sample: str = ""
    point: dict[str, float] = {}
    standing: dict[str, float | None] = {}
    plan: Plan
    parameters: dict[str, Any] = {}
    layout: Layout
    bench: dict[str, Any]
    bench_file: str | None = None
    calibration: dict[str, Any] | None = None
    devices: dict[str, dict[str, Any]]
    versions: dict[str, str]
    analysis: dict[str, Any] = {}
    simulated: bool
    simulation: dict[str, Any] | None = None

    @field_validator("format")
    @classmethod
    def _current(cls, format: int) -> int:
        """An older run is completed as it is read."""
        return RUN_FORMAT


class TagFile(Record):
    """The raw tags of one row: their folder under `tags`, their number and their checksum."""

    name: str = Field(pattern=r"^[\w-]+\.zarr$")
    length: int
    crc32: int


@dataclass(frozen=True)
class Per:
    """Marks a field with a number for each `axis`, `channel`, `group`, `subgroup` or `meter`."""

    dimension: str


class Row(Record):
    """One committed setting: what it was meant to measure, the read-backs, and the raw counts."""

    label: str
    pass_index: int
    goals: tuple[str, ...]
    requested: Annotated[tuple[float, ...], Per("axis")]
    dwell_s: float = Field(gt=0)
    positions: Annotated[tuple[float, ...], Per("axis")]
    singles: Annotated[tuple[int, ...], Per("channel")]
    coincidences: Annotated[tuple[int, ...], Per("group")]
    delayed: Annotated[tuple[int, ...] | None, Per("group")] = None
    partial_coincidences: Annotated[tuple[int, ...], Per("subgroup")] = ()
    readings: Annotated[tuple[float, ...] | None, Per("meter")] = None
    scatter: Annotated[tuple[float, ...] | None, Per("meter")] = None
    samples: int = 0
    independent_samples: Annotated[tuple[float, ...] | None, Per("meter")] = None
    live_time_s: float = Field(gt=0)
    start_unix_s: float
    end_unix_s: float
    tags: TagFile | None = None

    @field_validator("delayed")
    @classmethod
    def _none_if_empty(cls, delayed: tuple[int, ...] | None) -> tuple[int, ...] | None:
        """Without groups, the Zarr record could not tell an empty window from none."""
        return delayed or None

    def step(self, layout: Layout) -> PlacedStep:
        """The step that was asked for, less anything that was arranged by hand."""
        return PlacedStep(
            label=self.label,
            goals=self.goals,
            positions=dict(zip(layout.axes, self.requested, strict=True)),
            dwell_s=self.dwell_s,
            keep_tags=self.tags is not None,
        )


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
