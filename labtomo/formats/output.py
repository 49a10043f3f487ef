"""Writing files for users: whole or not at all, and never over another."""

import errno
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from labtomo.errors import HardwareError, InputError
from labtomo.formats.text import FilePath


def write_new(path: FilePath, content: bytes) -> None:
    """Create a file that appears only when it is complete."""
    target = Path(path)
    with explained(target), draft_beside(target) as draft:
        with draft.open("xb") as file:
            file.write(content)
            sync(file)
        try:
            os.link(draft, target)
        except OSError:
            # The name is taken, or else the disk has no hard links, as on memory sticks.
            target.touch(exist_ok=False)
            draft.replace(target)


def sync(file: IO[Any]) -> None:
    file.flush()
    os.fsync(file.fileno())


@contextmanager
def draft_beside(target: Path) -> Iterator[Path]:
    """An unused name in the target's folder, which is cleared afterwards."""
    if not target.parent.exists():
        target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.parent / f".labtomo-{secrets.token_hex(6)}.partial"
    try:
        yield draft
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def explained(target: Path) -> Iterator[None]:
    """Turn a failure to write `target` into a message."""
    try:
        yield
    except FileExistsError:
        raise InputError(f"{target} exists already. Choose another name, or move it.") from None
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EIO):
            raise HardwareError(
                f"Cannot write {target}: {error.strerror}. Check the disk."
            ) from None
        raise InputError(
            f"Cannot write {target}: {error.strerror}. Choose a place that you may write to, and "
            "keep the file closed in other programs."
        ) from None
