"""What a bench file says of its splitters, detectors and counter. Units are named in the keys."""

from typing import Literal, Self
from unicodedata import normalize

from pydantic import Field, model_validator

from labtomo.bench.tables import (
    DeviceSpec,
    Fraction,
    Table,
    Tolerance,
)
from labtomo.model.ordinary import SPLITTER_TOLERANCE


class CounterSpec(DeviceSpec):
    half_window_ps: int = Field(default=1000, gt=0)

    @property
    def unit(self) -> str:
        """That of a meter's readings, which is an option of its driver; empty for a counter."""
        unit = self.options.get("unit", "W" if self.driver.lower() == "pm100" else "")
        return normalize("NFKC", unit) if isinstance(unit, str) else ""


class SplitterSpec(Table):
    """The share of H and of V light that leaves by each port.

    For an arm's polarizer, H is along its axis and V is across it.
    """

    transmitted_h: Fraction = 1.0
    transmitted_v: Fraction = 0.0
    reflected_h: Fraction = 0.0
    reflected_v: Fraction = 1.0
    tolerance: Tolerance = SPLITTER_TOLERANCE

    @model_validator(mode="after")
    def _transmits_h(self) -> Self:
        if self.transmitted_h <= self.transmitted_v or self.reflected_v <= self.reflected_h:
            raise ValueError("the splitter must transmit mostly H and reflect mostly V")
        return self


class ChannelSpec(Table):
    """A detector's input on the counter. `delay_ps` is how late its clicks arrive."""

    channel: int = Field(ge=0, le=1000)
    delay_ps: int = 0
    dark_rate_hz: float = Field(default=0.0, ge=0)
    dead_time_ns: float | None = Field(default=None, ge=0)
    dead_time_tolerance_ns: Tolerance | None = None

    @property
    def dark(self) -> float:
        """What it gives without light: clicks per second, or a meter's reading."""
        return self.dark_rate_hz


class DetectorSpec(ChannelSpec):
    """A detector behind a splitter. Only the ratio of an arm's two efficiencies matters.

    A meter's has a `dark_reading` in the meter's unit, and an `address` if the meter is its own.
    """

    port: Literal["transmitted", "reflected"] = "transmitted"
    efficiency: float = Field(default=1.0, gt=0)
    efficiency_tolerance: Tolerance | None = None
    address: str | None = None
    dark_reading: float | None = None
    dark_reading_tolerance: Tolerance | None = None

    @property
    def dark(self) -> float:
        return self.dark_reading or self.dark_rate_hz
