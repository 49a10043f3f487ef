"""An element that a person sets by hand when asked."""

from math import floor, inf

from pydantic import Field

from labtomo.drivers.base import Driver, Options, Site
from labtomo.drivers.roles import Actuator, Axis, Identity, RetarderDrive, Rotator
from labtomo.requests import Request

_TIME_BY_HAND_S = 10.0
# The verb, the unit's name, and the decimals that a person can set.
_WORDING = {"deg": ("Turn", "degrees", 1), "mm": ("Move", "mm", 3), "v": ("Set", "V", 3)}
_ROLES = {"rotator": Rotator, "actuator": Actuator, "controller": RetarderDrive}


class ManualOptions(Options):
    max_voltage_v: float | None = Field(default=None, gt=0)


class Manual(Driver, Axis):
    """Nothing can be read back: the position is the rounded one that the operator confirmed."""

    options_model = ManualOptions
    roles = _ROLES
    by_hand = True
    reads_back = False

    def __init__(self, site: Site, config: ManualOptions) -> None:
        super().__init__(site, config)
        self.sub_address = site.name
        if isinstance(self, RetarderDrive):
            self.limits = (0.0, config.max_voltage_v or inf)
        self._operator = site.operator
        self._wanted: float | None = None
        self._confirmed: float | None = None

    def connect(self) -> Identity:
        return Identity("manual")

    def prepare(self) -> None:
        self._wanted = self._confirmed = None

    def start_move(self, target: float) -> None:
        self.check_target(target, self.name)
        scale = 10 ** _WORDING[self.unit][2]
        steps = round(target * scale)
        self._wanted = (floor(target * scale) if steps / scale > self.limits[1] else steps) / scale

    def wait(self) -> None:
        # Asking here and not in `start_move` lets the motors run while the person works.
        if self._wanted is not None and self._wanted != self._confirmed:
            self._ask_for(self._wanted)

    def position(self) -> float:
        """Asks for zero if nothing has been set yet."""
        self.wait()
        return self._ask_for(0.0) if self._confirmed is None else self._confirmed

    def stop(self) -> None:
        self._wanted = None

    def travel_time_s(self, start: float, end: float) -> float:
        return 0.0 if start == end else _TIME_BY_HAND_S

    def _ask_for(self, value: float) -> float:
        verb, unit, decimals = _WORDING[self.unit]
        text = f"{verb} {self.name.rpartition('.')[0]} to {value:.{decimals}f} {unit}."
        self._confirmed = None  # An interrupted request leaves the element anywhere.
        self._operator(Request(text, "set", {"name": self.name, "value": value, "unit": self.unit}))
        self._confirmed = value
        return value
