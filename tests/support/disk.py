"""A record of what reaches the disk. Killing a process cannot show a missing fsync; this can."""

import errno
import os
from contextlib import contextmanager
from pathlib import Path

import pytest

needs_folder_fsync = pytest.mark.skipif(os.name == "nt", reason="Windows cannot fsync a folder")
on_windows = pytest.mark.skipif(os.name != "nt", reason="needs Windows, or Wine")


@contextmanager
def open_in_excel(path):
    """Others may read the file, but not write to it. Only on Windows is the lock a real one."""
    if os.name == "nt":
        import _winapi as windows

        access, share_read = windows.GENERIC_READ | windows.GENERIC_WRITE, 1
        handle = windows.CreateFile(str(path), access, share_read, 0, windows.OPEN_EXISTING, 0, 0)
        try:
            yield
        finally:
            windows.CloseHandle(handle)
        return
    path_open = Path.open

    def refusing(file, mode="r", *arguments, **options):
        if file.resolve() == path.resolve() and mode not in ("r", "rb"):
            raise PermissionError(errno.EACCES, "Permission denied")
        return path_open(file, mode, *arguments, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Path, "open", refusing)
        yield


def _identity(status):
    return status.st_dev, status.st_ino


class DiskLog:
    """Notes, in order, each fsync and each new name, by inode, so that drafts can be followed."""

    def __init__(self, monkeypatch):
        self.fsyncs, self.now = [], 0
        self.renamed, self.made = {}, {}
        fsync = os.fsync

        def noted_fsync(descriptor):
            fsync(descriptor)
            status = os.fstat(descriptor)
            # Holding it open keeps its inode from going to a later file.
            held = os.fdopen(os.dup(descriptor), "rb") if os.path.isfile(descriptor) else None  # noqa: PTH113
            self.fsyncs.append((self.tick(), _identity(status), status.st_size, held))

        monkeypatch.setattr(os, "fsync", noted_fsync)
        for name in ("rename", "replace", "link"):
            monkeypatch.setattr(os, name, self._noting(getattr(os, name), self.renamed, 1))
        monkeypatch.setattr(os, "mkdir", self._noting(os.mkdir, self.made, 0))

    def tick(self):
        self.now += 1
        return self.now

    def close(self):
        for *_, held in self.fsyncs:
            if held:
                held.close()

    def _noting(self, call, ticks, position):
        def noted(*arguments, **options):
            call(*arguments, **options)
            ticks[Path(arguments[position])] = self.tick()

        return noted

    def synced(self, path, after=0, before=None, any_size=False):
        """Whether `path` was fsynced between two ticks; a file, by default in full."""
        status = path.stat()
        return any(
            identity == _identity(status)
            and after < tick < (before or self.now + 1)
            and (path.is_dir() or any_size or size == status.st_size)
            for tick, identity, size, _ in self.fsyncs
        )

    def unsafe(self, root):
        """What a power cut at this moment could lose, or leave half written, in `root`."""
        faults = []
        for path in [root, *root.rglob("*")]:
            if path.name == ".lock":
                continue
            # A draft, be it a file or a folder, must be whole before it is renamed.
            renames = [self.renamed[p] for p in (path, *path.parents) if p in self.renamed]
            renamed = min(renames, default=None)
            if not (self.synced(path) and self.synced(path, before=renamed, any_size=True)):
                faults.append(f"{path} was not fsynced in time")
            if not self.synced(path.parent, after=self.renamed.get(path) or self.made.get(path, 0)):
                faults.append(f"the name of {path} was not fsynced")
        return faults
