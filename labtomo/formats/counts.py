"""The one entry for every kind of counts file."""

import re
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, Unpack

from numpy.typing import ArrayLike

from labtomo.bench.pairing import with_detectors, with_optics
from labtomo.bench.spec import BenchSpec
from labtomo.data.dataset import DataSet
from labtomo.errors import InputError
from labtomo.formats import packed, snapshot
from labtomo.formats.arrays import isolated, numpy_files
from labtomo.formats.arrays.objects import from_object, holds_counts
from labtomo.formats.arrays.pasted import parse_arrays
from labtomo.formats.arrays.table import from_arrays
from labtomo.formats.bench_file import read_bench
from labtomo.formats.checks import with_whole_counts_checked
from labtomo.formats.documents import parse_json
from labtomo.formats.options import ReadOptions, refuse
from labtomo.formats.quantum_tomography import reader as qt
from labtomo.formats.tables.build import table_to_data
from labtomo.formats.tables.sheet import Sheet, check_table_size, from_text
from labtomo.formats.tables.workbook import read_sheet
from labtomo.formats.text import FilePath, decode, read_bytes
from labtomo.model.accidentals import with_accidentals
from labtomo.model.corrections import noted
from labtomo.options.analysis import CountsOptions
from labtomo.options.declaration import checked

#: Counts that are not in a file: a DataFrame, a Series, a mapping, a list or an array.
Counts = Mapping[Any, Any] | ArrayLike

_TABLE_OPTIONS = (
    "columns",
    "rates",
    "live_time_s",
    "plates",
    "labels",
    "shots",
    "qubit_order",
    "readings_in",
)
_JSON_START = re.compile(r'\s*(\{\s*["}]|\[\s*\{|\[\s*\[\s*")')
_PYTHON_MAPPING = re.compile(r"""\s*(?:\w+\s*=\s*)?(\{\s*['"][^'"]*['"]\s*:.*\})\s*""", re.DOTALL)
_PICKLE = "a pickle, which could run code and is never loaded"
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    b"\x1f\x8b": "compressed with gzip",
    b"%PDF": "a PDF document",
    b"{\\rtf": "rich text",
    **{bytes([0x80, protocol]): _PICKLE for protocol in range(2, 6)},
}


def read_counts(
    source: FilePath | Counts,
    *,
    bench: BenchSpec | FilePath | None = None,
    **given: Unpack[CountsOptions],
) -> DataSet:
    """Read a counts table, arrays, a file of Quantum-Tomography or an export, as the content says.

    Counts are never altered: every correction enters the expected counts and is listed in
    `origin.corrections`. Whatever had to be assumed is in `origin.warnings`.

    Args:
        source: A CSV, TSV, text, xlsx, JSON, MATLAB, HDF5, npy or npz file; or a DataFrame, a
            mapping or an array.
        bench: The bench file whose optics, efficiencies and tolerances apply to these counts.
    """
    spec = bench if bench is None or isinstance(bench, BenchSpec) else read_bench(bench)
    options: ReadOptions = {**checked(CountsOptions, given, "A counts file"), "bench": spec}
    name = name_of(source)
    if isinstance(source, str | PathLike):
        data, timed = _read(Path(source), options)
    else:
        refuse(options, name, "not a file", "sheet", "encoding", "separator")
        data, timed = _read_object(source, Path(name), options)
    if spec is not None:
        data = data if data.has_bench else with_optics(data, spec)
        data = with_detectors(data, spec, timed)
    data = _with_window(data, options, timed)
    return replace(data, origin=replace(data.origin, source=name))


def name_of(source: object) -> str:
    """What messages and results call a source. One that cannot hold counts is refused."""
    if isinstance(source, str | PathLike):
        return str(source)
    if not holds_counts(source):
        raise InputError(
            f"Cannot read counts from this {type(source).__name__}. Give the name of a file or of "
            "a run, or a DataFrame, a mapping or an array."
        )
    return f"the given {type(source).__name__.replace('ndarray', 'array')}"


def _read(path: Path, options: ReadOptions) -> tuple[DataSet, bool]:
    """The data set of a file, and whether the file or the options give its counting times."""
    source, raw = str(path), read_bytes(path)
    for start, kind in _OTHER_FORMATS.items():
        if raw.startswith(start):
            raise InputError(f"{source} is {kind}. Save the counts as CSV or as a plain xlsx file.")
    names = packed.members(raw, source) if raw.startswith(b"PK\x03\x04") else None
    if names is not None and "xl/workbook.xml" in names:
        refuse(options, source, "a workbook", "array", "separator")
        return _read_sheet(*read_sheet(raw, source, options["sheet"]), path, options)
    refuse(options, source, "not a workbook", "sheet")
    if names is not None and snapshot.recognises_npz(names):
        return _exported(snapshot.from_npz(raw, source), options), True
    if (arrays := _binary_arrays(raw, names, source)) is not None:
        refuse(options, source, "not text", "encoding", "separator")
        return _read_sheet(*from_arrays(arrays, source, options), path, options)
    return _read_text(decode(raw, source, options["encoding"]), path, options)


