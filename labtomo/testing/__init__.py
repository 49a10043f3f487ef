"""Tests that a laboratory can run on its own drivers, with pytest.

Subclass the conformance class of the driver's role, and implement its `make`.
"""

from typing import TYPE_CHECKING

from labtomo._lazy import lazy_exports

if TYPE_CHECKING:
    from labtomo.testing.axes import (
        ActuatorConformance,
        AxisSpecimen,
        RetarderDriveConformance,
        RotatorConformance,
    )
    from labtomo.testing.counters import CounterConformance, CounterSpecimen
    from labtomo.testing.meters import MeterConformance, MeterSpecimen
    from labtomo.testing.transcripts import replay_transcript

__all__ = [
    "ActuatorConformance",
    "AxisSpecimen",
    "CounterConformance",
    "CounterSpecimen",
    "MeterConformance",
    "MeterSpecimen",
    "RetarderDriveConformance",
    "RotatorConformance",
    "replay_transcript",
]

# Every pytest run on the machine imports this package for its plugin, so it loads on demand.
__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "axes": [
            "ActuatorConformance",
            "AxisSpecimen",
            "RetarderDriveConformance",
            "RotatorConformance",
        ],
        "counters": ["CounterConformance", "CounterSpecimen"],
        "meters": ["MeterConformance", "MeterSpecimen"],
        "transcripts": ["replay_transcript"],
    },
)
