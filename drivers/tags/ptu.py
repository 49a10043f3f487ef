"""PicoQuant PTU files in T2 mode, as blocks of time tags."""

import math
from collections.abc import Iterator
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from labtomo.drivers.tags.t2_records import RECORD_TYPES, T2Decoder
from labtomo.errors import InputError

_RECORDS_PER_BLOCK = 1 << 18


class PtuTags:
    """The photons of a T2 file. Iterating gives blocks of (times in picoseconds, channels).

    Channel 0 is the sync input and the other inputs count from 1, as in PicoQuant's software.
    Overflow and marker records are left out. `tick_ps` is the step of the times.
    """

    def __init__(self, path: str | PathLike[str]) -> None:
        try:
            from ptufile import PtuFile
        except ImportError:
            raise InputError(
                'PTU files need ptufile (in the labtomo folder: pip install ".[ptu]").'
            ) from None

        self._path = Path(path)
        try:
            with PtuFile(self._path) as file:
                is_t3, tick_ps = file.is_t3, file.global_resolution * 1e12
                self._record_type = file.tags["TTResultFormat_TTTRRecType"]
                self._offset, self._records = file.record_offset, file.number_records
        except Exception as error:  # A damaged header fails in ways that ptufile does not list.
            raise InputError(f"{self._path} is not a readable PTU file: {error}") from error
        if is_t3:
            raise InputError(f"{self._path} was recorded in T3 mode. Record in T2 mode.")
        if self._record_type not in RECORD_TYPES:
            raise InputError(
                f"{self._path} is not a readable PTU file: its record type {self._record_type!r} "
                "is unknown."
            )
        if not 0.5 < tick_ps < 1e9 or not math.isclose(tick_ps, round(tick_ps), rel_tol=1e-6):
            raise InputError(f"{self._path} has a tick of {tick_ps:g} ps, not whole picoseconds.")
        self.tick_ps: int = round(tick_ps)
        present = (self._path.stat().st_size - self._offset) // 4
        if present < self._records:
            raise InputError(
                f"{self._path} holds {present} of its {self._records} records. Copy it again."
            )

    def __iter__(self) -> Iterator[tuple[NDArray[np.int64], NDArray[np.int16]]]:
        decoder = T2Decoder(self._record_type, self.tick_ps)
        for first in range(0, self._records, _RECORDS_PER_BLOCK):
            count = min(_RECORDS_PER_BLOCK, self._records - first)
            offset = self._offset + 4 * first
            yield decoder.decode(np.fromfile(self._path, "<u4", count, offset=offset))
