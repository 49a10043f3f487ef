"""The commands for counts that are already there: replay, report and export."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from labtomo.cli.options import (
    Json,
    analysis_options,
    loading_options,
    option,
    switch,
    with_options,
)
from labtomo.cli.output import messages_console, print_json, results_console, say, show
from labtomo.errors import InputError

Source = Annotated[
    str, typer.Argument(metavar="SOURCE", help="A run (folder, zip or URL) or a counts file.")
]


@with_options(analysis_options, loading_options)
def replay(
    sources: Annotated[
        list[str],
        typer.Argument(
            metavar="SOURCE...", help="Runs (folders, zips or URLs), folders of runs, counts files."
        ),
    ],
    table: Annotated[
        Path | None,
        option("FILE", "The new CSV table of results; for many, a dated one by default."),
    ] = None,
    workers: Annotated[int | None, option("N", "Processes to use; by default all cores.")] = None,
    scheduler: Annotated[str | None, option("ADDRESS", "Use this Dask scheduler.")] = None,
    as_json: Json = False,
    **options: Any,
) -> None:
    """Analyse stored runs or counts files."""
    from labtomo.analysis.archive import find_sources

    options, found = _parsed(options), find_sources(sources)
    if found == sources[:1] and len(sources) == 1 and not (table or scheduler):
        _replay_one(sources[0], options, as_json)
        return
    if table is None and not as_json:
        table = Path(time.strftime("replay_%Y-%m-%d_%H%M%S.csv"))
    _replay_many(found, options, table, as_json, workers=workers, scheduler=scheduler)


@with_options(analysis_options, loading_options)
def report(
    source: Source,
    out: Annotated[
        Path | None, option("FILE", "The new page; by default in the run, or beside the file.")
    ] = None,
    figures: Annotated[
        str | None, option("pdf|svg|png", "Also save each figure beside the page.")
    ] = None,
    **options: Any,
) -> None:
    """Write a self-contained HTML report."""
    from labtomo.analysis.exporting import save_report
    from labtomo.analysis.loading import estimate

    if figures not in (None, "pdf", "svg", "png"):
        raise InputError(f"--figures is pdf, svg or png, not {figures!r}.")
    for path in save_report(estimate(source, **_parsed(options)), out, figures):
        say(str(path), console=results_console())


@with_options(analysis_options, loading_options)
def export(
    source: Source,
    destination: Annotated[
        Path, typer.Argument(metavar="FILE", help="The new file: .csv, .json, .npz, .txt or .zip.")
    ],
    result: Annotated[
        bool, switch("--result", "Export the result of the analysis, not the counts.")
    ] = False,
    format: Annotated[
        str | None,
        option("NAME", "csv, json, npz, quantum-tomography or zip; by default by suffix."),
    ] = None,
    **options: Any,
) -> None:
    """Export counts or a result, or pack a run into one zip file."""
    from labtomo.analysis import exporting, loading

    options = _parsed(options)
    if result:
        exporting.export(loading.estimate(source, **options), destination, format)
    elif unused := sorted(options.keys() - loading.loading_options()):
        raise InputError(f"--{unused[0].replace('_', '-')} is for the analysis: add --result.")
    else:
        exporting.export(source, destination, format, **options)
    say(f"Wrote {destination}")


def _replay_one(source: str, options: dict[str, Any], as_json: bool) -> None:
    from labtomo.analysis.loading import estimate
    from labtomo.analysis.stored import keep_analysis
    from labtomo.store.reader import RECORD

    result = estimate(source, **options)
    if result.data.origin.is_run and (Path(source) / RECORD).exists():
        keep_analysis(Path(source), result)
    show(result, as_json)


def _replay_many(
    sources: list[str], options: dict[str, Any], table: Path | None, as_json: bool, **pool: Any
) -> None:
    from rich.progress import MofNCompleteColumn, Progress

    from labtomo.analysis.archive import replay_each
    from labtomo.cli.rows import result_line
    from labtomo.formats.results_table import write_rows

    failures = 0
    console = messages_console()
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    # Standard output may be a pipe while the bar is on the terminal; its lines must stay there.
    progress = Progress(
        *columns,
        console=console,
        transient=True,
        disable=not console.is_terminal,
        redirect_stdout=results_console().is_terminal,
    )

    def rows() -> Iterator[dict[str, Any]]:
        nonlocal failures
        each = replay_each(sources, options, **pool)
        for replayed in progress.track(each, len(sources), description="Replaying"):
            summary = replayed.summary
            failures += "error" in summary
            if as_json:
                print_json(summary)
            else:
                say(result_line(summary["source"], summary), console=results_console())
            yield replayed.row

    with progress:
        if table:
            write_rows(rows(), table)
        else:
            for _ in rows():
                pass
    if table:
        say(f"The table, with every warning, is {table}")
    if failures:
        raise InputError(f"{failures} of {len(sources)} sources failed; their rows say why.")


def _parsed(options: dict[str, Any]) -> dict[str, Any]:
    if (delays := options.get("delays_ps")) is None:
        return options
    try:
        pairs = [pair.split("=") for pair in delays.split(",")]
        return options | {"delays_ps": {int(channel): int(delay) for channel, delay in pairs}}
    except ValueError:
        raise InputError(
            f"Cannot read the delays {delays!r}. Write whole picoseconds by channel: 3=4000,4=-500."
        ) from None
