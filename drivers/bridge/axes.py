"""Motors and the drives of cells, moved by a laboratory's own functions."""

from functools import partial
from math import inf
from typing import Any

from pydantic import Field

from labtomo.drivers.axis import MOTOR_ROLES, refuse_other_units
from labtomo.drivers.base import Site
from labtomo.drivers.bridge.answers import number_of
from labtomo.drivers.bridge.calls import BridgeDriver, BridgeOptions, FunctionName
from labtomo.drivers.cell_drive import CellOptions
from labtomo.drivers.roles import (
    LARGEST_MISS,
    Axis,
    PassingFault,
    RetarderDrive,
    Rotator,
    in_same_turn,
)
from labtomo.errors import InputError

_CALL_S = 0.1


class _AxisOptions(BridgeOptions):
    move: FunctionName
    read: FunctionName | None = None
    home: FunctionName | None = None
    stop: FunctionName | None = None


class PythonMotorOptions(_AxisOptions):
    #: The speeds serve only to plan a route and to foretell its duration.
    speed_deg_per_s: float = Field(default=20.0, gt=0)
    speed_mm_per_s: float = Field(default=1.0, gt=0)


class PythonCellOptions(_AxisOptions, CellOptions):
    pass


class _PythonAxis(BridgeDriver, Axis):
    def __init__(self, site: Site, config: Any) -> None:
        super().__init__(site, config, {"move": ("value",), "read": (), "home": (), "stop": ()})
        self.reads_back = config.read is not None
        #: The target of the last move, and whether that move has begun and has ended.
        self._target: float | None = None
        self._has_begun = self._has_arrived = False
        self._on_arrival: float | None = None
        self._returned_at = 0.0

    @property
    def shared_bus(self) -> str:  # type: ignore[override]
        return "" if self._has_threads else "python"

    def prepare(self) -> None:
        self._aim_at(None)
        if self.config.home:
            self._do(partial(self._call, "home"))

    def start_move(self, target: float) -> None:
        self.check_target(target, self.name)
        self._aim_at(float(target))
        # Without threads the call blocks, so it is left to `wait`: other motors then run meanwhile.
        if self._has_threads:
            self._begin(float(target))

    def wait(self) -> None:
        if self._target is None or self._has_arrived:
            return
        if not self._has_begun:
            self._begin(self._target)
        found = self._finish()
        if abs(found - self._target) > LARGEST_MISS[self.unit]:
            raise PassingFault(
                f"{self.name} reads {found:g} {self.unit} after a move to {self._target:g}. Check "
                f"that nothing blocks it, that {self.config.move} returns only once it has "
                f"stopped, and that {self.config.read} gives {self.unit} too."
            )
        self._settle(self._target)
        self._has_arrived, self._on_arrival = True, found

    def position(self) -> float:
        self.wait()
        found, self._on_arrival = self._on_arrival, None
        if found is not None:
            return found
        if self.reads_back:
            return self._do(partial(self._read, self._target))
        if self._target is None:
            raise InputError(
                f"Where {self.name} stands is unknown. Move it first, or give it the option read."
            )
        return self._target

    def stop(self) -> None:
        """Without a function for it, a move under way runs to its end."""
        self._aim_at(None)
        if self.config.stop:
            self._call("stop")  # Not as a job, which would wait for the move to end.

    def _aim_at(self, target: float | None) -> None:
        self._target, self._on_arrival = target, None
        self._has_begun = self._has_arrived = False

    def _begin(self, target: float) -> None:
        def move_and_read() -> float:
            self._call("move", target)
            self._returned_at = self.clock.now()
            return self._read(target) if self.reads_back else target

        self._start(move_and_read)
        self._has_begun = True

    def _settle(self, target: float) -> None:
        """Wait for whatever follows the function's return."""

    def _read(self, target: float | None) -> float:
        with self._reading_the_answer("read"):
            found = number_of(self._call("read"))
        return in_same_turn(found, target) if isinstance(self, Rotator) else found


class PythonMotor(_PythonAxis):
    options_model = PythonMotorOptions
    roles = MOTOR_ROLES

    def __init__(self, site: Site, config: PythonMotorOptions) -> None:
        super().__init__(site, config)
        refuse_other_units(self.name, self.unit, config)

    def travel_time_s(self, start: float, end: float) -> float:
        speed: float = getattr(self.config, f"speed_{self.unit}_per_s")
        return 0.0 if start == end else _CALL_S + abs(end - start) / speed


class PythonCell(_PythonAxis, RetarderDrive):
    """A function that sets a voltage returns at once, so labtomo waits for the cell."""

    options_model = PythonCellOptions

    def __init__(self, site: Site, config: PythonCellOptions) -> None:
        super().__init__(site, config)
        self.limits = (0.0, config.max_voltage_v)
        # Where the voltage is unknown, the cell gets the longer time of a falling one.
        self._settled_v = self._from_v = inf

    def travel_time_s(self, start: float, end: float) -> float:
        return float(self.config.settling_s(start, end))

    def _begin(self, target: float) -> None:
        self._from_v, self._settled_v = self._settled_v, inf
        super()._begin(target)

    def _settle(self, target: float) -> None:
        settled_at = self._returned_at + self.travel_time_s(self._from_v, target)
        self.clock.sleep(settled_at - self.clock.now())
        self._settled_v = target
