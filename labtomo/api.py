"""The Python API for whatever needs a bench. The commands call these too."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from labtomo.analysis.stored import conclude
from labtomo.errors import InputError, suggestion
from labtomo.estimators.dispatch import choose_method, method_options
from labtomo.formats.calibration import parse_calibration
from labtomo.formats.text import FilePath
from labtomo.inference.result import Estimate
from labtomo.physics.states import StateLike
from labtomo.procedures.acquisition import continue_run
from labtomo.procedures.bench import Bench, BenchSource
from labtomo.procedures.events import Listener
from labtomo.procedures.series import Series, repeat_sweep, scan_sweep
from labtomo.procedures.sweep import Sweep, dated_folder
from labtomo.procedures.tomography import find_procedure
from labtomo.procedures.warm_up import WarmUp
from labtomo.requests import Operator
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


def run(
    procedure: Procedure,
    bench: Bench | BenchSource | None = None,
    *,
    out: FilePath | None = None,
    **options: Any,
) -> Estimate:
    """Sweep, store the counts in the new folder `out`, and reconstruct.

    Args:
        procedure: A name such as `"two-qubit"`, or a subclass of `labtomo.procedures.Sweep`.
        bench: A bench file or a simulated table, closed afterwards; or a `Bench`, left open.
        out: By default a dated folder under `runs`. It is `result.data.origin.source`.
        options: The options of `labtomo run`, with underscores: `mock` (a name, or True for the
            usual table), `state`, `dwell`, `passes`, `method`, `target` and so on. Also
            `listeners`, functions called with each event, and `operator`, as in `Bench`.
    """
    with set_up(procedure, bench, **options) as setup:
        return setup.sweep(out).run()


def repeat(
    procedure: Procedure,
    bench: Bench | BenchSource | None = None,
    *,
    times: int,
    interval: float = 0.0,
    out: FilePath | None = None,
    **options: Any,
) -> Series:
    """A stability study: `times` runs that start `interval` seconds apart. Options as in `run`."""
    with set_up(procedure, bench, **options) as setup:
        return repeat_sweep(setup.bench, setup.sweep, _series_folder(out), times, interval)


def scan(
    procedure: Procedure,
    bench: Bench | BenchSource | None = None,
    *,
    parameter: str,
    values: Sequence[float],
    apply: Callable[[float], object] | None = None,
    out: FilePath | None = None,
    **options: Any,
) -> Series:
    """A run at each of the `values` of one parameter. Options as in `run`.

    `parameter` is an element's `angle_deg` or `retardance_deg`, such as `input.hwp.angle_deg`,
    or any name of your own. Your own is set by `apply`, or else by the operator.
    """
    scans_input = apply is None and parameter.startswith("input.")
    with set_up(procedure, bench, scans_input=scans_input, **options) as setup:
        folder = _series_folder(out)
        return scan_sweep(setup.bench, setup.sweep, folder, parameter, list(values), apply)


def resume(
    folder: FilePath,
    bench: BenchSource | None = None,
    *,
    listeners: Iterable[Listener] = (),
    operator: Operator | None = None,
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
    mock: str | bool | None = None,
    *,
    calibration: FilePath | None = None,
    operator: Operator | None = None,
    sweep: Sweep | None = None,
    **simulation: Any,
) -> Iterator[Bench]:
    """The bench that the options name. `simulation` describes a `mock` table that suits `sweep`."""
    if (bench is None) == (not mock):
        raise InputError("Give either a bench file (--bench FILE) or a simulated table (--mock).")
    with ExitStack() as held:
        if mock:
            from labtomo.simulation import simulate, table_recipe

            bench = held.enter_context(simulate(table_recipe(mock, sweep, **simulation)))
        for name in ("state", "channel", "realtime", "miscalibrated"):
            if not mock and simulation.get(name) is not None and simulation[name] is not False:
                raise InputError(f"The option {name} describes a simulated table: it needs --mock.")
        if isinstance(bench, Bench):
            if calibration or operator:
                raise InputError("Give the calibration and the operator to the Bench itself.")
            yield bench
        else:
            assert bench is not None
            yield held.enter_context(Bench(bench, calibration=calibration, operator=operator))


@contextmanager
def set_up(
    procedure: Procedure,
    bench: Bench | BenchSource | None = None,
    *,
    mock: str | bool | None = None,
    state: StateLike | None = None,
    channel: StateLike | None = None,
    realtime: bool = False,
    miscalibrated: bool = False,
    calibration: FilePath | None = None,
    operator: Operator | None = None,
    listeners: Iterable[Listener] = (),
    scans_input: bool = False,
    **options: Any,
) -> Iterator[Setup]:
    """Sort the options of `run` into those of the bench, the procedure and the analysis."""
    kind = find_procedure(procedure)
    known = kind().parameter_objects()
    parameters = {name: options.pop(name) for name in options.keys() & known}
    method = choose_method(kind.experiment, options.get("method"))
    allowed = {*known, *method_options(method), "method", "target", "seed", "handedness"}
    for name in options.keys() - allowed:
        hint = suggestion(name, sorted(allowed))
        raise InputError(f"Neither {kind.name} nor {method} has an option {name!r}. {hint}")
    sweep = kind(**parameters)
    with open_bench(
        bench,
        mock,
        calibration=calibration,
        operator=operator,
        sweep=sweep,
        state=state,
        channel=channel,
        handedness=options.get("handedness", "plus"),
        seed=options.get("seed"),
        realtime=realtime,
        miscalibrated=miscalibrated,
        scans_input=scans_input,
    ) as opened:
        if mock:
            from labtomo.simulation import Simulated, simulated_analysis

            assert isinstance(opened.simulation, Simulated)
            given = {name: value for name, value in options.items() if value is not None}
            options = simulated_analysis(opened.simulation, sweep, state, channel) | given
        yield Setup(opened, kind, parameters | {"analysis": options, "listeners": list(listeners)})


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
