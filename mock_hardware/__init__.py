"""Simulated optical tables and byte-level emulators of their instruments."""

from labtomo.mock_hardware.designs import TABLE_NAMES
from labtomo.mock_hardware.emulator import Emulator, LineEmulator
from labtomo.mock_hardware.parts import Cell, Stage
from labtomo.mock_hardware.table import SimulatedTable

__all__ = ["TABLE_NAMES", "Cell", "Emulator", "LineEmulator", "SimulatedTable", "Stage"]
