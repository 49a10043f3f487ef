"""The options of whatever drives a bench: runs, series and calibrations."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Annotated, Literal

from typing_extensions import TypedDict

from labtomo.options.analysis import AnalysisOptions, SheetOptions, SourceOptions
from labtomo.options.declaration import option

if TYPE_CHECKING:
    from labtomo.formats.text import FilePath
    from labtomo.physics.states import StateLike
    from labtomo.procedures.events import Listener
    from labtomo.requests import Operator

#: What a `--mock` without a name stands for.
USUAL_TABLE = "usual"

# fmt: off
Mock = Annotated[str | bool | None, option(
    "Use a simulated table: elliptec, compensator, kinesis, newport, liquid-crystal, polarizer, "
    "motors, fibre, laser or misaligned. Without a name (True in Python) it is the usual one.",
    metavar="[NAME]", parse=lambda name: True if name == USUAL_TABLE else name,
)]
Out = Annotated["FilePath | None", option("The new folder; by default a dated one.", metavar="DIR")]
Dwell = Annotated[float, option(
    "The seconds that each gate lasts.", 1.0, "SECONDS", label="Dwell per gate", ge=0.001, le=86400
)]
Listeners = Annotated["Iterable[Listener]", option("Called with each event.", (), flag=None)]
AskOperator = Annotated["Operator | None", option(
    "Called for whatever must be done by hand; by default the terminal asks.", flag=None
)]
Times = Annotated[int, option("The number of runs in a stability study.", metavar="N", ge=1)]
Interval = Annotated[float, option(
    "The seconds from the start of one repeated run to the next.", 0.0, "SECONDS", ge=0
)]


class MeasurementOptions(TypedDict, total=False):
    """The parameters of every procedure."""

    dwell: Dwell
    arms: Annotated[str, option(
        "Which of the bench's arms to measure.", "", "A,B", label="Arms, or empty for the first"
    )]
    sample: Annotated[str, option("What is measured, for the record.", "", "TEXT", label="Sample")]
    keep_tags: Annotated[bool, option("Store the raw tags too.", False, label="Keep time tags")]
    report: Annotated[bool, option("Write report.html.", True, label="Write a report")]


class SweepOptions(TypedDict, total=False):
    passes: Annotated[int, option(
        "How often to go through the settings, so that drift averages out.",
        1, "N", label="Passes", ge=1, le=100_000,
    )]
    precision: Annotated[float, option(
        "Count on until the fidelity's standard deviation is this small.",
        0.0, "SD", label="Fidelity precision, or 0", ge=0, le=1,
    )]
    time_limit: Annotated[float, option(
        "The seconds that reaching the precision, or an adaptive run, may take.",
        3600.0, "SECONDS", label="Time limit for precision", ge=1, le=1e9,
    )]
    order: Annotated[Literal["fastest", "textbook"], option(
        "The order of the settings.", "fastest", label="Order"
    )]


class AdaptiveOptions(TypedDict, total=False):
    adaptive: Annotated[bool, option(
        "one-qubit, two-qubit: choose the settings and their dwell from the counts so far.",
        False, label="Choose the settings adaptively",
    )]


class ProjectionsOptions(TypedDict, total=False):
    projections: Annotated["FilePath", option(
        "A state's settings: all, tetrahedron, james (the 16 of James et al.), or a file of kets, "
        "polarizer angles or plate angles.", "all", "SET|FILE",
        label="Projections (all, tetrahedron, james or a file)",
    )]


class BellOptions(TypedDict, total=False):
    tomogram: Annotated["FilePath", option(
        "chsh: take the best angles for the state of this run or counts file.", "", "RUN",
        label="Earlier tomogram for the angles (optional)",
    )]


class CurveScanOptions(TypedDict, total=False):
    element: Annotated[str, option(
        "fringe: a retarder to step, in place of turning an analyser. dip: the stage, if it is not "
        "called delay.", "", "NAME", label="Element to scan (optional)",
    )]
    start: Annotated[float, option(
        "fringe, dip: where the scan begins, in degrees or millimetres.",
        0.0, "X", label="Start", ge=-1e4, le=1e4,
    )]
    stop: Annotated[float, option(
        "fringe, dip: where it ends. By default it spans a whole period, or the stage's limits.",
        0.0, "X", label="Stop, or 0 and 0 for the usual range", ge=-1e4, le=1e4,
    )]
    points: Annotated[int, option(
        "fringe, dip: the number of points on a curve.", 25, "N", label="Points", ge=7, le=10_000
    )]
    park: Annotated[bool, option(
        "dip: leave the stage at the centre that was found.", False, label="Park at the centre"
    )]


class InputsOptions(TypedDict, total=False):
    inputs: Annotated[Literal["prepared", "entangled"], option(
        "process: where the inputs come from.", "prepared", label="Inputs"
    )]


class BenchOptions(TypedDict, total=False):
    mock: Mock
    calibration: Annotated["FilePath | None", option(
        "A calibration folder to apply.", metavar="DIR", label="Calibration, if not the bench's"
    )]
    operator: AskOperator


class SeededBenchOptions(BenchOptions, total=False):
    """The table of a command that analyses nothing."""

    seed: Annotated[int | None, option(
        "Seeds a simulated table: its noise and its hidden errors.", None, "N", ge=0
    )]


class SimulatedSourceOptions(TypedDict, total=False):
    state: Annotated["StateLike | None", option(
        "What the simulated source emits.", metavar="STATE", label="Simulated state (optional)"
    )]
    miscalibrated: Annotated[bool, option("Give the simulated table large hidden errors.", False)]
    realtime: Annotated[bool, option(
        "Run the simulated table on the real clock.", False, label="Simulate in real time"
    )]


class SimulationOptions(SimulatedSourceOptions, total=False):
    channel: Annotated["StateLike | None", option(
        "process: the simulated channel, such as hadamard.",
        metavar="CHANNEL", label="Simulated channel (optional)",
    )]


class MotorOptions(TypedDict, total=False):
    """Where the elements that are no analysers are put."""

    set: Annotated["str | Mapping[str, float] | None", option(
        "Set elements by name, such as pump=22.5,delay=12.1.", metavar="NAME=VALUE,...",
        label="Set elements, such as pump=22.5 (optional)",
    )]
    preset: Annotated["FilePath | None", option(
        "Set elements as a preset says: its name, or its file.", metavar="NAME",
        label="Preset (optional)",
    )]
    prepare: Annotated["StateLike | None", option(
        "Turn H light into this state, such as D, HR or 0.6,0.8j.", metavar="STATE",
        label="State to prepare (optional)",
    )]


class TableOptions(BenchOptions, SimulationOptions, total=False):
    """The table that a command drives, real or simulated."""


class RunOptions(
    MeasurementOptions, SweepOptions, AdaptiveOptions, ProjectionsOptions, BellOptions,
    CurveScanOptions, InputsOptions, MotorOptions, TableOptions, AnalysisOptions, total=False,
):
    """The options of a run of any built-in procedure. Each refuses those of the others."""

    listeners: Listeners


class ForecastOptions(TypedDict, total=False):
    """What a dry run needs to know of the source, to say how long a precision takes."""

    rate: Annotated[float | None, option(
        "For a forecast: the coincidences a second in a whole basis, such as HH + HV + VH + VV.",
        None, "PER_SECOND", ge=1e-6, le=1e9,
    )]
    rough_state: Annotated["StateLike | None", option(
        "For a forecast: about what the source emits; by default nearly the target.", None, "STATE"
    )]
    like: Annotated["FilePath | None", option(
        "For a forecast: an earlier run, which gives the state, the rate and the accidentals.",
        None, "RUN",
    )]


class TuningOptions(TypedDict, total=False):
    elements: Annotated[str | None, option(
        "The motors to tune; by default all but delays, polarizers and those set by hand.",
        None, "NAME,...", label="Motors to tune, or empty for all",
    )]
    search: Annotated[bool, option(
        "Search for the plates too, as if they were unknown.", False, label="Search for the plates"
    )]
    save: Annotated[str | None, option(
        "Also keep the result as a named preset.", None, "NAME", label="Save as preset (optional)"
    )]


class TuneOptions(
    TuningOptions, MeasurementOptions, MotorOptions, BenchOptions, SimulatedSourceOptions,
    AnalysisOptions, total=False,
):
    """The options of a tuning. Those of a run apply to its last tomogram."""

    listeners: Listeners


class StageOptions(TypedDict, total=False):
    """The options of a calibration that measures."""

    dwell: Dwell
    arms: Annotated[str | None, option(
        "Scan the optics of these beams only.", metavar="A,B", label="Beams, or empty for all"
    )]
    polarizer_tolerance_deg: Annotated[float, option(
        "How well the polarizer can be set to H, as one sd.", 0.05, "DEGREES",
        label="Polarizer's tolerance (degrees)", ge=0.001, le=10
    )]
    max_delay_ns: Annotated[float, option(
        "How far either way to look for a coincidence peak.", 1000.0, "NS",
        label="Longest delay (ns)", ge=1, le=1e6
    )]
    report: Annotated[bool, option("Draw the plots.", True)]
    listeners: Listeners


class CurveOptions(SheetOptions, total=False):
    element: Annotated[str | None, option("curve: the cell, such as A.cell1.", metavar="NAME")]
    unit: Annotated[Literal["nm", "waves", "deg", "rad"] | None, option(
        "curve: the unit of the retardances, if the table has none."
    )]


class CalibrateOptions(StageOptions, CurveOptions, SourceOptions, total=False):
    equal_purity: Annotated[bool, option("self: the states are known to be equally pure.", False)]
