"""`counts.zarr`: the whole of an ended run, for labtomo and for plain zarr or xarray.

Its schema is `Row`: a field of numbers is an array, and any other is a list among the attributes.
"""

import hashlib
import json
from collections.abc import Mapping
from math import prod
from pathlib import Path
from typing import Any, get_args

import numpy as np
from numpy.typing import NDArray
from pydantic.fields import FieldInfo

from labtomo.errors import InputError
from labtomo.files import new_folder
from labtomo.store import format_1
from labtomo.store.records import Contents, DamagedError, Header, Per, Row, require_known_format
from labtomo.store.zarr_arrays import create_array, create_group, open_group

_CHUNK_ROWS = 4096
_MOST_VALUES = 10**8
_OF_METERS = ("readings", "scatter", "samples", "independent_samples")
_ATTRIBUTE_NAMES = {"label": "labels"}


def write_record(path: Path, contents: Contents) -> None:
    """Write the record under another name, make it durable, and only then put it in place."""
    layout, rows = contents.header.layout, contents.rows
    lengths = {
        "axis": len(layout.axes),
        "channel": 0 if layout.unit else len(layout.channels),
        "meter": len(layout.channels) if layout.unit else 0,
        "group": len(layout.groups),
        "subgroup": len(layout.subgroups),
    }
    dimensions, arrays, lists = {}, {}, {}
    for name, field in Row.model_fields.items():
        if name in _OF_METERS and not layout.unit:
            continue
        if (kind := _number(field)) is None:
            values = [row.model_dump(mode="json", include={name})[name] for row in rows]
            lists[_ATTRIBUTE_NAMES.get(name, name)] = values
            continue
        further = [per.dimension for per in field.metadata if isinstance(per, Per)]
        dimensions[name] = {"setting": len(rows)} | {key: lengths[key] for key in further}
        absent, dtype = (np.nan, "<f8") if kind is float else (-1, "<i8")
        arrays[name] = np.full(tuple(dimensions[name].values()), absent, dtype)
        for index, row in enumerate(rows):
            if (value := getattr(row, name)) is not None:
                arrays[name][index] = value
    # Unlike `|`, this fails if a field of a row takes the name of another attribute.
    attributes = dict(
        **contents.header.model_dump(mode="json"),
        **contents.model_dump(mode="json", include={"notes", "ending"}),
        **lists,
        arrays=list(arrays),
    )
    chunk = min(max(len(rows), 1), _CHUNK_ROWS)
    with new_folder(path) as draft:
        group = create_group(draft, attributes | {"sha256": _digest(attributes, arrays)})
        for name, array in arrays.items():
            create_array(group, name, dimensions[name], array.dtype, chunk)[...] = array


def read_record(path: Path) -> Contents:
    """Read the record. A lost chunk or a changed number raises `DamagedError`."""
    part = "its attributes"
    try:
        group = open_group(path)
        attributes: dict[str, Any] = dict(group.attrs)
        require_known_format(attributes.get("format"))
        arrays: dict[str, NDArray[Any]] = {}
        for name in attributes.get("arrays", format_1.ARRAYS):
            part = f"its array {name}"
            array: Any = group[name]
            held = sum(values.size for values in arrays.values())
            if held + max(prod(array.shape), prod(array.chunks)) > _MOST_VALUES:
                raise ValueError(f"more than {_MOST_VALUES} values")
            arrays[name] = np.asarray(array[...], "<f8" if array.dtype.kind == "f" else "<i8")
        part = "its contents"
        if attributes.pop("sha256") != _digest(attributes, arrays):
            raise ValueError("they differ from their checksum")
        return _contents(attributes, arrays)
    except InputError:
        raise
    except Exception as error:  # zarr and its codecs raise many kinds for a broken file
        raise DamagedError(f"{path.name} is damaged in {part} ({error})") from None


def _number(field: FieldInfo) -> type | None:
    """The type of the numbers in a field that is an array. A lone integer has no mark for None."""
    if field.annotation is int:
        return int
    if field.annotation in (float, float | None):
        return float
    if not any(isinstance(per, Per) for per in field.metadata):
        return None
    return float if tuple[float, ...] in (field.annotation, *get_args(field.annotation)) else int


def _contents(attributes: dict[str, Any], arrays: Mapping[str, NDArray[Any]]) -> Contents:
    """A field that the record lacks takes its default, and one that `Row` lacks is left out."""
    header, columns = Header.model_validate(attributes), {}
    for name, field in Row.model_fields.items():
        if name in arrays:
            values = arrays[name]
            absent = (values == -1 if values.dtype.kind == "i" else np.isnan(values)).all(
                axis=tuple(range(1, values.ndim))
            ) & (field.default is None)
            pairs = zip(values.tolist(), absent, strict=True)
            columns[name] = [None if is_absent else value for value, is_absent in pairs]
        elif (key := _ATTRIBUTE_NAMES.get(name, name)) in attributes:
            columns[name] = attributes[key]
    rows = [
        format_1.with_its_step(dict(zip(columns, fields, strict=True)), index, header)
        for index, fields in enumerate(zip(*columns.values(), strict=True))
    ]
    return Contents.model_validate(attributes | {"header": header, "rows": rows})


def _digest(attributes: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> str:
    digest = hashlib.sha256(json.dumps(attributes, sort_keys=True).encode())
    for name in sorted(arrays):
        digest.update(arrays[name].tobytes())
    return digest.hexdigest()
