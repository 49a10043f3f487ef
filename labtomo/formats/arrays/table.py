"""Choosing the counts among named arrays, and putting what belongs to them beside them."""

import re
from collections.abc import Mapping
from dataclasses import replace
from math import prod

import numpy as np

from labtomo.errors import InputError
from labtomo.formats.arrays.by_setting import Block, setting_rows
from labtomo.formats.arrays.tree import ATTRIBUTE, Array, BySetting, Entry, Unread, entries, is_text
from labtomo.formats.options import ReadOptions
from labtomo.formats.tables.cells import pauli_or_letters
from labtomo.formats.tables.reading_roles import reading_role
from labtomo.formats.tables.roles import FACTS, key, parse_columns, role_of
from labtomo.formats.tables.sheet import Sheet, check_table_size, from_values
from labtomo.formats.text import listed, shorten

_MEASURED = ("counts", "frequency", "expectation")
_FOR_ALL_ROWS = ("time", "shots", *FACTS)


def from_arrays(value: object, source: str, options: ReadOptions) -> tuple[Sheet, list[str]]:
    """The table in an array or in a nested mapping of arrays, with any warnings."""
    found, warnings = entries(value, source), list[str]()
    path, is_alone = _choose(found, source, options["array"])
    main = found[path]
    if isinstance(main, Unread):
        raise InputError(f"{source}: {_title(path)} {main.reason}. Save the counts as CSV.")
    beside = _beside(found, path, is_alone)
    if isinstance(main, BySetting):
        names, rows = setting_rows(main, source, options, warnings)
    else:
        names, rows = _block(main, path, is_alone, beside, source)
    named = {key(own) for _, own in parse_columns(options["columns"], reading_role)}
    for other, array in list(beside.items()):
        name = _name(other)
        if not array.ndim and (key(name) in named or _holds_for_all_rows(name, array)):
            array = np.broadcast_to(array, len(rows))
        elif (
            isinstance(main, BySetting) or array.ndim not in (1, 2) or len(rows) not in array.shape
        ):
            continue
        columns = (array if len(array) == len(rows) else array.T).reshape(len(rows), -1)
        width = columns.shape[1]
        check_table_size(len(rows), len(names) + width, len(rows) * (len(names) + width), source)
        rows = [
            [*row, *[None] * (len(names) - len(row)), *more]
            for row, more in zip(rows, columns.tolist(), strict=True)
        ]
        names += [name] if width == 1 else [f"{name} {n + 1}" for n in range(width)]
        del found[other]
    passed_over = [other for other, entry in found.items() if other != path and _is_data(entry)]
    if passed_over and not options["array"]:
        others = listed(map(_title, passed_over), 200)
        warnings.append(f"The counts were read from {_title(path)}; not used: {others}.")
    where = f"{source}, {_title(path)}" if path.strip("/") else source
    # A mixed cell array is a sheet like any other, which may have a header in its first row.
    if isinstance(main, np.ndarray) and main.dtype == object and not any(names):
        return from_values(rows, where), warnings
    return replace(from_values(rows, where), header=names), warnings


def _choose(found: Mapping[str, Entry], source: str, wanted: str | None) -> tuple[str, bool]:
    """The path of the counts, and whether they are the only array that can hold any."""
    candidates = [path for path, entry in found.items() if _is_data(entry)]
    if wanted:
        wanted = wanted.strip("/")
        if wanted in found:
            return wanted, True
        inside = [path for path in candidates if path.startswith(f"{wanted}/")]
        if not inside:
            raise InputError(f"{source} has no array '{wanted}'. {_choices(found, candidates)}")
        candidates = inside
    readable = [path for path in candidates if not isinstance(found[path], Unread)]
    named = [p for p in candidates if isinstance(found[p], BySetting) or _kind(p) in _MEASURED]
    unnamed = [path for path in readable if not _kind(path) and ATTRIBUTE not in path]
    likely = named or unnamed or readable or candidates
    if len(likely) == 1:
        return likely[0], True
    shapes = {(_group(path), getattr(found[path], "shape", ())) for path in likely}
    if len(shapes) == 1 and len(shapes.pop()[1]) == 1:
        return likely[0], False
    if not likely:
        raise InputError(
            f"{source} holds no counts. It needs an array of numbers, or a mapping such as "
            '{"HH": 34749, ...} or {"ZZ": {"00": 22, "11": 13}, ...}.'
        )
    raise InputError(
        f"{source} does not say which array holds the counts. {_choices(found, likely)}"
    )


