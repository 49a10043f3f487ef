"""The arrays of npy and npz files. Pickled objects are never loaded."""

import io
import zipfile

import numpy as np

from labtomo.formats.arrays.tree import TOO_LARGE, Array, Unread, is_too_large
from labtomo.formats.packed import damaged

MAGIC = b"\x93NUMPY"


def read_npy(raw: bytes, source: str) -> Array | Unread:
    stream = io.BytesIO(raw)
    try:
        is_first = np.lib.format.read_magic(stream) == (1, 0)
        header = (
            np.lib.format.read_array_header_1_0 if is_first else np.lib.format.read_array_header_2_0
        )
        shape, _, dtype = header(stream)
        if dtype.hasobject:
            return Unread("holds pickled Python objects, which could run code and are not loaded")
        if is_too_large(shape) or is_too_large((*shape, dtype.itemsize // 16)):
            return TOO_LARGE
        return np.lib.format.read_array(io.BytesIO(raw), allow_pickle=False)
    except Exception as error:  # NumPy passes on whatever its header parser raises.
        raise damaged(source, error) from None


def read_npz(raw: bytes, names: list[str], source: str) -> dict[str, Array | Unread]:
    """`names` are those of `packed.members`, which has checked their sizes."""
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as container:
            files = {name: container.read(name) for name in names if name.endswith(".npy")}
    except Exception as error:  # zipfile passes on whatever zlib raises.
        raise damaged(source, error) from None
    return {name.removesuffix(".npy"): read_npy(file, source) for name, file in files.items()}
