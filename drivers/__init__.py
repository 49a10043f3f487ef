"""Instrument roles, and one module per device."""

from typing import TYPE_CHECKING

from labtomo._lazy import lazy_exports
from labtomo.drivers.roles import (
    Actuator,
    Counter,
    CountingRule,
    Gate,
    Identity,
    Meter,
    PassingFault,
    RetarderDrive,
    Rotator,
)

if TYPE_CHECKING:
    from labtomo.drivers.base import Driver, Options, PortDriver, Site
    from labtomo.drivers.ports import Line
    from labtomo.drivers.rack import Rack

__all__ = [
    "Actuator",
    "Counter",
    "CountingRule",
    "Driver",
    "Gate",
    "Identity",
    "Line",
    "Meter",
    "Options",
    "PassingFault",
    "PortDriver",
    "Rack",
    "RetarderDrive",
    "Rotator",
    "Site",
]

# These import PyMeasure, which takes half a second that an analysis should not pay.
__getattr__, __dir__ = lazy_exports(
    __name__,
    {"base": ["Driver", "Options", "PortDriver", "Site"], "ports": ["Line"], "rack": ["Rack"]},
)
