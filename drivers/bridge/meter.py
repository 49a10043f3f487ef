"""A meter that is one function of a laboratory's, which returns a reading."""

from collections.abc import Sequence
from functools import partial

from labtomo.drivers.base import Site
from labtomo.drivers.bridge.answers import number_of
from labtomo.drivers.bridge.calls import BridgeDriver, BridgeOptions, FunctionName
from labtomo.drivers.roles import Meter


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
        with self._reading_the_answer("read"):
            return number_of(answer)
