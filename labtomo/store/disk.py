"""File operations that survive a power cut and Windows's passing refusals."""

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

Value = TypeVar("Value")

#: A virus scanner or an indexer can hold a new file for a moment; these are the waits for it.
RETRY_WAITS_S = (0.01, 0.05, 0.2, 0.5, 1.0)


def patiently(action: Callable[[], Value]) -> Value:
    """Run `action`, trying again for a while if it is refused."""
    for wait_s in RETRY_WAITS_S:
        try:
            return action()
        except PermissionError:
            time.sleep(wait_s)
    return action()


def sync_folder(folder: Path) -> None:
    """Make a folder's entries durable. Windows cannot open a folder, and journals them itself."""
    if os.name == "nt":
        return
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def sync_tree(folder: Path) -> None:
    """Make everything under `folder` durable, and its own entry too."""
    for path in folder.iterdir():
        if path.is_dir():
            sync_tree(path)
        else:
            _sync_file(path)
    sync_folder(folder)
    sync_folder(folder.parent)


def _sync_file(path: Path) -> None:
    # Windows flushes only a file that is open for writing.
    with patiently(lambda: path.open("r+b")) as file:
        os.fsync(file.fileno())
