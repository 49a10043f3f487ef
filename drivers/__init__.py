"""Instrument roles, and one module per device."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from labtomo.drivers.roles import (
    Actuator,
    Counter,
    CountingRule,
    Gate,
    Identity,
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
    "Options",
    "PassingFault",
    "PortDriver",
    "Rack",
    "RetarderDrive",
    "Rotator",
    "Site",
]

# These import PyMeasure, which takes half a second that an analysis should not pay.
_MODULE_OF = {
    "Driver": "base",
    "Line": "ports",
    "Options": "base",
    "PortDriver": "base",
    "Rack": "rack",
    "Site": "base",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"labtomo.drivers.{_MODULE_OF[name]}"), name)
