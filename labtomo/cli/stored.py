"""The commands for counts that are already there: replay, report and export."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Literal, Unpack

import typer

from labtomo.cli.options import Json
from labtomo.cli.output import messages_console, print_json, results_console, say, show
from labtomo.errors import InputError
from labtomo.options.analysis import (
    ExportFormat,
    FigureOptions,
    LoadOptions,
    ReplayOptions,
    Scheduler,
    Workers,
)
from labtomo.options.declaration import flag, option, split

Source = Annotated[
    str, typer.Argument(metavar="SOURCE", help="A run (folder, zip or URL) or a counts file.")
]


class _ReportOptions(FigureOptions, ReplayOptions, total=False):
    pass


def replay(
    sources: Annotated[
        list[str],
        typer.Argument(
            metavar="SOURCE...",
            help="Runs (folders, zips or URLs), counts files, or folders of either.",
        ),
    ],
    table: Annotated[
        Path | None,
        option("The new CSV table of results; for many, a dated one by default.", None, "FILE"),
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    as_json: Json = False,
    dry_run: Annotated[bool, option("Show how each source is read; analyse nothing.")] = False,
    **options: Unpack[ReplayOptions],
) -> None:
    """Analyse stored runs or counts files."""
    from labtomo.analysis.sources import find_sources, matching

    sources = [name for pattern in sources for name in matching(pattern)]
    found = find_sources(sources)
    if dry_run:
        _show_readings(found, options, as_json)
        return
    if found == sources[:1] and len(sources) == 1 and not (table or scheduler):
        _replay_one(sources[0], options, as_json)
        return
    if table is None and not as_json:
        table = Path(time.strftime("replay_%Y-%m-%d_%H%M%S.csv"))
    _replay_many(found, options, table, as_json, workers=workers, scheduler=scheduler)


def report(
    source: Source,
    out: Annotated[
        Path | None,
        option("The new page; by default in the run, or beside the file.", None, "FILE"),
    ] = None,
    figures: Annotated[
        Literal["pdf", "svg", "png"] | None, option("Also save each figure beside the page.")
    ] = None,
    **options: Unpack[_ReportOptions],
) -> None:
    """Write a self-contained HTML report."""
    from labtomo.analysis.exporting import save_report
    from labtomo.analysis.loading import estimate
    from labtomo.analysis.sources import only_match
    from labtomo.report.figures import page_for

    style, analysis = split(FigureOptions, options)
    if style and not figures:
        raise InputError(f"{flag(min(style))} is for the saved figures: add --figures pdf.")
    page_for(style)  # A bad width is refused before the analysis.
    result = estimate(only_match(source), **analysis)
    for path in save_report(result, out, figures, **style):
        say(str(path), console=results_console())
    if style.get("bare") and result.warnings:
        say("The bare figures do not show this result's warnings. Read them in the page.", "yellow")


def export(
    source: Source,
    destination: Annotated[
        Path, typer.Argument(metavar="FILE", help="The new file: .csv, .json, .npz, .txt or .zip.")
    ],
    result: Annotated[bool, option("Export the result of the analysis, not the counts.")] = False,
    format: ExportFormat = None,
    **options: Unpack[ReplayOptions],
) -> None:
    """Export counts or a result, or pack a run into one zip file."""
    from labtomo.analysis import exporting, loading
    from labtomo.analysis.sources import only_match

    source = only_match(source)
    reading, analysis = split(LoadOptions, options)
    if result:
        exporting.export(loading.estimate(source, **options), destination, format)
    elif analysis:
        raise InputError(f"{flag(min(analysis))} is for the analysis: add --result.")
    else:
        exporting.export(source, destination, format, **reading)
    say(f"Wrote {destination}")


def _show_readings(sources: list[str], options: ReplayOptions, as_json: bool) -> None:
    from labtomo.analysis.reading import how_read
    from labtomo.cli.reading import reading_lines

    failures = 0
    for source in sources:
        reading = how_read(source, split(LoadOptions, options)[0])
        failures += "error" in reading
        if as_json:
            print_json(reading)
        else:
            say("\n".join([*reading_lines(reading), " "]), console=results_console())
    if failures:
        raise InputError(f"{failures} of {len(sources)} sources cannot be read like this.")


def _replay_one(source: str, options: ReplayOptions, as_json: bool) -> None:
    from labtomo.analysis.loading import estimate
    from labtomo.analysis.stored import keep_analysis
    from labtomo.store.reader import RECORD

    result = estimate(source, **options)
    if result.data.origin.is_run and (Path(source) / RECORD).exists():
        keep_analysis(Path(source), result)
    show(result, as_json)


def _replay_many(
    sources: list[str], options: ReplayOptions, table: Path | None, as_json: bool, **pool: Any
) -> None:
    from rich.progress import MofNCompleteColumn, Progress

    from labtomo.analysis.archive import replay_each
    from labtomo.analysis.exporting import save_series_plots
    from labtomo.cli.rows import result_line
    from labtomo.formats.results_table import write_rows

    failures, points = 0, []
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
                at = (f" ({name} {x:g})" for name, x in (summary.get("point") or {}).items())
                name = summary["source"] + "".join(at)
                say(result_line(name, summary), console=results_console())
            if table and replayed.point:
                points.append(replayed.point)
            yield replayed.row

    with progress:
        if table:
            table = write_rows(rows(), table)
        else:
            for _ in rows():
                pass
    if table:
        say(f"The table, with every warning, is {table}")
        for plot in save_series_plots(points, table):
            say(f"The plot is {plot}")
    if failures:
        raise InputError(f"{failures} of {len(sources)} sources failed; their rows say why.")
