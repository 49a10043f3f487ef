"""Files that people write and other programs read: benches, counts tables, exports."""

from typing import TYPE_CHECKING

from labtomo._lazy import lazy_exports

if TYPE_CHECKING:
    from labtomo.formats.frames import to_dataframe, to_xarray

__all__ = ["to_dataframe", "to_xarray"]

__getattr__, __dir__ = lazy_exports(__name__, {"frames": __all__})
