"""The dark readings that a bench states for its meters."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from labtomo.bench.detection import DetectorSpec
from labtomo.data.dataset import DataSet
from labtomo.model.corrections import DARK_READING, noted


def with_dark_readings(data: DataSet, detectors: Sequence[DetectorSpec]) -> DataSet:
    """Readings of these detectors with their dark readings."""
    assert data.analogue
    stated = [(d.dark_reading or 0.0, d.dark_reading_tolerance or 0.0) for d in detectors]
    dark, error = (np.tile(column, (data.settings, 1)) for column in np.transpose(stated))
    data = replace(data, background=dark, analogue=replace(data.analogue, dark_error=error))
    is_known = all(detector.dark_reading is not None for detector in detectors)
    return noted(data, corrections=[DARK_READING] if is_known else [])
