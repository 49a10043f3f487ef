"""`counts.zarr`: the whole of an ended run, for labtomo and for plain zarr or xarray."""

import hashlib
import json
from collections.abc import Mapping
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labtomo.errors import InputError
from labtomo.files import new_folder
from labtomo.store.records import Contents, DamagedError, Row, require_known_format
from labtomo.store.zarr_arrays import create_array, create_group, open_group

_CHUNK_ROWS = 4096
_MOST_VALUES = 10**8

# Each field of a row that is an array: its type, and its dimension besides `setting`.
_ARRAYS = {
    "pass_index": ("<i8", None),
    "positions": ("<f8", "axis"),
    "singles": ("<i8", "channel"),
    "coincidences": ("<i8", "group"),
    "delayed": ("<i8", "group"),
    "live_time_s": ("<f8", None),
    "start_unix_s": ("<f8", None),
    "end_unix_s": ("<f8", None),
}


def write_record(path: Path, contents: Contents) -> None:
    """Write the record under another name, make it durable, and only then put it in place."""
    layout, rows = contents.header.layout, contents.rows
    lengths = {
        "setting": len(rows),
        "axis": len(layout.axes),
        "channel": len(layout.channels),
        "group": len(layout.groups),
    }
    dimensions, arrays = {}, {}
    for name, (dtype, second) in _ARRAYS.items():
        dimensions[name] = {key: lengths[key] for key in ("setting", second) if key}
        arrays[name] = np.full(tuple(dimensions[name].values()), -1, dtype=dtype)
        for index, row in enumerate(rows):
            if (value := getattr(row, name)) is not None:
                arrays[name][index] = value
    attributes = contents.header.model_dump(mode="json") | {
        "labels": [row.label for row in rows],
        "tags": [row.tags and row.tags.model_dump() for row in rows],
        **contents.model_dump(mode="json", include={"notes", "ending"}),
    }
    chunk = min(max(len(rows), 1), _CHUNK_ROWS)
    with new_folder(path) as draft:
        group = create_group(draft, attributes | {"sha256": _digest(attributes, arrays)})
        for name, values in arrays.items():
            create_array(group, name, dimensions[name], values.dtype, chunk)[...] = values


def read_record(path: Path) -> Contents:
    """Read the record. A lost chunk or a changed number raises `DamagedError`."""
    part = "its attributes"
    try:
        group = open_group(path)
        attributes: dict[str, Any] = dict(group.attrs)
        require_known_format(attributes.get("format"))
        arrays = {}
        for name, (dtype, _) in _ARRAYS.items():
            part = f"its array {name}"
            array: Any = group[name]
            if max(prod(array.shape), prod(array.chunks)) > _MOST_VALUES:
                raise ValueError(f"more than {_MOST_VALUES} values")
            arrays[name] = np.asarray(array[...], dtype=dtype)
        part = "its contents"
        if attributes.pop("sha256") != _digest(attributes, arrays):
            raise ValueError("they differ from their checksum")
        return _contents(attributes, arrays)
    except InputError:
        raise
    except Exception as error:  # zarr and its codecs raise many kinds for a broken file
        raise DamagedError(f"{path.name} is damaged in {part} ({error})") from None


def _contents(attributes: dict[str, Any], arrays: Mapping[str, NDArray[Any]]) -> Contents:
    columns = {name: values.tolist() for name, values in arrays.items()}
    rows = []
    for index, label in enumerate(attributes["labels"]):
        fields = {name: values[index] for name, values in columns.items()}
        if min(fields["delayed"], default=-1) < 0:
            fields["delayed"] = None
        rows.append(Row(label=label, tags=attributes["tags"][index], **fields))
    return Contents.model_validate(attributes | {"header": attributes, "rows": rows})


def _digest(attributes: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> str:
    digest = hashlib.sha256(json.dumps(attributes, sort_keys=True).encode())
    for name in sorted(arrays):
        digest.update(arrays[name].tobytes())
    return digest.hexdigest()
