"""Nested mappings, groups and structs, as one mapping from paths to arrays."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from math import prod
from numbers import Complex, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labtomo.errors import InputError
from labtomo.formats.documents import DEEPEST_NESTING, too_deep
from labtomo.formats.tables.cells import pauli_or_letters
from labtomo.formats.tables.sheet import MOST_CELLS

MOST_ARRAYS = 1000
#: An attribute lies beside its array, under such a name as `run@order`.
ATTRIBUTE = "@"

Array = NDArray[Any]


@dataclass(frozen=True)
class Unread:
    """Stands for an array that was not read. `reason` follows its name in a sentence."""

    reason: str


@dataclass(frozen=True)
class BySetting:
    """A mapping whose keys are labels, such as `{"XX": {"00": 22, "11": 13}, ...}`."""

    rows: dict[str, Any]


Entry = Array | BySetting | Unread

TOO_LARGE = Unread(f"is beyond the limit of {MOST_CELLS:,} numbers")
_RAGGED = Unread("has rows of unequal lengths")


def entries(value: object, source: str) -> dict[str, Entry]:
    """Every array in `value` by its path, such as `day1/counts`. The top has the path ""."""
    found: dict[str, Entry] = {}
    for path, entry in _walk(value, (), source):
        found["/".join(path)] = entry
        if len(found) > MOST_ARRAYS:
            raise InputError(
                f"{source} holds more than the limit of {MOST_ARRAYS:,} arrays. Save the counts in "
                "a file of their own."
            )
    return found


def is_too_large(shape: tuple[int, ...]) -> bool:
    """An empty axis counts as one, since a billion empty rows still take memory as lists."""
    return prod(max(size, 1) for size in shape) > MOST_CELLS


def as_array(value: object) -> Array | Unread:
    """Real or complex numbers, or else objects such as text, without axes of length one."""
    if isinstance(value, Unread):
        return value
    if isinstance(value, np.ndarray) and is_too_large(value.shape):
        return TOO_LARGE
    if type(value) is np.ndarray and value.dtype.kind in "iuf":
        return value.squeeze().astype(float)
    # As a list, a masked array has None for each of its gaps.
    plain = value.tolist() if isinstance(value, np.ma.MaskedArray) else value
    try:
        cells = np.array(plain, dtype=object).squeeze()
        kinds = set(map(type, cells.ravel()))
        if any(issubclass(kind, list | tuple | np.ndarray) for kind in kinds):
            return _RAGGED
        for numbers, dtype in ((Real, float), (Complex, complex)):
            if bool not in kinds and all(issubclass(kind, numbers) for kind in kinds):
                return cells.astype(dtype)
    except ValueError:
        return _RAGGED
    except OverflowError:
        return Unread("holds a number that is far too large")
    if kinds == {bytes}:
        texts = [cell.decode(errors="replace") for cell in cells.ravel()]
        return np.array(texts, dtype=object).reshape(cells.shape)
    return cells


def is_text(array: Array) -> bool:
    return all(isinstance(cell, str) for cell in array.ravel())


def _is_by_setting(labelled: dict[str, Any], size: int) -> bool:
    """Whether some keys of a mapping of `size` are labels. Names such as `arr` only look so."""
    if len(labelled) < min(size, max(3, size / 2)):
        return False
    if any(isinstance(child, Mapping) for child in labelled.values()):
        return len(labelled) > 1 or all(
            str(key)[:1].isdigit() for key in next(iter(labelled.values()))
        )
    lists = [as_array(child) for child in labelled.values() if not np.isscalar(child)]
    return len(labelled) > 1 and not any(isinstance(a, np.ndarray) and is_text(a) for a in lists)


def _walk(
    value: object, path: tuple[str, ...], source: str
) -> Iterator[tuple[tuple[str, ...], Entry]]:
    if len(path) > DEEPEST_NESTING:
        raise too_deep(source)
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {name: value[name] for name in value.dtype.names}
    if not isinstance(value, Mapping):
        yield path, as_array(value)
        return
    children = {str(name): child for name, child in value.items()}
    # pandas writes a column to JSON as a mapping from the row numbers.
    if path and len(children) > 2 and list(children) == list(map(str, range(len(children)))):
        yield path, as_array(list(children.values()))
        return
    labelled = {name: child for name, child in children.items() if pauli_or_letters(name)}
    if _is_by_setting(labelled, len(children)):
        yield (*path, ""), BySetting(labelled)
        children = {name: child for name, child in children.items() if name not in labelled}
    for name, child in children.items():
        yield from _walk(child, (*path, name), source)
