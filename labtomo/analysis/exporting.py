"""Taking counts, results and reports out of labtomo. No file is ever overwritten."""

import logging
from collections import defaultdict
from collections.abc import Iterable
from os import PathLike
from pathlib import Path, PurePath
from typing import Unpack

from labtomo.analysis.loading import load
from labtomo.analysis.stored import unused_page
from labtomo.data.dataset import DataSet
from labtomo.errors import InputError
from labtomo.files import require_new, unused_name, write_figure, write_file
from labtomo.formats import export as exports
from labtomo.formats.counts import Counts
from labtomo.formats.text import FilePath
from labtomo.inference.result import Estimate
from labtomo.options.analysis import ExportFormat, FigureOptions, LoadOptions
from labtomo.options.keywords import keywords
from labtomo.store.transport import local_copy, write_zip

log = logging.getLogger(__name__)


@keywords
def export(
    source: DataSet | Estimate | FilePath | Counts,
    destination: FilePath,
    format: ExportFormat = None,
    **options: Unpack[LoadOptions],
) -> None:
    """Write counts or a result to a new file. What the format cannot hold is logged as a warning.

    Args:
        source: A data set or a result; or whatever `load` takes, whose counts are exported.
        destination: The new file.
    """
    is_path = isinstance(source, str | PathLike)
    if (format or Path(destination).suffix[1:].lower()) == "zip":
        if not is_path or options:
            raise InputError("A zip holds a run as it is. Give the run's folder, and no options.")
        with local_copy(str(source), with_tags=True) as run:
            write_zip(run, Path(destination))
            return
    if not isinstance(source, DataSet | Estimate):
        source = load(source, **options)
    elif options:
        raise InputError(f"The option {min(options)} is for reading a file, which is done already.")
    for loss in exports.export(source, destination, format):
        log.warning(loss)


def save_series_plots(points: Iterable[Estimate], table: Path) -> list[Path]:
    """Beside a table, a plot for each folder whose runs lie along one quantity."""
    from labtomo.report.figures import scan_figure

    series: dict[tuple[PurePath, str], list[tuple[float, Estimate]]] = defaultdict(list)
    for estimate in points:
        origin = estimate.data.origin
        for name, value in origin.about["point"].items():
            series[PurePath(origin.source).parent, name].append((value, estimate))
    files = []
    for (folder, name), own in series.items():
        stem = table.stem if len(series) == 1 else f"{table.stem}-{folder.name}"
        file = unused_name(table.with_name(f"{stem}.pdf"))
        try:
            write_figure(file, scan_figure([x for x, _ in own], name, [e for _, e in own]))
            files.append(file)
        except InputError as error:
            log.warning("The plot of %s was not written. %s", folder, error)
    return files


def save_report(
    estimate: Estimate, out: Path | None, figures: str | None, **options: Unpack[FigureOptions]
) -> list[Path]:
    """Write the page, and each figure if `figures` names a file type. Returns the new files."""
    from labtomo.report.figures import figure, figure_names, save_for_print
    from labtomo.report.html import report_page

    page = out or unused_page(Path(estimate.data.origin.source))
    names = figure_names(estimate) if figures else []
    pictures = {name: page.with_name(f"{page.stem}-{name}.{figures}") for name in names}
    for path in (page, *pictures.values()):
        require_new(path)
    write_file(page, report_page(estimate))
    for name, path in pictures.items():
        save_for_print(path, figure(estimate, name, **options))
    return [page, *pictures.values()]
