"""The arrays and attributes of an HDF5 file, which MATLAB's files of version 7.3 are too.

Only what the file itself holds is read. Links to other files, virtual and external data sets, and
filters that would need a plugin are never followed.
"""

import io
from math import prod
from typing import Any

import h5py
import numpy as np

from labtomo.formats.arrays.budget import Budget
from labtomo.formats.arrays.matlab import NOT_PLAIN, from_cells
from labtomo.formats.arrays.tree import ATTRIBUTE, TOO_LARGE, Unread, is_too_large

_ELSEWHERE = Unread("points to other files, which are not opened")
_GZIP, _SHUFFLE, _CHECKSUM, _LZF = 1, 2, 3, 32000
_BEST_LZF_RATIO = 88
_MATLAB_ARRAYS = (b"double", b"single", b"int", b"uint", b"logical", b"char", b"cell", b"struct")


def read(raw: bytes) -> dict[str, Any]:
    with h5py.File(io.BytesIO(raw), "r") as file:
        return _Reader(file, is_matlab=raw.startswith(b"MATLAB")).group(file, 0)


class _Reader:
    def __init__(self, file: h5py.File, *, is_matlab: bool) -> None:
        self._file, self._is_matlab = file, is_matlab
        self._budget = Budget()
        self._groups: set[object] = set()

    def group(self, group: h5py.Group, depth: int) -> dict[str, Any]:
        self._groups.add(group.id)
        found = self._attributes(group)
        self._budget.spend(arrays=len(group))
        for stored in group:
            name, link = _text(stored), group.get(stored, getlink=True)
            if isinstance(link, h5py.ExternalLink):
                found[name] = _ELSEWHERE
            # A soft link is a second name, which may lead through an external link.
            elif isinstance(link, h5py.HardLink) and not name.startswith("#"):
                member = group[stored]
                if member.id not in self._groups:
                    found[name] = self._member(member, depth + 1)
                if isinstance(member, h5py.Dataset):
                    own = self._attributes(member)
                    found |= {f"{name}{ATTRIBUTE}{key}": value for key, value in own.items()}
        return found

    def _member(self, member: Any, depth: int) -> Any:
        self._budget.spend(depth=depth)
        kind = np.bytes_(member.attrs.get("MATLAB_class", b"")) if self._is_matlab else b""
        if kind and (not kind.startswith(_MATLAB_ARRAYS) or "MATLAB_sparse" in member.attrs):
            return NOT_PLAIN
        if isinstance(member, h5py.Group):
            return self.group(member, depth)
        if not isinstance(member, h5py.Dataset):
            return []
        values = self._values(member)
        if self._is_matlab and isinstance(values, np.ndarray):
            return [] if "MATLAB_empty" in member.attrs else self._of_matlab(values.T, kind, depth)
        return _fields(values)

    def _values(self, dataset: h5py.Dataset) -> Any:
        # Even the shape of a virtual data set may be looked up in its sources.
        layout = dataset.id.get_create_plist()
        if layout.get_layout() == h5py.h5d.VIRTUAL or layout.get_external_count():
            return _ELSEWHERE
        filters = [layout.get_filter(n)[0] for n in range(layout.get_nfilters())]
        steps = [code for code in filters if code != _CHECKSUM]
        if steps not in ([], [_SHUFFLE], [_GZIP], [_LZF], [_SHUFFLE, _GZIP], [_SHUFFLE, _LZF]):
            return Unread("is packed with a filter other than gzip and lzf")
        if dataset.shape is None:
            return []
        if (dtype := _dtype(dataset.id)) is None:
            return Unread("holds neither numbers nor text")
        if is_too_large(dataset.shape) or is_too_large(dataset.chunks or ()):
            return TOO_LARGE
        if _GZIP in filters or _LZF in filters:
            self._spend_on_chunks(dataset, filters)
        self._spend_on(dataset.shape, dtype)
        return np.asarray(dataset[()])

    def _spend_on_chunks(self, dataset: h5py.Dataset, filters: list[int]) -> None:
        offsets: list[tuple[int, ...]] = []
        dataset.id.chunk_iter(lambda chunk: offsets.append(chunk.chunk_offset))
        for offset in offsets:
            skipped, packed = dataset.id.read_direct_chunk(offset)
            applied = [code for n, code in enumerate(filters) if not skipped & 2**n]
            if _GZIP in applied:
                self._budget.spend_on_deflated(packed)
            elif _LZF in applied:
                self._budget.spend(size=_BEST_LZF_RATIO * len(packed))

    def _spend_on(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
        cells = prod(max(size, 1) for size in shape)
        self._budget.spend(cells=cells, size=cells * dtype.itemsize)

    def _attributes(self, owner: h5py.HLObject) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for name in [] if self._is_matlab else owner.attrs:
            attribute = owner.attrs.get_id(name)
            dtype = _dtype(attribute)
            if (
                attribute.shape is not None
                and dtype is not None
                and (dtype.kind in "iuf" or h5py.check_string_dtype(dtype))
            ):
                self._budget.spend(arrays=1)
                self._spend_on(attribute.shape, dtype)
                found[_text(name)] = owner.attrs[name]
        return found

    def _of_matlab(self, values: Any, kind: bytes, depth: int) -> Any:
        if h5py.check_ref_dtype(values.dtype) is h5py.Reference:
            cells = [self._member(self._file[cell], depth + 1) for cell in values.flat]
            return from_cells(
                [np.array(c) if isinstance(c, list) else c for c in cells], values.shape
            )
        if kind == b"char":
            rows = np.atleast_2d(values).astype("<u2")
            return np.array([row.tobytes().decode("utf-16-le", "replace") for row in rows])
        return values["real"] + 1j * values["imag"] if values.dtype.names else values


def _dtype(stored: Any) -> np.dtype[Any] | None:
    try:
        dtype: np.dtype[Any] = stored.dtype
    except (TypeError, ValueError):
        return None
    return dtype


def _text(name: str | bytes) -> str:
    return name if isinstance(name, str) else name.decode("cp1252", "replace")


def _fields(values: Any) -> Any:
    names = values.dtype.names if isinstance(values, np.ndarray) else None
    return {name: values[name] for name in names} if names else values
