"""Writing a run folder, setting by setting."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Self

from filelock import FileLock, Timeout

from labtomo.errors import HardwareError, InputError
from labtomo.files import explained, make_folder, require_room, sync_folder
from labtomo.store.journal import JOURNAL, JournalWriter, read_journal
from labtomo.store.reader import LOCK, RECORD, read_run
from labtomo.store.records import Contents, DamagedError, Ending, Header, Note, Row

# The longest path within a run is that of an analysis, whose method has a name of its own.
_LONGEST_INNER_PATH = 70


class RunWriter:
    """The one writer of a run. It holds the folder's lock until it is closed."""

    def __init__(self, folder: Path, contents: Contents, journal: JournalWriter, held: ExitStack):
        self.folder = folder
        self.header = contents.header
        self.rows = contents.rows
        self.notes = contents.notes
        self.ending = contents.ending
        self._journal = journal
        self._held = held.pop_all()
        self._held.callback(journal.close)

    @classmethod
    def create(cls, folder: Path, header: Header) -> Self:
        """Start a run in a folder that is new or empty."""
        require_unused(folder)
        with ExitStack() as held, explained(folder):
            make_folder(folder)
            held.enter_context(_locked(folder))
            journal = JournalWriter(folder / JOURNAL)
            journal.commit(header)
            sync_folder(folder)
            sync_folder(folder.absolute().parent)
            return cls(
                folder, Contents(header=header, rows=[], notes=[], ending=None), journal, held
            )

    @classmethod
    def reopen(cls, folder: Path) -> Self:
        """Take over a run. A line that a crash left unfinished is kept in a note, not as a row."""
        best_known = read_run(folder).contents
        with ExitStack() as held:
            try:
                held.enter_context(_locked(folder))
                reading = read_journal(folder / JOURNAL)
                if len(reading.contents.rows) < len(best_known.rows):
                    raise DamagedError(f"{JOURNAL} holds fewer settings than {RECORD}")
                journal = JournalWriter(folder / JOURNAL, reading.lines, reading.size)
            except (OSError, DamagedError) as error:
                raise InputError(
                    f"{folder} cannot be continued: {error}. It can still be replayed."
                ) from None
            writer = cls(folder, reading.contents, journal, held)
        if reading.tail and not reading.contents.finished:
            cut = {"bytes": reading.tail[:4096].hex()}
            text = "The journal's last line was broken, and was set aside."
            rows, unix_s = len(writer.rows), writer.last_unix_s
            writer.note(Note(kind="torn", text=text, rows=rows, unix_s=unix_s, details=cut))
        return writer

    @property
    def contents(self) -> Contents:
        return Contents(header=self.header, rows=self.rows, notes=self.notes, ending=self.ending)

    @property
    def last_unix_s(self) -> float:
        """When the last setting was committed, or else when the run began."""
        return self.rows[-1].end_unix_s if self.rows else self.header.started_unix_s

    def commit(self, row: Row) -> None:
        """Return once the row is safe on the disk."""
        layout = self.header.layout
        columns = (
            row.positions,
            row.singles,
            row.coincidences,
            row.delayed or row.coincidences,
            row.partial_coincidences,
        )
        counted = () if layout.unit else layout.channels
        wanted = (layout.axes, counted, layout.groups, layout.groups, layout.subgroups)
        if list(map(len, columns)) != list(map(len, wanted)) or any(
            count < 0 for counts in columns[1:] for count in counts
        ):
            raise HardwareError(
                f"The counter's driver gave counts that do not fit its channels: {row.singles} "
                f"and {row.coincidences}. Check it with the conformance tests."
            )
        self._append(row)
        self.rows.append(row)

    def note(self, note: Note) -> None:
        self._append(note)
        self.notes.append(note)

    def end(self, ending: Ending) -> None:
        """Write `counts.zarr`, then commit the ending, which is committed even if that fails."""
        self.ending = ending
        try:
            self.write_record()
        finally:
            self._append(ending)
            self.ending = ending

    def write_record(self) -> None:
        from labtomo.store.zarr_record import write_record

        with explained(self.folder / RECORD, measuring=True):
            write_record(self.folder / RECORD, self.contents)

    def mend_record(self) -> None:
        """Write `counts.zarr` anew, unless it holds what the journal does."""
        from labtomo.store.zarr_record import read_record

        with suppress(DamagedError):
            if read_record(self.folder / RECORD) == self.contents:
                return
        self.write_record()

    def close(self) -> None:
        self._held.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _append(self, record: Row | Note | Ending) -> None:
        with explained(self.folder / JOURNAL, measuring=True):
            self._journal.commit(record)
        self.ending = None


def require_unused(folder: Path) -> None:
    """Refuse a place that already holds something, or that could not hold a run."""
    require_room(folder, _LONGEST_INNER_PATH)
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        resume = f", or continue it with: labtomo resume {quoted(folder)}"
        raise InputError(
            f"{folder} already exists and is never overwritten. Choose another --out"
            f"{resume if is_unfinished(folder) else '.'}"
        )


def is_unfinished(folder: Path) -> bool:
    """Whether `folder` holds a run that `resume` would take further."""
    try:
        contents = read_journal(folder / JOURNAL).contents
    except (OSError, InputError):
        return False
    return contents.header.plan.experiment is not None and not contents.finished


def quoted(path: Path) -> str:
    """A path as it is typed in any common shell."""
    text = str(path)
    return text if all(c.isalnum() or c in "-_./\\:" for c in text) else f'"{text}"'


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    lock = FileLock(folder / LOCK, timeout=0, thread_local=False)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(
            f"Another process is writing {folder}. Let it finish, or stop it first."
        ) from None
    try:
        yield
    finally:
        lock.release()
