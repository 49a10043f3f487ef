"""Instrument control and acquisition with inline quantum tomography."""

from pathlib import Path
from typing import TYPE_CHECKING

# In a checkout, drivers, procedures and mock_hardware lie beside this package, not inside it.
if not (Path(__file__).parent / "drivers").is_dir():
    __path__.append(str(Path(__file__).parent.parent))

from labtomo._lazy import lazy_exports
from labtomo._version import __version__
from labtomo.errors import HardwareError, InputError, LabtomoError

if TYPE_CHECKING:
    from labtomo.analysis.archive import replay
    from labtomo.analysis.exporting import export
    from labtomo.analysis.loading import estimate, load
    from labtomo.api import repeat, resume, run, scan, tune
    from labtomo.data.dataset import DataSet
    from labtomo.inference.result import Estimate
    from labtomo.procedures.bench import Bench
    from labtomo.procedures.calibration import calibrate
    from labtomo.procedures.interrupts import Interrupted

__all__ = [
    "Bench",
    "DataSet",
    "Estimate",
    "HardwareError",
    "InputError",
    "Interrupted",
    "LabtomoError",
    "__version__",
    "calibrate",
    "estimate",
    "export",
    "load",
    "repeat",
    "replay",
    "resume",
    "run",
    "scan",
    "tune",
]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "api": ["repeat", "resume", "run", "scan", "tune"],
        "data.dataset": ["DataSet"],
        "inference.result": ["Estimate"],
        "procedures.bench": ["Bench"],
        "procedures.calibration": ["calibrate"],
        "procedures.interrupts": ["Interrupted"],
        "analysis.archive": ["replay"],
        "analysis.exporting": ["export"],
        "analysis.loading": ["estimate", "load"],
    },
    subpackages=[
        "data",
        "drivers",
        "estimators",
        "formats",
        "mock_hardware",
        "physics",
        "procedures",
        "report",
    ],
)
