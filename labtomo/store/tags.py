"""Raw time tags of a run: one Zarr group per setting, never rewritten."""

import uuid
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labtomo.files import explained, make_folder, sync_folder, sync_tree
from labtomo.store.reader import TAGS
from labtomo.store.records import DamagedError, TagFile
from labtomo.store.zarr_arrays import create_array, create_group, open_group

Block = tuple[NDArray[np.int64], NDArray[np.int16]]

_CHUNK = 2**18


class TagWriter:
    """Takes the tags of one gate. Each attempt gets a fresh name, so a retry harms nothing."""

    def __init__(self, run: Path, index: int) -> None:
        self.path = run / TAGS / f"{index:06d}-{uuid.uuid4().hex[:8]}.zarr"
        with explained(self.path, measuring=True):
            make_folder(self.path.parent)
            group = create_group(self.path, {})
            self._arrays = (
                create_array(group, "time_ps", {"tag": 0}, "<i8", _CHUNK),
                create_array(group, "channel", {"tag": 0}, "<i2", _CHUNK),
            )
        self._waiting: list[Block] = []
        self._waiting_tags = 0
        self._checksum = _Checksum()

    def __call__(self, times_ps: NDArray[np.int64], channels: NDArray[np.int16]) -> None:
        self._waiting.append((times_ps.astype("<i8"), channels.astype("<i2")))
        self._waiting_tags += len(times_ps)
        if self._waiting_tags >= _CHUNK:
            self._flush()

    def finish(self) -> TagFile:
        """Make the tags durable, so that a row may name them."""
        self._flush()
        with explained(self.path, measuring=True):
            sync_tree(self.path)
            sync_folder(self.path.parent)
        length = self._arrays[0].shape[0]
        return TagFile(name=self.path.name, length=length, crc32=self._checksum.value)

    def _flush(self) -> None:
        if self._waiting_tags:
            times_ps, channels = (np.concatenate(part) for part in zip(*self._waiting, strict=True))
            self._checksum.add(times_ps, channels)
            with explained(self.path, measuring=True):
                self._arrays[0].append(times_ps)
                self._arrays[1].append(channels)
        self._waiting, self._waiting_tags = [], 0


def read_tags(run: Path, file: TagFile) -> Iterator[Block]:
    """Blocks of times in picoseconds and channels. Damage raises by the end at the latest."""
    checksum = _Checksum()
    try:
        group: Any = open_group(run / TAGS / file.name)
        times, channels = group["time_ps"], group["channel"]
        for start in range(0, file.length, _CHUNK):
            block = times[start : start + _CHUNK], channels[start : start + _CHUNK]
            if not len(block[1]) or block[1].min() < 0:
                raise ValueError("a chunk is missing")
            checksum.add(*block)
            yield block
        if checksum.value != file.crc32:
            raise ValueError("they differ from their checksum")
    except Exception as error:  # zarr and its codecs raise many kinds for a broken file
        raise DamagedError(f"The tags in {TAGS}/{file.name} cannot be read ({error}).") from None


class _Checksum:
    """A CRC of (time, channel) records, which does not depend on where blocks end."""

    def __init__(self) -> None:
        self.value = 0

    def add(self, times_ps: NDArray[np.int64], channels: NDArray[np.int16]) -> None:
        records = np.empty(len(times_ps), dtype=[("time", "<i8"), ("channel", "<i2")])
        records["time"], records["channel"] = times_ps, channels
        self.value = zlib.crc32(records.tobytes(), self.value)
