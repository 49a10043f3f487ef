"""The variables of a MATLAB file of version 5 to 7. Objects and functions stay unread."""

import io
import struct
from typing import Any

import numpy as np
from scipy.io import loadmat
from scipy.io.matlab import MatlabFunction, MatlabObject, MatlabOpaque

from labtomo.formats.arrays.budget import Budget
from labtomo.formats.arrays.tree import TOO_LARGE, Unread, is_too_large

NOT_PLAIN = Unread(
    "is no plain MATLAB array (save a table with table2array, and strings with cellstr)"
)

_HEADER_BYTES = 128
_COMPRESSED = 15


def read(raw: bytes) -> dict[str, Any]:
    budget, at = Budget(), _HEADER_BYTES
    tag = struct.Struct("<II" if raw[126:128] == b"IM" else ">II")
    while at + tag.size <= len(raw):
        kind, size = tag.unpack_from(raw, at)
        at += tag.size + size
        budget.spend(arrays=1)
        if kind == _COMPRESSED:
            budget.spend_on_deflated(raw[at - size : at])
    variables = loadmat(io.BytesIO(raw))
    return {name: _plain(value, budget, 1) for name, value in variables.items() if name[:2] != "__"}


def _plain(value: Any, budget: Budget, depth: int) -> Any:
    budget.spend(depth=depth)
    if not isinstance(value, np.ndarray) or isinstance(
        value, MatlabFunction | MatlabObject | MatlabOpaque
    ):
        return NOT_PLAIN
    if is_too_large(value.shape):
        return TOO_LARGE
    budget.spend(cells=value.size)
    if value.dtype.names:
        budget.spend(arrays=len(value.dtype.names))
        return {name: _plain(value[name], budget, depth + 1) for name in value.dtype.names}
    if value.dtype != object:
        return value
    return from_cells([_plain(cell, budget, depth + 1) for cell in value.flat], value.shape)


def from_cells(cells: list[Any], shape: tuple[int, ...]) -> Any:
    """A cell array as one array, if its cells are single values or rows of one length."""
    if len(cells) == 1:
        return cells[0]
    if not all(isinstance(cell, np.ndarray) for cell in cells):
        return NOT_PLAIN
    shapes = {np.squeeze(cell).shape for cell in cells if cell.size}
    if len(shapes) > 1 or (shapes != {()} and not all(cell.size for cell in cells)):
        return Unread("has cells of unequal sizes")
    values = [np.squeeze(cell).tolist() if cell.size else None for cell in cells]
    return np.array(values, dtype=object).reshape(*shape, *next(iter(shapes), ()))
