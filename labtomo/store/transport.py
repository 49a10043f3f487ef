"""Runs that are not in a local folder: in one zip file, or behind an fsspec URL."""

import re
import shutil
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory

from labtomo.errors import InputError
from labtomo.files import new_file
from labtomo.store.reader import LOCK, RECORD, TAGS, is_run, read_run

_MOST_FILES = 10**6
_LARGEST_WITHOUT_TAGS = 2**31


def is_url(source: str) -> bool:
    return re.match(r"[a-zA-Z][\w+]+(://|::)", source) is not None


@contextmanager
def local_copy(source: str, *, with_tags: bool = False) -> Iterator[Path]:
    """A local path with what `source` holds; a fetched or unpacked one lasts only this long."""
    if not is_url(source) and not source.lower().endswith(".zip"):
        yield Path(source)
        return
    with TemporaryDirectory(prefix="labtomo-") as scratch:
        path = (
            _fetch(source, Path(scratch, "fetched"), with_tags) if is_url(source) else Path(source)
        )
        if path.suffix.lower() == ".zip" and not path.is_dir():
            path = _unpack(path, Path(scratch, "unpacked"), with_tags)
        yield path


def write_zip(run: Path, destination: Path) -> None:
    """Pack a run, with its tags and analyses, into one new file that replays."""
    folder = read_run(run).folder
    root = folder if is_run(folder) else run
    files = [file for file in sorted(root.rglob("*")) if file.is_file() and file.name != LOCK]
    prefix = "" if root == folder else RECORD
    with (
        new_file(destination) as packed,
        zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as archive,
    ):
        for file in files:
            try:
                archive.write(file, Path(prefix, file.relative_to(root)))
            except (PermissionError, FileNotFoundError) as error:
                raise InputError(
                    f"Cannot read {file}: {error.strerror}. Close it in other programs."
                ) from None


def _fetch(url: str, scratch: Path, with_tags: bool) -> Path:
    import fsspec

    try:
        filesystem, root = fsspec.url_to_fs(url)
        root = root.rstrip("/")
        copy = scratch / (PurePosixPath(root).name or "run")
        if filesystem.isdir(root):
            names = [(name, name[len(root) :].lstrip("/")) for name in filesystem.find(root)]
        else:
            names = [(root, "")]
        for name, relative in names:
            if with_tags or TAGS not in PurePosixPath(relative).parts[:1]:
                filesystem.get_file(name, str(_place(copy, relative)))
    except (OSError, ValueError, ImportError) as error:
        raise InputError(f"Cannot read {url}: {error}") from None
    return copy


def _unpack(path: Path, scratch: Path, with_tags: bool) -> Path:
    try:
        with zipfile.ZipFile(path) as archive:
            members = [member for member in archive.infolist() if not member.is_dir()]
            small = [m for m in members if TAGS not in PurePosixPath(m.filename).parts[-6:-2]]
            if (
                len(members) > _MOST_FILES
                or sum(m.file_size for m in small) > _LARGEST_WITHOUT_TAGS
            ):
                raise ValueError("it unpacks to more than a million files, or 2 GiB besides tags")
            for member in members if with_tags else small:
                with (
                    archive.open(member) as packed,
                    _place(scratch, member.filename).open("wb") as file,
                ):
                    shutil.copyfileobj(packed, file)
    except (OSError, ValueError, RuntimeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"Cannot read {path}: {error}.") from None
    # A folder zipped by hand lies one level down.
    runs = [scratch] if is_run(scratch) else [path for path in scratch.glob("*") if is_run(path)]
    if len(runs) != 1:
        raise InputError(f"{path} holds {len(runs)} runs, not one. Unpack it, and replay that.")
    return runs[0]


def _place(root: Path, relative: str) -> Path:
    """Where a file of that name goes; a name that would lead out of `root` is refused."""
    path = (root / relative).resolve()
    if not path.is_relative_to(root.resolve()):
        raise ValueError(f"the name {relative!r} leads out of the run")
    path.parent.mkdir(parents=True, exist_ok=True)
    return path
