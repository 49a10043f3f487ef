"""The write-ahead log. One checksummed, fsynced line commits a record."""

import json
import os
import re
import zlib
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from labtomo.store.format_1 import with_its_step
from labtomo.store.records import (
    Contents,
    DamagedError,
    Ending,
    Header,
    Note,
    Record,
    Row,
    require_known_format,
)

JOURNAL = "journal.jsonl"

_KINDS: dict[str, type[Record]] = {"header": Header, "row": Row, "note": Note, "ending": Ending}
_LINE = re.compile(rb'\{"crc32":"([0-9a-f]{8})",(.*)\}\r?\n')
_LONGEST_LINE = 2**28


@dataclass(frozen=True)
class Reading:
    """The committed part of a journal, its extent, and the bytes of a broken last line."""

    contents: Contents
    lines: int
    size: int
    tail: bytes


class JournalWriter:
    """Appends after the first `size` bytes, which hold `lines` committed lines."""

    def __init__(self, path: Path, lines: int = 0, size: int = 0) -> None:
        self._file = path.open("r+b" if size else "xb", buffering=0)
        self._lines, self._size = lines, size

    def commit(self, record: Record) -> None:
        """Return once `record` is on the disk. After an `OSError` the journal is as before."""
        kind = type(record).__name__.lower()
        body = f'"line":{self._lines + 1},"{kind}":{record.model_dump_json()}'.encode()
        line = b'{"crc32":"%08x",%s}\n' % (zlib.crc32(body), body)
        try:
            if self._file.seek(0, os.SEEK_END) != self._size:
                self._file.truncate(self._file.seek(self._size))
            written = 0
            while written < len(line):
                written += self._file.write(line[written:])
            os.fsync(self._file.fileno())
        except OSError:
            with suppress(OSError):
                self._file.truncate(self._size)
            raise
        self._lines += 1
        self._size += len(line)

    def close(self) -> None:
        self._file.close()


def read_journal(path: Path) -> Reading:
    """Read every committed line. Only the last may be broken, as a crash leaves it."""
    records: list[Record] = []
    size, rows, tail = 0, 0, b""
    with path.open("rb") as file:
        while line := file.readline(_LONGEST_LINE):
            record = _decode(line, records, rows)
            if record is None:
                # A line without its end is the last one, though a live run may go on meanwhile.
                if line.endswith(b"\n") and file.read(1):
                    raise DamagedError(f"line {len(records) + 1} of {JOURNAL} fails its checksum")
                tail = line
                break
            records.append(record)
            size, rows = size + len(line), rows + isinstance(record, Row)
    if not records or not isinstance(records[0], Header):
        raise DamagedError(f"{JOURNAL} lacks its first line, which describes the run")
    contents = Contents(
        header=records[0],
        rows=[record for record in records if isinstance(record, Row)],
        notes=[record for record in records if isinstance(record, Note)],
        ending=records[-1] if isinstance(records[-1], Ending) else None,
    )
    return Reading(contents, len(records), size, tail)


def _decode(line: bytes, earlier: list[Record], rows: int) -> Record | None:
    number, match = len(earlier) + 1, _LINE.fullmatch(line)
    if not match or int(match[1], 16) != zlib.crc32(match[2]):
        return None
    try:
        fields = json.loads(line)
        (kind,) = fields.keys() - {"crc32", "line"}
        version = fields[kind].get("format")
    except (ValueError, AttributeError, RecursionError):
        raise DamagedError(f"line {number} of {JOURNAL} is not a record") from None
    require_known_format(version)
    if fields.get("line") != number:
        raise DamagedError(f"line {number} of {JOURNAL} is missing, repeated or out of place")
    try:
        if kind == "row" and earlier and isinstance(earlier[0], Header):
            return Row.model_validate(with_its_step(fields[kind], rows, earlier[0]))
        return _KINDS[kind].model_validate(fields[kind])
    except (KeyError, ValueError):
        raise DamagedError(f"line {number} of {JOURNAL} is not a valid {kind}") from None
