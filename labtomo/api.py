"""The Python API for whatever needs a bench. The commands call these too."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Unpack

from labtomo.analysis.stored import REPORT, analysis_to_store, conclude
from labtomo.bench.motors import names_an_element, parse_values
from labtomo.errors import InputError
from labtomo.formats.text import FilePath
from labtomo.inference.result import Estimate
from labtomo.options.analysis import AnalysisOptions, MethodOption
from labtomo.options.declaration import (
    checked,
    checked_given,
    checked_value,
    declared,
    require_known,
    split,
)
from labtomo.options.keywords import keywords, open_keywords
from labtomo.options.measuring import (
    AskOperator,
    Interval,
    Listeners,
    MotorOptions,
    Out,
    RunOptions,
    SimulationOptions,
    TableOptions,
    Times,
    TuneOptions,
    TuningOptions,
)
from labtomo.procedures.bench import Bench, BenchSource
from labtomo.procedures.events import Listener
from labtomo.procedures.measurement import Measurement, dated_folder
from labtomo.procedures.resumption import (
    method_of,
    procedure_of,
    require_consent_to_code,
    take_the_rest,
)
from labtomo.procedures.series import Series, repeat_runs, scan_runs
from labtomo.procedures.tomography import find_procedure
from labtomo.procedures.tuning.tune import SIMULATED_TABLE, Tuning, tomography_for, tune_table
from labtomo.procedures.warm_up import WarmUp
from labtomo.store.records import Header
from labtomo.store.writer import RunWriter

Procedure = str | type[Measurement]


@dataclass(frozen=True)
class Setup:
    """An open bench, and all that a procedure on it needs but a folder."""

    bench: Bench
    procedure: type[Measurement]
    parameters: dict[str, Any]
    held: dict[str, float] = field(default_factory=dict)

    def make(self, out: FilePath | None = None) -> Measurement:
        measurement = self.procedure(self.bench, out=out, **self.parameters)
        measurement.held = measurement.held | self.held
        return measurement


@open_keywords
def run(
    procedure: Procedure,
    bench: Bench | BenchSource | None = None,
    *,
    out: Out = None,
    **options: Unpack[RunOptions],
) -> Estimate:
    """Measure, store the counts in a new folder, and analyse them.

    The folder is `result.data.origin.source`. Your own procedure's parameters are keywords too.

    Args:
        procedure: A name such as `"two-qubit"`, or your subclass of `Measurement` or `Sweep`.
        bench: A bench file or a simulated table, closed afterwards; or a `Bench`, left open.
    """
    with set_up(procedure, bench, **options) as setup:
        return setup.make(out).run()


@open_keywords
def repeat(
    procedure: Procedure,
    bench: Bench | BenchSource | None = None,
    *,
    times: Times,
    interval: Interval = 0.0,
    out: Out = None,
    **options: Unpack[RunOptions],
) -> Series:
    """A stability study: `times` runs that start `interval` seconds apart, each as in `run`."""
    times = checked_value("times", declared(repeat)["times"], times)
    interval = checked_value("interval", declared(repeat)["interval"], interval)
    with set_up(procedure, bench, **options) as setup:
        return repeat_runs(setup.bench, setup.make, _series_folder(out), times, interval)


@open_keywords
def scan(
    procedure: Procedure,
    bench: Bench | BenchSource | None = None,
    *,
    parameter: str,
    values: Sequence[float],
    apply: Callable[[float], object] | None = None,
    out: Out = None,
    **options: Unpack[RunOptions],
) -> Series:
    """A run at each of the `values` of one parameter, each as in `run`.

    `parameter` is a motor, or an element's quantity such as `input.hwp.angle_deg`, or any name
    of your own. Your own is set by `apply`, or else by the operator.
    """
    with set_up(procedure, bench, scanned="" if apply else parameter, **options) as setup:
        folder = _series_folder(out)
        return scan_runs(setup.bench, setup.make, folder, parameter, list(values), apply)


@keywords
def tune(
    bench: Bench | BenchSource | None = None, *, out: Out = None, **options: Unpack[TuneOptions]
) -> Tuning:
    """Move the motors that are no analysers until the state is as near the `target` as it can be.

    It counts for less than four tomograms of this `dwell`, and leaves the motors where it ends.

    Args:
        bench: A bench file or a simulated table, closed afterwards; or a `Bench`, left open.
    """
    given, rest = split(TuningOptions, options)
    how = checked(TuningOptions, given, "A tuning")
    procedure = tomography_for(rest.get("target"))
    if rest.get("mock") is True:
        rest["mock"] = SIMULATED_TABLE
    with set_up(procedure, bench, **rest) as setup:
        folder = Path(out) if out else dated_folder(Path("runs"), "tune")
        return tune_table(setup.bench, setup.make, folder, **how)


@keywords
def resume(
    folder: FilePath,
    bench: Bench | BenchSource | None = None,
    *,
    procedure: type[Measurement] | None = None,
    method: MethodOption = None,
    listeners: Listeners = (),
    operator: AskOperator = None,
) -> Estimate:
    """Continue a run that was stopped or killed, and analyse it.

    The calibration, the parameters and the analysis are the run's own.

    Args:
        folder: The run.
        bench: An open `Bench`, or the bench file if an address has changed; by default the run's.
            If that names Python code, the operator is asked before it is imported.
        procedure: Your own class, if it computes the run's steps or supplies its analysis.
    """
    folder = Path(folder)
    with RunWriter.reopen(folder) as writer, ExitStack() as held:
        header, was_finished = writer.header, writer.contents.finished
        own = procedure_of(writer, procedure)
        method = method_of(header, own, method)
        has_report = was_finished and (folder / REPORT).exists()
        report = header.parameters.get("report", True) and not has_report
        warm_up = WarmUp(method or header.analysis.get("method"), report=report)
        if was_finished:
            writer.mend_record()
        else:
            source = bench or _bench_of(header, len(writer.rows) + 1, held)
            options = {"calibration": False, "operator": operator}
            reopened = held.enter_context(open_bench(source, options))
            if bench is None:
                require_consent_to_code(reopened, folder)
            take_the_rest(writer, own, reopened, method, [warm_up, *listeners])
    warm_up.wait()
    return conclude(writer.contents, folder, method, report=report)


@contextmanager
def open_bench(
    bench: Bench | BenchSource | None,
    options: Mapping[str, Any],
    procedure: Measurement | None = None,
    **recipe: Any,
) -> Iterator[Bench]:
    """The bench that the `TableOptions` name. A simulated one suits `procedure` and `recipe`."""
    simulation, _ = split(SimulationOptions, options)
    mock, calibration = options.get("mock"), options.get("calibration")
    if (bench is None) == (not mock):
        raise InputError("Give either a bench file (--bench FILE) or a simulated table (--mock).")
    given = [name for name, value in simulation.items() if value is not None and value is not False]
    if given and not mock:
        raise InputError(f"The option {given[0]} describes a simulated table: it needs --mock.")
    with ExitStack() as held:
        if mock:
            from labtomo.simulation import simulate, table_recipe

            bench = held.enter_context(
                simulate(table_recipe(mock, procedure, **simulation, **recipe))
            )
        if isinstance(bench, Bench):
            if calibration or options.get("operator"):
                raise InputError("Give the calibration and the operator to the Bench itself.")
            yield bench
        else:
            assert bench is not None
            yield held.enter_context(
                Bench(bench, calibration=calibration, operator=options.get("operator"))
            )


@contextmanager
def set_up(
    procedure: Procedure,
    bench: Bench | BenchSource | None = None,
    *,
    listeners: Iterable[Listener] = (),
    scanned: str = "",
    **options: Any,
) -> Iterator[Setup]:
    """Check the options of `run`, and open the bench. A series may have `scanned` a quantity."""
    kind = find_procedure(procedure)
    own, owner = kind().parameter_objects(), f"The procedure {kind.name}"
    groups = (TableOptions, MotorOptions, AnalysisOptions)
    require_known(options, [*own, *(name for group in groups for name in declared(group))], owner)
    table, rest = split(TableOptions, options)
    parameters = {name: rest.pop(name) for name in own if name in rest}
    motors, rest = split(MotorOptions, rest)
    table, example = checked_given(TableOptions, table, owner), kind(**parameters)
    given = {name: value for name, value in rest.items() if value is not None}
    # The target must wait for the bench, which tells its size.
    early = {"method": example.default_method(), **given, "target": None}
    analysis = analysis_to_store(kind.experiment, (), **early)
    recipe = {"handedness": analysis["handedness"], "seed": analysis["seed"]}
    values = parse_values(motors.get("set") or {})
    recipe["prepare"] = motors.get("prepare")
    scans_input = any(name.startswith("input.") for name in (scanned, *values))
    with open_bench(bench, table, example, scans_input=scans_input, **recipe) as opened:
        held = opened.positions_for(
            values,
            preset=motors.get("preset"),
            prepare=motors.get("prepare"),
            handedness=analysis["handedness"],
        )
        if table.get("mock"):
            from labtomo.simulation import Simulated, simulated_analysis

            assert isinstance(opened.simulation, Simulated)
            state, channel = table.get("state"), table.get("channel")
            defaults = simulated_analysis(opened.simulation, example, state, channel)
            # Motors change the state, so that the one which the source emits is no target.
            is_moved = held or names_an_element(opened.spec, scanned)
            given = given if is_moved else defaults | given
        more = {"analysis": given, "listeners": list(listeners)}
        yield Setup(opened, kind, parameters | more, held)


def _series_folder(out: FilePath | None) -> Path:
    return Path(out) if out else dated_folder(Path("runs"), "series")


def _bench_of(header: Header, noise_stream: int, held: ExitStack) -> BenchSource:
    if header.simulation:
        from labtomo.simulation import simulate

        return held.enter_context(simulate(header.simulation, noise_stream))
    if header.simulated:
        raise InputError("This run's simulated table was made in Python. Pass it as the bench.")
    if header.bench_file and Path(header.bench_file).is_file():
        return header.bench_file
    return header.bench
