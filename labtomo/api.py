"""The Python API for whatever needs a bench. The commands call these too."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Unpack

from labtomo.analysis.stored import conclude
from labtomo.errors import InputError
from labtomo.formats.calibration import parse_calibration
from labtomo.formats.text import FilePath
from labtomo.inference.result import Estimate
from labtomo.options.analysis import AnalysisOptions
from labtomo.options.declaration import checked_given, checked_value, declared, require_known, split
from labtomo.options.keywords import keywords, open_keywords
from labtomo.options.measuring import (
    AskOperator,
    Interval,
    Listeners,
    Out,
    RunOptions,
    SimulationOptions,
    TableOptions,
    Times,
)
from labtomo.procedures.acquisition import continue_run
from labtomo.procedures.bench import Bench, BenchSource
from labtomo.procedures.events import Listener
from labtomo.procedures.series import Series, repeat_sweep, scan_sweep
from labtomo.procedures.sweep import Sweep, dated_folder
from labtomo.procedures.tomography import find_procedure
from labtomo.procedures.warm_up import WarmUp
from labtomo.store.records import Header
from labtomo.store.writer import RunWriter

Procedure = str | type[Sweep]


@dataclass(frozen=True)
class Setup:
    """An open bench, and all that a procedure on it needs but a folder."""

    bench: Bench
    procedure: type[Sweep]
    parameters: dict[str, Any]

    def sweep(self, out: FilePath | None = None) -> Sweep:
        return self.procedure(self.bench, out=out, **self.parameters)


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
        procedure: A name such as `"two-qubit"`, or a subclass of `labtomo.procedures.Sweep`.
        bench: A bench file or a simulated table, closed afterwards; or a `Bench`, left open.
    """
    with set_up(procedure, bench, **options) as setup:
        return setup.sweep(out).run()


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
        return repeat_sweep(setup.bench, setup.sweep, _series_folder(out), times, interval)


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

    `parameter` is an element's `angle_deg` or `retardance_deg`, such as `input.hwp.angle_deg`,
    or any name of your own. Your own is set by `apply`, or else by the operator.
    """
    scans_input = apply is None and parameter.startswith("input.")
    with set_up(procedure, bench, scans_input=scans_input, **options) as setup:
        folder = _series_folder(out)
        return scan_sweep(setup.bench, setup.sweep, folder, parameter, list(values), apply)


@keywords
def resume(
    folder: FilePath,
    bench: BenchSource | None = None,
    *,
    listeners: Listeners = (),
    operator: AskOperator = None,
) -> Estimate:
    """Continue a run that was stopped or killed, and reconstruct.

    The bench and the calibration are the run's own. Give `bench` if an address has changed.
    """
    folder = Path(folder)
    with RunWriter.reopen(folder) as writer, ExitStack() as held:
        header = writer.header
        if header.plan.experiment is None:
            raise InputError(f"{folder} is a calibration scan. Run that calibration again instead.")
        warm_up = WarmUp(header.analysis.get("method"), report=True)
        if writer.contents.finished:
            writer.write_record()
        else:
            source = bench or _bench_of(header, len(writer.rows) + 1, held)
            reopened = held.enter_context(Bench(source, calibration=False, operator=operator))
            if header.calibration:
                reopened.calibration = parse_calibration(header.calibration, str(folder))
            continue_run(reopened, writer, [warm_up, *listeners])
    warm_up.wait()
    return conclude(writer.contents, folder)


@contextmanager
def open_bench(
    bench: Bench | BenchSource | None,
    options: Mapping[str, Any],
    sweep: Sweep | None = None,
    **recipe: Any,
) -> Iterator[Bench]:
    """The bench that the `TableOptions` name. A simulated one suits `sweep` and `recipe`."""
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

            bench = held.enter_context(simulate(table_recipe(mock, sweep, **simulation, **recipe)))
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
    scans_input: bool = False,
    **options: Any,
) -> Iterator[Setup]:
    """Check the options of `run`, and open the bench."""
    kind = find_procedure(procedure)
    own, owner = kind().parameter_objects(), f"The procedure {kind.name}"
    require_known(options, [*declared(TableOptions), *own, *declared(AnalysisOptions)], owner)
    table, rest = split(TableOptions, options)
    parameters = {name: rest.pop(name) for name in own if name in rest}
    given = {name: value for name, value in rest.items() if value is not None}
    table, analysis = (
        checked_given(TableOptions, table, owner),
        checked_given(AnalysisOptions, given, owner),
    )
    sweep = kind(**parameters)
    recipe = {"handedness": analysis.get("handedness", "plus"), "seed": analysis.get("seed")}
    with open_bench(bench, table, sweep, scans_input=scans_input, **recipe) as opened:
        if table.get("mock"):
            from labtomo.simulation import Simulated, simulated_analysis

            assert isinstance(opened.simulation, Simulated)
            state, channel = table.get("state"), table.get("channel")
            given = simulated_analysis(opened.simulation, sweep, state, channel) | given
        yield Setup(opened, kind, parameters | {"analysis": given, "listeners": list(listeners)})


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
