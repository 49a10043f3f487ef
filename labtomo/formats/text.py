"""The one place that reads and decodes a user's text file."""

import codecs
import errno
import locale
import re
from collections.abc import Iterable
from itertools import accumulate
from os import PathLike
from pathlib import Path

from labtomo.errors import InputError

FilePath = str | PathLike[str]

MEGABYTE = 1_000_000
MOST_BYTES = 50 * MEGABYTE

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_FENCE = re.compile(r"^```\w*$", re.MULTILINE)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")


def read_text(path: FilePath, *, encoding: str | None = None, most_bytes: int = MOST_BYTES) -> str:
    """The text of a file, with `\\n` for every kind of line end and no byte-order mark."""
    return decode(read_bytes(path, most_bytes), str(path), encoding)


def is_folder(path: Path) -> bool:
    """False also for a name that no file can have, such as a whole table given as text."""
    try:
        return path.is_dir()
    except OSError:
        return False


def read_bytes(path: FilePath, most_bytes: int = MOST_BYTES) -> bytes:
    """The content of a file that is no larger than `most_bytes`."""
    file = Path(path)
    try:
        if file.is_dir():
            raise InputError(f"{path} is a folder. Name a file.")
        with file.open("rb") as stream:
            raw = stream.read(most_bytes + 1)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the name and the folder.") from None
    except OSError as error:
        if error.errno in (errno.ENAMETOOLONG, errno.EINVAL):
            raise InputError(
                f"'{shorten(str(path))}' cannot be the name of a file. Give the file's name, and "
                "not its content."
            ) from None
        raise InputError(
            f"Cannot read {path}: {error.strerror}. If another program has it open, close that."
        ) from None
    if len(raw) > most_bytes:
        raise InputError(
            f"{path} is larger than the limit of {most_bytes / MEGABYTE:g} MB for such a file. "
            "Check that it is the right one."
        )
    return raw


def decode(raw: bytes, source: str, encoding: str | None = None) -> str:
    """Bytes as text. A byte-order mark wins over `encoding`, which wins over detection.

    Unmarked text that is not Unicode is read in this computer's code page, or else as
    Windows-1252. Digits and Latin letters are the same in every code page, so that guess can
    garble a name but cannot change a number.
    """
    known = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    known = known or encoding or _unmarked_utf16(raw)
    try:
        text = raw.decode(known or "utf-8")
    except LookupError:
        raise InputError(
            f"'{encoding}' is not a text encoding. Give one such as utf-8, cp1251 or shift_jis."
        ) from None
    except UnicodeError as error:
        if known:
            raise InputError(
                f"{source} is not valid {known} text ({error}). Save it again as UTF-8."
            ) from None
        text = _legacy(raw)
    # Joined files carry a mark at each seam, and DOS programs end a file with Ctrl+Z.
    text = text.replace("\ufeff", "").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if control := _CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise InputError(
            f"{source} is damaged or is not text: line {line} holds the byte "
            f"{ord(control[0]):#04x}. Save it again as plain text."
        )
    return _CODE_FENCE.sub("", text)


def shorten(text: str, length: int = 40) -> str:
    """A user's text cut to fit in a message, on one line."""
    line = " ".join(text[: 10 * length].split())
    return line if len(line) <= length else line[: length - 3] + "..."


def listed(names: Iterable[str], length: int = 2000) -> str:
    """Whole names for a message, as many as fit in about `length`, and the number of the rest."""
    every = list(names)
    shown = [
        every[n] for n, end in enumerate(accumulate(map(len, every))) if end <= length or not n
    ]
    more = len(every) - len(shown)
    return ", ".join(shown) + (f" and {more:,} more" if more else "")


def _legacy(raw: bytes) -> str:
    try:
        return raw.decode(locale.getencoding())
    except (UnicodeError, LookupError):
        # Byte by byte, for a UTF-8 file to which an older editor has added a line.
        western = bytes(range(0x80, 0x100)).decode("cp1252", errors="replace")
        return raw.decode("utf-8", "surrogateescape").translate(dict(enumerate(western, 0xDC80)))


def _unmarked_utf16(raw: bytes) -> str | None:
    even, odd = raw[0:4000:2], raw[1:4000:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return None
