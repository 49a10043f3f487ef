"""The one way to write a file or a folder: whole or not at all, and durably.

A draft is written beside the target and fsynced. It is then renamed, and the folder is fsynced.
"""

import ctypes
import errno
import logging
import os
import re
import secrets
import shutil
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, TypeVar

from labtomo.errors import HardwareError, InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

log = logging.getLogger(__name__)
Value = TypeVar("Value")

#: A virus scanner holds a new file for a moment, and OneDrive for as long as it uploads.
RETRY_WAITS_S = (0.01, 0.05, 0.2, 0.5, 1.0, 2.0, 4.0, 8.0, 15.0)

_WINDOWS = os.name == "nt"
_FORBIDDEN_ON_WINDOWS = re.compile(r'[<>:"|?*]|^(con|prn|aux|nul|com[1-9]|lpt[1-9])(\.|$)', re.I)
_LONGEST_WINDOWS_PATH = 259
_DISK_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EIO, errno.ENODEV, errno.ENXIO, errno.ESTALE)
_REMEDIES = {
    (errno.ENOSPC, errno.EDQUOT): "Free some space on that disk.",
    (errno.EACCES, errno.EPERM, errno.EBUSY): (
        "Close it in other programs, or choose a place that you may write to."
    ),
    (errno.EROFS, errno.EFBIG): "Choose another disk.",
    (errno.ENAMETOOLONG,): "Choose a shorter name.",
    (errno.ENOENT,): "Check that its disk is connected, and that the path is not too long.",
    (errno.EISDIR, errno.ENOTDIR, errno.EINVAL): "Choose another name.",
}


def write_file(target: Path, content: str | bytes, *, replace: bool = False) -> None:
    """Write a file as `new_file` does. Text is stored as UTF-8."""
    with new_file(target, replace=replace) as file:
        file.write(content.encode() if isinstance(content, str) else content)


def write_figure(target: Path, figure: "Figure", *, replace: bool = False, **style: Any) -> None:
    """Save a figure as `new_file` does, in the format that the name's ending selects."""
    with new_file(target, replace=replace) as file:
        figure.savefig(file, format=target.suffix[1:], **style)


@contextmanager
def new_file(target: Path, *, replace: bool = False) -> Iterator[BinaryIO]:
    """An open file that becomes `target` if the block ends well. Missing folders are made."""
    _require_valid_name(target)
    with explained(target):
        if not replace:
            require_new(target)
        elif target.exists() and not target.is_file():
            with target.open("wb") as device:  # Such as /dev/stdout, which must stay what it is.
                yield device
            return
        place = target.resolve() if target.is_symlink() else target
        make_folder(place.parent)
        draft = place.with_name(f".labtomo-{secrets.token_hex(6)}.partial")
        try:
            with draft.open("xb") as file:
                yield file
                _sync(file)
            patiently(lambda: draft.replace(place) if replace else _rename_new(draft, place))
        finally:
            _discard(draft)
        sync_folder(place.parent)


@contextmanager
def new_folder(target: Path) -> Iterator[Path]:
    """A folder to fill, which takes the place of `target` if the block ends well.

    The caller holds a lock on the place. The names are fixed, so that what a crash left is cleared.
    """
    draft, old = (target.with_name(target.name + end) for end in (".partial", ".old"))
    _discard(draft)
    try:
        draft.mkdir()
        yield draft
        sync_tree(draft)
        if target.exists():
            _discard(old)
            patiently(lambda: target.rename(old))
        patiently(lambda: draft.rename(target))
    except BaseException:
        if old.exists() and not target.exists():
            with suppress(OSError):
                old.rename(target)
        _discard(draft)
        raise
    sync_folder(target.parent)
    _discard(old)


def append(target: Path, content: bytes) -> None:
    """Add to the end of a file, durably."""
    with explained(target), patiently(lambda: target.open("ab")) as file:
        file.write(content)
        _sync(file)


def make_folder(folder: Path) -> None:
    """Make a folder and those above it, durably, unless it is there."""
    if folder.is_dir():
        return
    if folder.exists():
        raise NotADirectoryError(errno.ENOTDIR, f"{folder} is a file, not a folder")
    _require_valid_name(folder)
    if folder.parent != folder:
        make_folder(folder.parent)
    folder.mkdir(exist_ok=True)
    sync_folder(folder.parent)


