"""Options that several commands share. Each flag has the name of its Python keyword."""

import inspect
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

#: What a `--mock` without a name stands for.
USUAL_TABLE = "usual"

Command = Callable[..., None]


def option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=False)


def switch(name: str, text: str) -> Any:
    return typer.Option(name, help=text, show_default=False)


BenchFile = Annotated[Path | None, option("FILE", "The bench file that describes the table.")]
Mock = Annotated[
    str | None,
    option(
        "[NAME]",
        "Use a simulated table: elliptec, compensator, kinesis, newport, liquid-crystal or "
        "misaligned.",
    ),
]
Miscalibrated = Annotated[
    bool, switch("--miscalibrated", "Give the simulated table large hidden errors.")
]
Realtime = Annotated[bool, switch("--realtime", "Run the simulated table on the real clock.")]
CalibrationFolder = Annotated[Path | None, option("DIR", "A calibration to apply.")]
Out = Annotated[Path | None, option("DIR", "The new folder; by default a dated one.")]
Seed = Annotated[int | None, option("N", "Seeds the analysis and any simulated table.")]
Json = Annotated[bool, switch("--json", "Print one JSON object per result, and nothing else.")]


def mock_table(mock: str | None) -> str | bool | None:
    """The value of `--mock` as the Python API takes it."""
    return True if mock == USUAL_TABLE else mock


def analysis_options(
    method: Annotated[
        str | None,
        option(
            "NAME",
            "linear, mle, kalman or bayes (the default) for a state; self-consistent, process or "
            "detector for those experiments.",
        ),
    ] = None,
    target: Annotated[
        str | None,
        option("STATE", 'What fidelity is taken to: HR, phi+, "0.6,0,0,0.8j" or a .npy file.'),
    ] = None,
    handedness: Annotated[
        str | None, option("plus|minus", "R is H + iV (plus, the default) or H - iV (minus).")
    ] = None,
    seed: Seed = None,
    prior: Annotated[
        str | None, option("NAME", "bayes: hilbert-schmidt (the default), bures, alpha or lum.")
    ] = None,
    alpha: Annotated[float | None, option("X", "bayes: the parameter of the prior alpha.")] = None,
    likelihood: Annotated[
        str | None, option("NAME", "bayes: auto (the default), full, lost-qubits or pseudo.")
    ] = None,
    efficiencies: Annotated[
        str | None, option("shared|per-basis", "bayes: the path efficiencies of lost qubits.")
    ] = None,
    stray_light: Annotated[
        bool | None,
        switch("--stray-light/--no-stray-light", "bayes: whether singles may hold other light."),
    ] = None,
    apparatus: Annotated[
        bool | None,
        switch("--apparatus/--no-apparatus", "bayes: whether to sample the bench's tolerances."),
    ] = None,
    sampler: Annotated[str | None, option("auto|nuts|pcn|slice", "bayes: the sampler.")] = None,
    chains: Annotated[int | None, option("N", "bayes: the number of chains.")] = None,
    draws: Annotated[int | None, option("N", "bayes: the draws of each chain.")] = None,
    resamples: Annotated[int | None, option("N", "mle: the number of bootstrap fits.")] = None,
    restriction: Annotated[
        str | None, option("nearest|marginal|none", "kalman: how the mean is made physical.")
    ] = None,
    detector_model: Annotated[
        str | None, option("two-port|heralded", "self-consistent: the model of the detector.")
    ] = None,
    input_state: Annotated[
        str | None, option("STATE", "process: the state of the entangled pair (phi+).")
    ] = None,
    max_photons: Annotated[
        int | None, option("N", "detector: the highest photon number of the POVM.")
    ] = None,
) -> None:
    """The options of `estimate`."""


def loading_options(
    bench: Annotated[
        Path | None, option("FILE", "The apparatus of a table, or one in place of a run's own.")
    ] = None,
    calibration: CalibrationFolder = None,
    half_window_ps: Annotated[
        int | None,
        option("PS", "Count a run's tags again with this window; or a table's, for accidentals."),
    ] = None,
    delays_ps: Annotated[
        str | None, option("CH=PS,...", "Count a run's tags again with these delays.")
    ] = None,
    columns: Annotated[
        str | None, option("ROLE=NAME,...", 'Name the columns of a log: "counts=CC,time=3".')
    ] = None,
    sheet: Annotated[str | None, option("NAME", "The sheet of a workbook.")] = None,
    rates: Annotated[bool, switch("--rates", "The table holds counts per second.")] = False,
    live_time_s: Annotated[
        float | None, option("SECONDS", "The time of each row, if the table has none.")
    ] = None,
    plates: Annotated[
        str | None, option("qwp,hwp|hwp,qwp", "The order in which light meets a table's plates.")
    ] = None,
    decimal: Annotated[str | None, option("point|comma", "The table's decimal mark.")] = None,
    encoding: Annotated[str | None, option("NAME", "The file's code page, such as cp1251.")] = None,
    settings_file: Annotated[
        Path | None, option("FILE", "The settings of a Quantum-Tomography data file.")
    ] = None,
) -> None:
    """The options of `load`."""


def with_options(*groups: Callable[..., None]) -> Callable[[Command], Command]:
    """Add the parameters of each group to a command, which gets those given in its `**options`."""

    def decorate(command: Command) -> Command:
        own = [p for p in inspect.signature(command).parameters.values() if p.kind != p.VAR_KEYWORD]
        added = [p for group in groups for p in inspect.signature(group).parameters.values()]

        @wraps(command)
        def with_given(**arguments: Any) -> None:
            for parameter in added:
                if arguments[parameter.name] is parameter.default:
                    del arguments[parameter.name]
            command(**arguments)

        parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in (*own, *added)]
        with_given.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        with_given.__annotations__ = {p.name: p.annotation for p in parameters}
        return with_given

    return decorate