def _binary_arrays(raw: bytes, names: list[str] | None, source: str) -> object:
    if names is not None:
        if not any(name.endswith(".npy") for name in names):
            raise InputError(
                f"{source} is a zip file, but neither an xlsx workbook nor an npz file. Unpack it, "
                "or save the counts as CSV or xlsx."
            )
        return numpy_files.read_npz(raw, names, source)
    if raw.startswith(numpy_files.MAGIC):
        return numpy_files.read_npy(raw, source)
    if isolated.is_hdf5(raw) or isolated.is_matlab(raw):
        return isolated.read_apart(raw, source)
    return None


def _read_text(text: str, path: Path, options: ReadOptions) -> tuple[DataSet, bool]:
    source = str(path)
    if mapping := _PYTHON_MAPPING.fullmatch(text):
        text = mapping[1] if '"' in text else mapping[1].replace("'", '"')
    if _JSON_START.match(text) or (path.suffix.lower() == ".json" and text.strip()):
        refuse(options, source, "JSON", "separator")
        check_table_size(0, 0, text.count(","), source)
        return _read_object(parse_json(text, source), path, options)
    if qt.recognises_text(text):
        refuse(options, source, "data of Quantum-Tomography", "array", "separator")
        return _foreign(qt.read_assignments(text, path, options), options)
    if not options["separator"] and (arrays := parse_arrays(text, source)):
        return _read_sheet(*from_arrays(arrays, source, options), path, options)
    refuse(options, source, "one table", "array")
    return _read_sheet(from_text(text, source, options["separator"]), [], path, options)


def _read_object(value: object, path: Path, options: ReadOptions) -> tuple[DataSet, bool]:
    source = str(path)
    if snapshot.recognises(value):
        return _exported(snapshot.from_document(value, source), options), True
    if qt.recognises_json(value):
        refuse(options, source, "data of Quantum-Tomography", "array")
        return _foreign(qt.read_json(value, path, options), options)
    return _read_sheet(*from_object(value, source, options), path, options)


def _read_sheet(
    sheet: Sheet, warnings: list[str], path: Path, options: ReadOptions
) -> tuple[DataSet, bool]:
    is_described = (
        options["columns"]
        or options["readings_in"]
        or options["labels"] is not None
        or any(sheet.header or ())
    )
    if not is_described and qt.recognises_matrix(sheet):
        data, timed = _foreign(qt.read_matrix(sheet, path, options), options)
    else:
        refuse(options, sheet.source, "not data of Quantum-Tomography", "settings_file")
        data, timed = table_to_data(sheet, options)
    return noted(data, warnings=warnings), timed


def _foreign(data: DataSet, options: ReadOptions) -> tuple[DataSet, bool]:
    refuse(options, data.origin.source, "data of Quantum-Tomography", *_TABLE_OPTIONS)
    return with_whole_counts_checked(data), True


def _exported(data: DataSet, options: ReadOptions) -> DataSet:
    unused = (*_TABLE_OPTIONS, "settings_file", "array", *(["bench"] if data.has_bench else []))
    refuse(options, data.origin.source, "an export that describes itself", *unused)
    if options["handedness"] not in (None, "plus", data.origin.handedness):
        raise InputError(
            f"{data.origin.source} is an export that stores its operators, so --handedness cannot "
            "change them. Give it when reading the original table."
        )
    return data


def _with_window(data: DataSet, options: ReadOptions, timed: bool) -> DataSet:
    """Add the accidentals that the option asks for, or that a bench with a stated window has."""
    bench, source = options["bench"], data.origin.source
    if data.analogue:
        refuse(options, source, "analogue readings", "half_window_ps")
        return data
    included = bool({"accidentals", "background"} & set(data.origin.corrections))
    if not options["half_window_ps"]:
        stated = bench and "half_window_ps" in bench.counter.model_fields_set
        coincident = len(data.dims) - data.prepared > 1 or data.heralds is not None
        if not (bench and stated and coincident and data.singles and timed) or included:
            return data
    elif included:
        refuse(options, source, "corrected for accidentals already", "half_window_ps")
    elif not timed:
        raise InputError(
            f"{source} has no times, and accidentals depend on them. Give --live-time-s as well."
        )
    half_window_ps = options["half_window_ps"] or (bench.counter.half_window_ps if bench else 0)
    window_s = 2e-12 * half_window_ps
    if bench:
        window_s = bench.accidental_window_s(half_window_ps, 2 * half_window_ps)
    return with_accidentals(data, window_s)
