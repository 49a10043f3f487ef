"""The options of reading counts and of analysing them."""

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typing_extensions import TypedDict

from labtomo.errors import InputError
from labtomo.options.declaration import option
from labtomo.options.methods import MethodOptions

if TYPE_CHECKING:
    from labtomo.data.dataset import DataSet
    from labtomo.formats.calibration import Calibration
    from labtomo.formats.text import FilePath
    from labtomo.inference.result import Target
    from labtomo.physics.states import StateLike

#: An estimator's name, or a function from a data set to a matrix or to named numbers.
Method = str | Callable[["DataSet"], Any]

_SEPARATOR_NAMES = {
    "\t": "tab", "\\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "space",
    ":": "colon", "=": "equals",
}  # fmt: skip


def _delays(text: str) -> dict[int, int]:
    try:
        pairs = [pair.split("=") for pair in text.split(",")]
        return {int(channel): int(delay) for channel, delay in pairs}
    except ValueError:
        raise InputError(
            f"Cannot read the delays {text!r}. Write whole picoseconds by channel: 3=4000,4=-500."
        ) from None


def _number_or_word(text: str) -> float | str:
    try:
        return float(text.removesuffix("mm"))
    except ValueError:
        return text


# fmt: off
MethodOption = Annotated["Method | None", option(
    "linear, mle, kalman or bayes (the default) for a state; self-consistent, process, detector, "
    "bell, fringe or dip for those experiments. From Python, also your own function of a data set.",
    metavar="NAME",
)]
Seed = Annotated[int | None, option("Seeds the analysis and any simulated table.", None, "N", ge=0)]
Workers = Annotated[int | None, option(
    "How many sources to analyse at a time; by default one on each core.", None, "N", ge=1
)]
Scheduler = Annotated[str | None, option(
    "A Dask scheduler whose workers can read the sources.", metavar="ADDRESS"
)]
ExportFormat = Annotated[str | None, option(
    "csv, json, npz, quantum-tomography, or zip for a run; by default by suffix.", metavar="NAME"
)]


class _Handedness(TypedDict, total=False):
    handedness: Annotated[Literal["plus", "minus"] | None, option(
        "R is H + iV (plus, the default) or H - iV (minus), in labels and in targets."
    )]


class _FitOptions(_Handedness, total=False):
    target: Annotated["StateLike | Target | None", option(
        'What fidelity is taken to: HR, phi+, "0.6,0,0,0.8j" or a .npy file. From Python, also an '
        "array.", metavar="STATE", label="Target, such as phi+ or HR (optional)",
    )]
    seed: Seed


class AnalysisOptions(_FitOptions, MethodOptions, total=False):
    method: MethodOption


class SheetOptions(TypedDict, total=False):
    columns: Annotated[str | None, option(
        'Roles for columns, by name or number: "counts=CC,time=3".', metavar="ROLE=NAME,..."
    )]
    sheet: Annotated[str | None, option("The sheet of a workbook.", metavar="NAME")]
    decimal: Annotated[Literal["point", "comma"] | None, option("The table's decimal mark.")]
    encoding: Annotated[str | None, option("The file's code page, such as cp1251.", metavar="NAME")]


class FileOptions(SheetOptions, total=False):
    """How to read a counts file. A run has no use for these."""

    rates: Annotated[bool, option("The table holds counts per second.", False)]
    readings_in: Annotated[str | None, option(
        "The table holds a meter's readings in this unit, such as mW, and no counts.",
        metavar="UNIT",
    )]
    live_time_s: Annotated[float | None, option(
        "The time of each row, if the table has none.", metavar="SECONDS", gt=0, le=1e15
    )]
    plates: Annotated[Literal["qwp,hwp", "hwp,qwp"] | None, option(
        "The order in which light meets a table's plates.",
        parse=lambda text: text.lower().replace(" ", ""),
    )]
    separator: Annotated[
        Literal["tab", "semicolon", "bar", "comma", "space", "colon", "equals"] | None,
        option("What parts the cells: comma, semicolon, tab, space, bar, colon or equals.",
               None, "NAME", parse=lambda text: _SEPARATOR_NAMES.get(text, text)),
    ]
    array: Annotated[str | None, option(
        "The array or group that holds the counts, in a MATLAB, HDF5, npz or JSON file.",
        metavar="NAME",
    )]
    labels: Annotated["str | Iterable[str] | None", option(
        'What the rows of a bare array measured: "HH,HV,VV,VH"; or XYZ for XX, XY, XZ, YX, ... ZZ.',
        metavar="LABELS",
    )]
    shots: Annotated[int | float | None, option(
        "The shots behind each row of frequencies or expectation values.", None, "N", ge=1, le=1e15
    )]
    qubit_order: Annotated[Literal["as-written", "reversed", "reversed-digits"] | None, option(
        "as-written; reversed if the first qubit comes last in labels and outcomes, as in Qiskit; "
        "reversed-digits if it does so in the outcomes only.", metavar="ORDER",
    )]
    settings_file: Annotated["FilePath | None", option(
        "The settings of a Quantum-Tomography data file.", metavar="FILE"
    )]


class CountsOptions(_Handedness, FileOptions, total=False):
    half_window_ps: Annotated[int | float | None, option(
        "Count a run's tags again with this window; or a table's window, from which its singles "
        "give the accidentals.", metavar="PS", ge=0, le=1e15,
    )]


class SourceOptions(CountsOptions, total=False):
    calibration: Annotated["FilePath | Calibration | None", option(
        "A calibration folder to apply, in place of any other.", metavar="DIR"
    )]
    delays_ps: Annotated[Mapping[Any, Any] | None, option(
        "Count a run's tags again with these delays, by channel.", None, "CH=PS,...", parse=_delays
    )]


class LoadOptions(SourceOptions, total=False):
    bench: Annotated["FilePath | None", option(
        "The bench file of a table, or one in place of a run's own.", metavar="FILE"
    )]


class EstimateOptions(_FitOptions, MethodOptions, LoadOptions, total=False):
    """The options of `estimate` that follow its method."""


class ReplayOptions(AnalysisOptions, LoadOptions, total=False):
    """All that describes the reading and the analysis of a source."""


class FigureOptions(TypedDict, total=False):
    bare: Annotated[bool, option("Draw figures without their title and small print.", False)]
    width: Annotated[Literal["single", "double"] | float | None, option(
        "The figures' width: single (86 mm) or double (178 mm) for a journal's columns, or any "
        "number of millimetres from 60 to 400.", metavar="WIDTH", parse=_number_or_word,
    )]
