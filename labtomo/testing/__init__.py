"""Tests that a laboratory can run on its own drivers, with pytest.

Subclass the conformance class of the driver's role, and implement its `make`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from labtomo.testing.axes import (
        ActuatorConformance,
        AxisSpecimen,
        RetarderDriveConformance,
        RotatorConformance,
    )
    from labtomo.testing.counters import CounterConformance, CounterSpecimen

__all__ = [
    "ActuatorConformance",
    "AxisSpecimen",
    "CounterConformance",
    "CounterSpecimen",
    "RetarderDriveConformance",
    "RotatorConformance",
]


def __getattr__(name: str) -> Any:
    # Every pytest run on the machine imports this package for its plugin, so it loads on demand.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = "counters" if name.startswith("Counter") else "axes"
    return getattr(import_module(f"{__name__}.{module}"), name)
