"""A Soleil-Babinet compensator: a wedge on an actuator, in a mount that may turn."""

from collections.abc import Sequence
from itertools import pairwise

from labtomo.drivers.roles import Actuator, Identity, Rotator
from labtomo.errors import InputError

# Several times the backlash of a motorized micrometer.
_RUN_UP_MM = 0.05


class SoleilBabinet:
    """`wedge` ends every move travelling upwards, and never leaves `limits_mm` except to home.

    `wedge.limits` starts a little above `limits_mm`, which leaves room for the run-up.
    """

    def __init__(
        self, rotator: Rotator | None, actuator: Actuator, limits_mm: Sequence[float]
    ) -> None:
        self.rotator = rotator
        self.wedge: Actuator = _Wedge(actuator, limits_mm)


class _Wedge(Actuator):
    def __init__(self, actuator: Actuator, limits_mm: Sequence[float]) -> None:
        self.name: str = getattr(actuator, "name", "The compensator's wedge")
        self.shared_bus, self.by_hand = actuator.shared_bus, actuator.by_hand
        self.reads_back = actuator.reads_back
        self._actuator = actuator
        self._limits_mm = limits_mm
        #: Where the last move ended, with the slack taken up; None if that is not known.
        self._seated_at: float | None = None
        self._route: list[float] = []
        self._set_limits()

    def connect(self) -> Identity:
        self._seated_at = None
        identity = self._actuator.connect()
        self._set_limits()  # Some actuators learn their own limits only now.
        return identity

    def settings(self) -> dict[str, str | float]:
        return {**self._actuator.settings(), "run_up_mm": _RUN_UP_MM}

    def prepare(self) -> None:
        self._seated_at, self._route = None, []
        self._actuator.prepare()

    def start_move(self, target: float) -> None:
        self.check_target(target, self.name)
        start, self._seated_at, self._route = self._seated_at, None, []
        if start == target:
            self._seated_at = start
            return
        route = [target] if start is not None and start < target else [target - _RUN_UP_MM, target]
        self._actuator.start_move(route[0])
        self._route = route

    def wait(self) -> None:
        while self._route:
            self._actuator.wait()
            if len(self._route) > 1:
                self._actuator.start_move(self._route[1])
            else:
                self._seated_at = self._route[0]
            del self._route[0]

    def position(self) -> float:
        self.wait()
        seated_at, self._seated_at = self._seated_at, None
        found = self._actuator.position()
        if seated_at is not None and abs(found - seated_at) < _RUN_UP_MM / 10:
            self._seated_at = seated_at
        return found

    def stop(self) -> None:
        self._seated_at, self._route = None, []
        self._actuator.stop()

    def travel_time_s(self, start: float, end: float) -> float:
        route = [start, end] if start <= end else [start, end - _RUN_UP_MM, end]
        return sum(self._actuator.travel_time_s(*leg) for leg in pairwise(route))

    def _set_limits(self) -> None:
        low, high = self._limits_mm
        actuator_low, actuator_high = self._actuator.limits
        lowest = max(low + self._actuator.overshoot, actuator_low) + _RUN_UP_MM
        # A nanometre more, so that rounding cannot put the run-up below the actuator's limit.
        self.limits = (round(lowest + 1e-6, 6), min(high, actuator_high))
        if not self.limits[0] < self.limits[1]:
            raise InputError(
                f"{self.name}: limits_mm = [{low:g}, {high:g}] leaves no room within the travel of "
                f"{actuator_low:g} to {actuator_high:g} mm. Correct limits_mm."
            )
