"""The bench, plans, the runner, sweeps and calibrations."""

from typing import TYPE_CHECKING

from labtomo._lazy import lazy_exports

if TYPE_CHECKING:
    from labtomo.procedures.events import Counted, Ended, Notice, Started
    from labtomo.procedures.measurement import Measurement
    from labtomo.procedures.parameters import parameter
    from labtomo.procedures.progress import Progress
    from labtomo.procedures.steps import Step
    from labtomo.procedures.sweep import Sweep
    from labtomo.procedures.tomography import PROCEDURES

__all__ = [
    "PROCEDURES",
    "Counted",
    "Ended",
    "Measurement",
    "Notice",
    "Progress",
    "Started",
    "Step",
    "Sweep",
    "parameter",
]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "events": ["Counted", "Ended", "Notice", "Started"],
        "measurement": ["Measurement"],
        "parameters": ["parameter"],
        "progress": ["Progress"],
        "steps": ["Step"],
        "sweep": ["Sweep"],
        "tomography": ["PROCEDURES"],
    },
)
