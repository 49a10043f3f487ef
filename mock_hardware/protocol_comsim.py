"""On Windows PyVISA-py puts `COM` before a serial address, so `sim://` arrives as `COMsim://`."""

from labtomo.mock_hardware.protocol_sim import Serial

__all__ = ["Serial"]
