"""What enters the expected counts beside the state."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from labtomo.data.dataset import DataSet
from labtomo.physics.arrays import Real

DARK_READING = "dark reading"


def noted(
    data: DataSet, *, corrections: Sequence[str] = (), warnings: Sequence[str] = ()
) -> DataSet:
    """The same data with more corrections and warnings on record."""
    origin = replace(
        data.origin,
        corrections=tuple(dict.fromkeys((*data.origin.corrections, *corrections))),
        warnings=tuple(dict.fromkeys((*data.origin.warnings, *warnings))),
    )
    return replace(data, origin=origin)


def with_background(data: DataSet, expected: Real, name: str) -> DataSet:
    """Add expected counts that do not come from the state, and list them if there are any."""
    if not np.any(expected):
        return data
    return noted(replace(data, background=data.background + expected), corrections=[name])
