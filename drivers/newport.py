"""What Newport's controllers have in common: two-letter commands, in the stage's own units."""

from typing import Any

from labtomo.drivers.axis import MOTOR_ROLES, PortAxis, ramped_time_s
from labtomo.drivers.base import Site

NUMBER = r"([-+]?(?:\d{1,12}(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d\d?)?)"

_MESSAGES_S = 0.02
# Speed and acceleration of a PR50CC and a TRA25CC stand in until the controller has been asked.
_TYPICAL = {"deg": (20.0, 80.0), "mm": (0.4, 1.6)}
# Until then, homing gets the time that the slowest stages need.
_SLOWEST = {"deg": 2.0, "mm": 0.2}
_LONGEST_TRAVEL = {"deg": 360.0, "mm": 300.0}
# Homing usually runs at half speed or less, and goes back and forth around the switch.
_HOMING_SLOWER_BY = 4


def decimal(value: float) -> str:
    """`value` to six decimals, with no exponent: 45.0, 123.45678."""
    text = f"{value:z.6f}".rstrip("0")
    return text + "0" if text.endswith(".") else text


class NewportAxis(PortAxis):
    """An axis whose limits, speed and acceleration are read from its controller."""

    roles = MOTOR_ROLES
    #: Whether a reply starts by repeating the axis and the two letters.
    repeats_command: bool

    def __init__(self, site: Site, config: Any, number: int) -> None:
        super().__init__(site, config)
        self._number = number
        self._chosen_speed: float | None = getattr(config, f"speed_{self.unit}_per_s")
        typical_speed, self._acceleration = _TYPICAL[self.unit]
        self._speed = self._chosen_speed or typical_speed
        self._knows_figures = False

    def settings(self) -> dict[str, str | float]:
        return {
            f"speed_{self.unit}_per_s": self._speed,
            f"acceleration_{self.unit}_per_s2": self._acceleration,
        }

    def travel_time_s(self, start: float, end: float) -> float:
        if start == end:
            return 0.0
        return ramped_time_s(end - start, self._speed, self._acceleration) + _MESSAGES_S

    def _read_figures(self) -> None:
        low, high, speed, acceleration = map(self._sure_number, ("SL?", "SR?", "VA?", "AC?"))
        if speed <= 0 or acceleration <= 0:
            raise self.wrong_model("an axis with no speed set", "one that is ready for its stage")
        self.limits = (low, high)
        self._speed, self._acceleration = speed, acceleration
        self._knows_figures = True

    def _set_speed(self) -> None:
        if self._chosen_speed:
            self._tell(f"VA{decimal(self._chosen_speed)}")

    def _await_homing(self) -> None:
        travel = min(self.limits[1] - self.limits[0], _LONGEST_TRAVEL[self.unit])
        speed = self._speed if self._knows_figures else min(self._speed, _SLOWEST[self.unit])
        self._expect("homing", 1.0, longest_s=_HOMING_SLOWER_BY * travel / speed)
        self._come_to_rest()

    def _set_off(self, target: float) -> None:
        self._tell(f"PA{decimal(target)}")

    def _read_position(self) -> float:
        return float(self._ask_axis("TP", NUMBER))

    def _halt(self) -> None:
        with self.adapter.held(self.name):
            self.write(f"{self._number}ST")

    def _tell(self, command: str) -> None:
        self.send(f"{self._number}{command}")

    def _ask_axis(self, command: str, pattern: str) -> str:
        prefix = f"0?{self._number}{command[:2]} *" if self.repeats_command else ""
        return self.query(f"{self._number}{command}", prefix + pattern)[1]

    def _sure_number(self, command: str) -> float:
        return float(self._ask_until_sure(lambda: self._ask_axis(command, NUMBER)))
