"""Reading a run folder: its Zarr record and its journal, each a check on the other."""

from dataclasses import dataclass
from pathlib import Path

from labtomo.errors import InputError
from labtomo.store.journal import JOURNAL, read_journal
from labtomo.store.records import Contents, DamagedError

RECORD = "counts.zarr"
TAGS = "tags"
LOCK = ".lock"


@dataclass(frozen=True)
class StoredRun:
    """A run's contents, with a sentence for any damage that its second copy made up for."""

    folder: Path
    contents: Contents
    damage: tuple[str, ...] = ()


def is_run(path: Path) -> bool:
    """Whether `path` is a run folder, or a run's Zarr record by itself."""
    return any((path / name).exists() for name in (JOURNAL, RECORD, "coincidences/zarr.json"))


def read_run(path: Path) -> StoredRun:
    """Read every whole setting of a run, ended or not. Damage is named, never read as counts."""
    if not is_run(path):
        reason = f"it has neither {RECORD} nor {JOURNAL}" if path.exists() else "it does not exist"
        raise InputError(f"{path} is not a run folder: {reason}.")
    alone = not (path / JOURNAL).exists() and not (path / RECORD).exists()
    folder, record = (path.parent, path) if alone else (path, path / RECORD)
    faults: list[str] = []
    logged = None if alone else _logged(folder / JOURNAL, faults)
    recorded = None
    # Until a run has ended, its record may be absent or in the middle of being replaced.
    record_faults = faults if logged is None or logged.ending else []
    try:
        if not record.exists():
            raise DamagedError(f"{RECORD} is missing")
        from labtomo.store.zarr_record import read_record

        recorded = read_record(record)
    except DamagedError as fault:
        record_faults.append(str(fault))

    if logged and recorded:
        common = min(len(logged.rows), len(recorded.rows))
        if logged.header != recorded.header or logged.rows[:common] != recorded.rows[:common]:
            raise DamagedError(f"{path} is damaged: {RECORD} and {JOURNAL} hold different runs.")
        if len(logged.rows) < len(recorded.rows) and not _has_grown(folder, logged):
            faults.append(f"{JOURNAL} is cut short")
    copies = [copy for copy in (recorded, logged) if copy]
    if not copies:
        raise DamagedError(f"{path} cannot be read: {'; '.join(faults)}. Restore it from a backup.")
    best = max(copies, key=lambda copy: (len(copy.rows), copy.finished, len(copy.notes)))
    source = RECORD if best is recorded else JOURNAL
    damage = tuple(f"Damage on disk: {fault}. The counts come from {source}." for fault in faults)
    return StoredRun(folder, best, damage)


def _logged(journal: Path, faults: list[str]) -> Contents | None:
    try:
        reading = read_journal(journal)
    except FileNotFoundError:
        return None
    except (DamagedError, OSError) as fault:
        faults.append(str(fault))
        return None
    if reading.tail.endswith(b"\n"):
        faults.append(f"the last line of {JOURNAL} fails its checksum and was left out")
    return reading.contents


def _has_grown(folder: Path, earlier: Contents) -> bool:
    """Whether a live run went on, and ended, between the reading of its two copies."""
    later = _logged(folder / JOURNAL, [])
    return later is not None and len(later.rows) > len(earlier.rows)
