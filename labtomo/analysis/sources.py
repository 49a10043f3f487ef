"""Finding the runs, or else the counts files, below a folder."""

import glob
import os
import re
from collections.abc import Iterable, Iterator
from os import PathLike
from pathlib import Path, PurePath, PurePosixPath

from labtomo.errors import InputError
from labtomo.formats.calibration import CALIBRATION_FILE
from labtomo.formats.presets import START, TRIALS
from labtomo.formats.text import FilePath, is_folder, listed, shorten
from labtomo.store.journal import JOURNAL
from labtomo.store.reader import RECORD, is_run
from labtomo.store.transport import is_url

_CACHE = re.compile(r"\w*cached?(://)?")
_COUNTS_ENDINGS = (
    ".csv", ".tsv", ".txt", ".dat", ".xlsx", ".json", ".mat", ".h5", ".hdf5", ".npy", ".npz",
)  # fmt: skip
# Notes, the settings of Quantum-Tomography, and what Excel and macOS leave beside a file.
_NOT_COUNTS = re.compile(r"readme|licen[cs]e|[.~]|(.*[\W_])?conf([\W_].*)?\.txt$", re.IGNORECASE)
_RESULTS_HEADER = re.compile(rb"(\xef\xbb\xbf)?([^\n]*,)?source,(method|error)\b")


def find_sources(given: Iterable[FilePath]) -> list[str]:
    """The sources, with each folder replaced by the runs below it, or else by its counts files."""
    sources: list[str] = []
    for item in given:
        if not isinstance(item, str | PathLike):
            raise InputError("replay takes runs and files. Give counts themselves to estimate.")
        if is_url(source := str(item)):
            sources += _sources_at_url(source) or [source]
            continue
        for name in matching(source):
            found = [*_runs_below(Path(name))] or [*_counts_files_below(Path(name))]
            sources += list(map(str, found)) or [name]
    return sources


def matching(pattern: str) -> list[str]:
    """The paths that a name with `*` or `?` stands for, since Windows's shells leave that to us."""
    if is_url(pattern) or os.path.lexists(pattern) or not {"*", "?"} & set(pattern):
        return [pattern]
    # Brackets are common in the names of folders, and mean nothing to those shells.
    if found := sorted(glob.glob(pattern.replace("[", "[[]"), recursive=True)):  # noqa: PTH207
        return found
    raise InputError(f"Nothing matches {shorten(pattern, 200)}. Check the name and the folder.")


def only_match(pattern: str) -> str:
    first, *more = matching(pattern)
    if more:
        raise InputError(f"{pattern} matches {listed([first, *more], 200)}. Name one of them.")
    return first


def _is_plain_folder(path: Path) -> bool:
    return is_folder(path) and not is_run(path) and not (path / CALIBRATION_FILE).exists()


def _counts_files_below(folder: Path) -> Iterator[Path]:
    for child in sorted(folder.iterdir()) if _is_plain_folder(folder) else ():
        if child.is_file():
            if _may_hold_counts(child) and not _is_table_of_results(child):
                yield child
        elif not child.is_symlink() and not child.name.startswith("."):
            yield from _counts_files_below(child)


def _may_hold_counts(file: PurePath) -> bool:
    return file.suffix.lower() in _COUNTS_ENDINGS and not _NOT_COUNTS.match(file.name)


def _is_table_of_results(file: Path) -> bool:
    """Whether an earlier replay wrote it."""
    try:
        with file.open("rb") as stream:
            return _RESULTS_HEADER.match(stream.read(1000)) is not None
    except OSError:
        return False  # Reading it says what is wrong.


def _runs_below(folder: Path) -> Iterator[Path]:
    if not _is_plain_folder(folder):
        return
    for child in sorted(folder.iterdir()):
        if child.name == TRIALS and (folder / START).exists():
            continue  # A tuning's trials are of many states, and make no result.
        if is_run(child) or child.suffix.lower() == ".zip":
            yield child
        elif not child.is_symlink():
            yield from _runs_below(child)


def _sources_at_url(url: str) -> list[str]:
    import fsspec

    try:
        filesystem, root = fsspec.url_to_fs(url)
        names = filesystem.find(root) if filesystem.isdir(root) else []
    except (OSError, ValueError, ImportError):
        return []  # Reading it says what is wrong.
    runs, files = set(), set()
    for name in names:
        relative = "/" + name[len(root.rstrip("/")) :].lstrip("/")
        for marker in (f"/{JOURNAL}", f"/{RECORD}/zarr.json"):
            if relative.endswith(marker):
                runs.add(relative.removesuffix(marker))
        if relative.lower().endswith(".zip"):
            runs.add(relative)
        elif _may_hold_counts(PurePosixPath(relative)):
            files.add(relative)
    # In a chain such as simplecache::zip://runs::a.zip, the first link but a cache has the path.
    links = url.split("::")
    first = next(n for n, link in enumerate(links) if not _CACHE.fullmatch(link))
    base = links[first] + "://" if links[first].isalnum() else links[first]
    base = base if base.endswith("://") else base.rstrip("/") + "/"
    before, after = links[:first], links[first + 1 :]
    found = sorted(runs or files)
    return ["::".join([*before, base + name[1:], *after]) if name else url for name in found]
