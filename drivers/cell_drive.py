"""What the drives of liquid-crystal cells share: a voltage limit, and time to settle."""

from abc import abstractmethod
from math import floor, inf
from typing import Any, ClassVar

from pydantic import Field

from labtomo.drivers.axis import PortAxis
from labtomo.drivers.base import Options, Site
from labtomo.drivers.roles import RetarderDrive


class CellOptions(Options):
    max_voltage_v: float = Field(gt=0)
    settle_rising_s: float = Field(default=0.1, ge=0, le=60)
    settle_falling_s: float = Field(default=0.3, ge=0, le=60)

    def settling_s(self, start_v: float, end_v: float) -> float:
        if start_v == end_v:
            return 0.0
        return self.settle_rising_s if end_v > start_v else self.settle_falling_s


class CellDrive(PortAxis, RetarderDrive):
    """The field turns the molecules quickly, but they relax slowly when the voltage falls."""

    highest_v: ClassVar[float]
    counts_per_volt: ClassVar[float] = 1000.0

    def __init__(self, site: Site, config: Any) -> None:
        super().__init__(site, config)
        self.limits = (0.0, min(config.max_voltage_v, self.highest_v))

    @abstractmethod
    def _write_counts(self, counts: int) -> None: ...

    def _switch_on(self) -> None:
        """Put the voltage that was set on the cell, where that takes a command."""

    def _is_on(self) -> bool:
        return True

    def settings(self) -> dict[str, str | float]:
        return {
            "voltage_v": self._ask_until_sure(self._read_position),
            "max_voltage_v": self.limits[1],
        }

    def travel_time_s(self, start: float, end: float) -> float:
        return float(self.config.settling_s(start, end))

    def position(self) -> float:
        voltage = super().position()
        self._is_moving()  # Raises if the voltage that is set does not reach the cell.
        return voltage

    def _prepare(self) -> None:
        # The voltage left from last time may be too high for this cell: remove it before enabling.
        self._set_off(0.0)
        if self._ask_until_sure(self._read_position, 0.0):
            raise self._lost_reference("its voltage cannot be set. Unlock its front panel.")
        self._switch_on()
        self._target = 0.0
        self._expect("settling", self.config.settle_falling_s)
        self.wait()

    def _set_off(self, target: float) -> None:
        most = floor(self.limits[1] * self.counts_per_volt + 1e-6)
        counts = min(round(target * self.counts_per_volt), most)
        self.retry(lambda: self._write_counts(counts))

    def _unknown_start(self) -> float:
        return inf  # After a fault the cell may still be relaxing, whatever the drive reads.

    def _is_moving(self) -> bool:
        if self._motion and self.clock.now() < self._motion.expected_end:
            return True
        if self._target is not None and not self._ask_until_sure(self._is_on, True):
            raise self._lost_reference("its output is off. Check its power and its front panel.")
        return False

    def _halt(self) -> None:
        """A cell cannot be stopped; its voltage stays as it is."""
