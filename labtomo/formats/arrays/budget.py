"""The limits on what one MATLAB or HDF5 file may unpack to."""

import zlib

from labtomo.errors import InputError
from labtomo.formats.arrays.tree import MOST_ARRAYS
from labtomo.formats.documents import DEEPEST_NESTING
from labtomo.formats.packed import MOST_UNPACKED_BYTES
from labtomo.formats.tables.sheet import MOST_CELLS
from labtomo.formats.text import MEGABYTE

_REMEDY = "Save the counts in a file of their own."


class Budget:
    """Counts what has been read. A refusal's message follows the name of the file."""

    def __init__(self) -> None:
        self.arrays, self.cells, self.bytes = MOST_ARRAYS, MOST_CELLS, MOST_UNPACKED_BYTES

    def spend(self, *, arrays: int = 0, cells: int = 0, size: int = 0, depth: int = 0) -> None:
        self.arrays -= arrays
        self.cells -= cells
        self.bytes -= size
        if depth > DEEPEST_NESTING:
            raise InputError(
                f"is nested deeper than the limit of {DEEPEST_NESTING} levels. {_REMEDY}"
            )
        if min(self.arrays, self.cells, self.bytes) < 0:
            raise InputError(
                f"unpacks to more than the limit of {MOST_UNPACKED_BYTES // MEGABYTE} MB, or "
                f"{MOST_CELLS:,} numbers, or {MOST_ARRAYS:,} arrays. {_REMEDY}"
            )

    def spend_on_deflated(self, packed: bytes) -> None:
        """The libraries unpack a stream to its end, whatever size it was declared to have."""
        self.spend(size=len(zlib.decompressobj().decompress(packed, self.bytes + 1)))