def require_new(target: Path) -> None:
    if os.path.lexists(target):
        raise _exists(target)


def unused_name(first: Path) -> Path:
    """`first`, or if that is taken a name such as `report-2.html`."""
    names = (first.with_stem(f"{first.stem}-{n}") if n > 1 else first for n in count(1))
    return next(name for name in names if not os.path.lexists(name))


def require_room(folder: Path, characters: int) -> None:
    """Refuse a folder in which paths of so many more `characters` could not be stored."""
    for part in (folder, *folder.parents):
        _require_valid_name(part)
    excess = len(os.path.abspath(folder)) + characters - _LONGEST_WINDOWS_PATH  # noqa: PTH100
    if _WINDOWS and excess > 0 and not str(folder).startswith("\\\\?\\") and not _has_long_paths():
        raise InputError(
            f"The path of {folder} is too long for the files that go into it. Choose one that is "
            f"shorter by {excess}, or have Windows's setting LongPathsEnabled switched on."
        )


def is_held(file: Path) -> bool:
    """Whether another program keeps us from writing to a file, as Excel does while it shows it."""
    try:
        with file.open("r+b"):
            return False
    except OSError as error:
        return isinstance(error, PermissionError)


@contextmanager
def explained(target: Path, *, measuring: bool = False) -> Iterator[None]:
    """Turn a failure to write `target` into a message. While `measuring`, each is the disk's."""
    try:
        yield
    except OSError as error:
        if isinstance(error, FileExistsError) and not measuring:
            raise _exists(target) from None
        remedies = (remedy for codes, remedy in _REMEDIES.items() if error.errno in codes)
        remedy = next(remedies, "Check that disk, or reconnect it.")
        kind = HardwareError if measuring or error.errno in _DISK_FAULTS else InputError
        cause = (error.strerror or str(error)).rstrip(".")
        raise kind(f"Cannot write {target}: {cause}. {remedy}") from error


def patiently(action: Callable[[], Value]) -> Value:
    """Run `action`, trying again for half a minute if it is refused."""
    for wait_s in RETRY_WAITS_S:
        try:
            return action()
        except PermissionError as error:
            if wait_s > 2:
                log.warning("Waiting for another program to let go of a file (%s).", error)
            time.sleep(wait_s)
    return action()


def sync_folder(folder: Path) -> None:
    """Make a folder's entries durable. Windows cannot open a folder, and journals them itself."""
    if _WINDOWS:
        return
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        # Some network shares cannot fsync a folder, and a drop box cannot be opened.
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EACCES):
            raise


def sync_tree(path: Path) -> None:
    """Make a file durable, or everything in a folder."""
    if path.is_dir():
        for inner in path.iterdir():
            sync_tree(inner)
        sync_folder(path)
    else:
        # Windows flushes only a file that is open for writing.
        with patiently(lambda: path.open("r+b")) as file:
            _sync(file)


def _sync(file: BinaryIO) -> None:
    file.flush()
    os.fsync(file.fileno())


def _rename_new(draft: Path, target: Path) -> None:
    """Only on Windows does a rename refuse to overwrite. Elsewhere a hard link does."""
    if _WINDOWS:
        draft.rename(target)
        return
    try:
        os.link(draft, target)
    except OSError:
        # The name is taken, or else the disk has no hard links, as on memory sticks.
        target.touch(exist_ok=False)
        try:
            draft.replace(target)
        except OSError:
            target.unlink()
            raise


def _discard(path: Path) -> None:
    """Remove a draft. One that cannot be removed is no reason to fail."""
    with suppress(OSError):
        if path.exists():
            patiently(lambda: shutil.rmtree(path) if path.is_dir() else path.unlink())


def _require_valid_name(path: Path) -> None:
    # NTFS would take 12:30.zip for a hidden stream of the file 12.
    if _WINDOWS and _FORBIDDEN_ON_WINDOWS.search(path.name):
        raise InputError(
            f'Windows cannot store the name {path.name}. Choose one without < > : " | ? *, and '
            "not that of a device such as COM1 or AUX."
        )


def _has_long_paths() -> bool:
    if sys.platform != "win32":
        return False
    ask = getattr(ctypes.WinDLL("ntdll"), "RtlAreLongPathsEnabled", None)
    return ask is not None and bool(ask() & 0xFF)


def _exists(target: Path) -> InputError:
    return InputError(f"{target} exists already and is never overwritten. Choose another name.")
