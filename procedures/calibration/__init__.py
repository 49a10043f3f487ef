"""Calibrating a table with the devices and the counter that are on it."""

from labtomo.procedures.calibration.result import CalibrationResult, IncompleteError
from labtomo.procedures.calibration.stages import calibrate

__all__ = ["CalibrationResult", "IncompleteError", "calibrate"]
