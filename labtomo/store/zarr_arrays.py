"""Checksummed Zarr arrays on a local disk."""

import asyncio
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import DTypeLike
from zarr.abc.buffer import Buffer
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.storage import LocalStore

from labtomo.files import patiently
from labtomo.store.zarr_loop import keep_ticking


class _DraftStore(LocalStore):
    """Writes in place, since nothing names the group until it is whole and fsynced.

    Zarr's own store renames each file, which Windows refuses while a virus scanner reads it.
    """

    def set_sync(self, key: str, value: Buffer) -> None:
        path = self.root / key
        path.parent.mkdir(parents=True, exist_ok=True)
        patiently(lambda: path.write_bytes(value.to_bytes()))

    async def set(self, key: str, value: Buffer) -> None:
        await asyncio.to_thread(self.set_sync, key, value)

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        if not (self.root / key).exists():
            await self.set(key, value)


def create_group(path: Path, attributes: dict[str, Any]) -> zarr.Group:
    keep_ticking()
    return zarr.open_group(_DraftStore(path), mode="w-", zarr_format=3, attributes=attributes)


def open_group(path: Path) -> zarr.Group:
    keep_ticking()
    return zarr.open_group(path, mode="r", zarr_format=3, use_consolidated=False)


def create_array(
    group: zarr.Group,
    name: str,
    dimensions: dict[str, int],
    dtype: DTypeLike,
    chunk_length: int,
) -> Any:
    """An array chunked along its first dimension. Its fill value is one that no count has."""
    shape = tuple(dimensions.values())
    return group.create_array(
        name,
        shape=shape,
        chunks=(chunk_length, *(max(length, 1) for length in shape[1:])),
        dtype=np.dtype(dtype),
        fill_value=np.nan if np.dtype(dtype).kind == "f" else -1,
        compressors=(BloscCodec(cname="zstd", clevel=1, shuffle="shuffle"), Crc32cCodec()),
        dimension_names=tuple(dimensions),
    )