def _choices(found: Mapping[str, Entry], paths: list[str]) -> str:
    def described(path: str) -> str:
        entry = found[path]
        if isinstance(entry, Unread):
            return f"{_title(path)} (which {entry.reason})"
        shape = entry.shape if isinstance(entry, np.ndarray) else (len(entry.rows),)
        return f"{_title(path)} ({' by '.join(map(str, shape))})"

    return f"Choose with --array from: {listed(map(described, paths))}." if paths else ""


def _beside(found: Mapping[str, Entry], main: str, is_alone: bool) -> dict[str, Array]:
    """What may describe the counts: their attributes, and the arrays in or above their group."""
    beside: dict[str, Array] = {}
    for path in sorted(found, key=lambda p: (ATTRIBUTE not in p, -len(_group(p)))):
        entry, owner = found[path], path.partition(ATTRIBUTE)[0]
        is_near = main.startswith(_group(path)) and owner in (path, main) and path != main
        is_hidden = _name(path) in map(_name, beside) or (is_alone and _kind(path) in _MEASURED)
        if is_near and not is_hidden and isinstance(entry, np.ndarray) and entry.size:
            beside[path] = _split(entry)
    return beside


def _block(main: Array, path: str, is_alone: bool, beside: dict[str, Array], source: str) -> Block:
    """The counts with a row for each setting. Names of their columns are taken out of `beside`."""
    if main.ndim > 2:
        main = _settings_by_outcomes(main, path, source)
    check_table_size(max(main.shape, default=0), 0, main.size, source)
    if main.ndim < 2:
        has_own_name = not is_alone or _kind(path)
        return [_name(path) if has_own_name else "counts"], main.reshape(-1, 1).tolist()
    height, width = main.shape
    texts = {name: array for name, array in beside.items() if array.ndim == 1 and is_text(array)}
    above = [name for name, array in texts.items() if len(array) == width]
    for name in above:
        labels = [pauli_or_letters(text) or "" for text in texts[name]]
        if all(labels) and height != width and set("".join(labels)) <= set("ZXY"):
            return [""] * height, main.T.tolist()
        is_grid = set(labels) <= set("HVDARL") and above == [name]
        if height != width or is_grid or not all(labels):
            if not (height == width and is_grid):
                del beside[name]
            return list(texts[name]), main.tolist()
    return [""] * width, main.tolist()


def _settings_by_outcomes(main: Array, path: str, source: str) -> Array:
    """From one axis for each qubit's setting, and then any axes for the outcomes."""
    qubits = next((n for n, size in enumerate(main.shape) if size != len(main)), main.ndim)
    outcomes = prod(main.shape[qubits:])
    if outcomes == 1:
        return main.ravel()
    if outcomes == 2**qubits or set(main.shape[qubits:]) == {2}:
        return main.reshape(-1, outcomes)
    raise InputError(
        f"{source}: {_title(path)} has the shape {main.shape}, which is not that of one tomogram. "
        "Give one at a time, with a row for each setting and a column for each outcome."
    )


def _split(array: Array) -> Array:
    """One text such as `XX,XY,XZ` as its labels."""
    if array.ndim or not is_text(array):
        return array
    words = re.split(r"[\s,;]+", array.item().strip())
    return (
        np.array(words, dtype=object) if words[1:] and all(map(pauli_or_letters, words)) else array
    )


def _holds_for_all_rows(name: str, value: Array) -> bool:
    kind = _kind(name)
    return kind in _FOR_ALL_ROWS and (kind in FACTS or value.dtype != object)


def _is_data(entry: Entry) -> bool:
    return not isinstance(entry, np.ndarray) or (entry.size > 1 and not is_text(entry))


def _group(path: str) -> str:
    return path[: path.partition(ATTRIBUTE)[0].rfind("/") + 1]


def _name(path: str) -> str:
    return re.split(f"[/{ATTRIBUTE}]", path)[-1]


def _kind(path: str) -> str | None:
    found = role_of(_name(path))
    return found.kind if found else None


def _title(path: str) -> str:
    return f"'{shorten(path.rstrip('/'), 100)}'" if path.strip("/") else "the top level"
