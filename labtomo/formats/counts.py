"""The one entry for every kind of counts file."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Unpack

from labtomo.bench.pairing import with_detectors, with_optics
from labtomo.bench.spec import BenchSpec
from labtomo.data.dataset import DataSet
from labtomo.errors import InputError
from labtomo.formats import packed, snapshot
from labtomo.formats.bench_file import read_bench
from labtomo.formats.checks import with_whole_counts_checked
from labtomo.formats.documents import parse_json
from labtomo.formats.options import ReadOptions, refuse
from labtomo.formats.quantum_tomography import reader as qt
from labtomo.formats.tables.build import table_to_data
from labtomo.formats.tables.sheet import Sheet, check_table_size, from_json, from_text
from labtomo.formats.tables.workbook import read_sheet
from labtomo.formats.text import FilePath, decode, read_bytes
from labtomo.model.accidentals import with_accidentals
from labtomo.model.corrections import noted
from labtomo.options.analysis import CountsOptions
from labtomo.options.declaration import checked

_TABLE_OPTIONS = ("columns", "rates", "live_time_s", "plates")
_JSON_START = re.compile(r'\s*(\{\s*["}]|\[\s*\{|\[\s*\[\s*")')
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    b"\x89HDF": "an HDF5 file",
    b"\x93NUMPY": "a bare NumPy array",
    b"MATLAB": "a MATLAB file",
    b"\x1f\x8b": "compressed with gzip",
    b"%PDF": "a PDF document",
    b"{\\rtf": "rich text",
}


def read_counts(
    path: FilePath, *, bench: BenchSpec | FilePath | None = None, **given: Unpack[CountsOptions]
) -> DataSet:
    """Read a counts table, a file of Quantum-Tomography or an export. The content decides which.

    Counts are never altered: every correction enters the expected counts and is listed in
    `origin.corrections`. Whatever had to be assumed is in `origin.warnings`.

    Args:
        path: A CSV, TSV, text, xlsx, JSON or npz file.
        bench: The bench file whose optics, efficiencies and tolerances apply to these counts.
    """
    spec = bench if bench is None or isinstance(bench, BenchSpec) else read_bench(bench)
    options: ReadOptions = {**checked(CountsOptions, given, "A counts file"), "bench": spec}
    data, timed = _read(Path(path), options)
    if spec is not None:
        data = data if data.has_bench else with_optics(data, spec)
        data = with_detectors(data, spec, timed)
    data = _with_window(data, options, timed)
    return replace(data, origin=replace(data.origin, source=str(path)))


def _read(path: Path, options: ReadOptions) -> tuple[DataSet, bool]:
    """The data set of a file, and whether the file or the options give its counting times."""
    source, raw = str(path), read_bytes(path)
    for start, kind in _OTHER_FORMATS.items():
        if raw.startswith(start):
            raise InputError(f"{source} is {kind}. Save the counts as CSV or as a plain xlsx file.")
    names = packed.members(raw, source) if raw.startswith(b"PK\x03\x04") else None
    if names is not None and "xl/workbook.xml" in names:
        sheet, warnings = read_sheet(raw, source, options["sheet"])
        data, timed = _read_sheet(sheet, path, options)
        return noted(data, warnings=warnings), timed
    refuse(options, source, "not a workbook", "sheet")
    if names is not None:
        return _exported(snapshot.from_npz(raw, names, source), options), True
    text = decode(raw, source, options["encoding"])
    if _JSON_START.match(text) or (path.suffix.lower() == ".json" and text.strip()):
        check_table_size(0, 0, text.count(","), source)
        document = parse_json(text, source)
        if snapshot.recognises(document):
            return _exported(snapshot.from_document(document, source), options), True
        if qt.recognises_json(document):
            return _foreign(qt.read_json(document, path, options), options)
        return _read_sheet(from_json(document, source), path, options)
    if qt.recognises_text(text):
        return _foreign(qt.read_assignments(text, path, options), options)
    return _read_sheet(from_text(text, source), path, options)


def _read_sheet(sheet: Sheet, path: Path, options: ReadOptions) -> tuple[DataSet, bool]:
    if not options["columns"] and qt.recognises_matrix(sheet):
        return _foreign(qt.read_matrix(sheet, path, options), options)
    refuse(options, sheet.source, "not data of Quantum-Tomography", "settings_file")
    data, timed = table_to_data(sheet, options)
    return with_whole_counts_checked(data), timed


def _foreign(data: DataSet, options: ReadOptions) -> tuple[DataSet, bool]:
    refuse(options, data.origin.source, "data of Quantum-Tomography", *_TABLE_OPTIONS)
    return with_whole_counts_checked(data), True


def _exported(data: DataSet, options: ReadOptions) -> DataSet:
    unused = (*_TABLE_OPTIONS, "settings_file", *(["bench"] if data.has_bench else []))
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
