"""Zip containers that users hand over: workbooks and npz files."""

import io
import zipfile

from labtomo.errors import InputError
from labtomo.formats.text import MEGABYTE

MOST_UNPACKED_BYTES = 100 * MEGABYTE
MOST_MEMBERS = 1000


def members(raw: bytes, source: str) -> list[str]:
    """The names in a zip container, which is refused if it would unpack beyond the limits."""
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as container:
            entries = container.infolist()
    except (zipfile.BadZipFile, ValueError, NotImplementedError, OSError) as error:
        raise damaged(source, error) from None
    # zipfile stops a deflated member at its declared size, so the declared sizes can be trusted.
    if any(e.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for e in entries):
        raise InputError(f"{source} is packed in an unusual way. Save it again.")
    if len(entries) > MOST_MEMBERS or sum(e.file_size for e in entries) > MOST_UNPACKED_BYTES:
        raise InputError(
            f"{source} unpacks to more than the limit of {MOST_UNPACKED_BYTES // MEGABYTE} MB in "
            f"{MOST_MEMBERS} parts. Save the counts in a file of their own."
        )
    return [entry.filename for entry in entries]


def damaged(source: str, cause: Exception | str) -> InputError:
    return InputError(f"{source} is damaged or cut short ({cause}). Copy or save it again.")
