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

from labtomo.store.disk import RETRY_WAITS_S


class _PatientStore(LocalStore):
    """Zarr finishes each write with a rename, which Windows sometimes refuses for a moment."""

    async def set(self, key: str, value: Buffer) -> None:
        for wait_s in RETRY_WAITS_S:
            try:
                return await super().set(key, value)
            except PermissionError:
                await asyncio.sleep(wait_s)
        return await super().set(key, value)


def create_group(path: Path, attributes: dict[str, Any]) -> zarr.Group:
    return zarr.open_group(_PatientStore(path), mode="w-", zarr_format=3, attributes=attributes)


def open_group(path: Path) -> zarr.Group:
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
