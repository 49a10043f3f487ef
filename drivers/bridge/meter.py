"""A meter that is one function of a laboratory's, which returns a reading."""

from collections.abc import Sequence
from functools import partial
from math import isfinite
from numbers import Real

from labtomo.drivers.base import Site
from labtomo.drivers.bridge.calls import BridgeDriver, BridgeOptions, FunctionName
from labtomo.drivers.roles import OVERLOAD, Meter, PassingFault


class PythonMeterOptions(BridgeOptions):
    read: FunctionName
    unit: str


class PythonMeter(BridgeDriver, Meter):
    options_model = PythonMeterOptions
    config: PythonMeterOptions

    def __init__(self, site: Site, config: PythonMeterOptions) -> None:
        super().__init__(site, config, {"read": ("channel",)})
        self.unit = config.unit

    def configure(self, channels: Sequence[int], wavelength_nm: float | None) -> None:
        """The range and the wavelength are the laboratory's to set."""

    def sample(self, channel: int) -> float:
        answer = self._do(partial(self._call, "read", channel))
        is_number = isinstance(answer, Real) and not isinstance(answer, bool) and isfinite(answer)
        if not is_number or abs(answer) >= OVERLOAD:
            raise PassingFault(
                f"{self.name}: {self.config.read} returned {answer!r:.60} for channel {channel}. "
                "It must return one plain number, from a meter that is within its range."
            )
        return float(answer)
