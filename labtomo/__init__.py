"""Instrument control and acquisition with inline quantum tomography."""

from pathlib import Path

from labtomo._version import __version__

# In a checkout, drivers, procedures and mock_hardware lie beside this package, not inside it.
if not (Path(__file__).parent / "drivers").is_dir():
    __path__.append(str(Path(__file__).parent.parent))

__all__ = ["__version__"]
