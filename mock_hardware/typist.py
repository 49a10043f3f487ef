"""A counter with a display, and the person who copies its numbers."""

import re

from labtomo.clock import Clock
from labtomo.errors import InputError
from labtomo.mock_hardware.counter import CounterEmulator
from labtomo.mock_hardware.light import Light
from labtomo.requests import Request

_TYPING_S = 2.0


class Typist(CounterEmulator):
    """An `Operator` for a manual counter of singles and pairs, whose window is fixed.

    Each typed number counts as a reply, so `inject` makes typing errors: `silence` leaves it out,
    `garbled` hits a letter, `bit-flip` a wrong digit, and `truncated` drops half of the digits.
    """

    def __init__(self, clock: Clock, light: Light, half_window_ps: int = 4000) -> None:
        super().__init__(clock, light)
        self.half_window_ps = half_window_ps
        #: The last gate's counts, by the name of their field.
        self.display: dict[str, int] = {}

    def receive(self, data: bytes) -> None:
        """The device has no serial line."""

    def __call__(self, request: Request) -> list[str]:
        if request.action == "confirm":
            return ["y" if dict(request.arguments) == self.display else "n"]
        if request.action == "count":
            self._count(request)
        return [self._type(self.display[field]) for field in request.fields]

    def _count(self, request: Request) -> None:
        inputs = {field: tuple(map(int, re.findall(r"\d+", field))) for field in request.fields}
        if any(len(group) > 2 for group in inputs.values()):
            raise InputError("The simulated manual counter counts only pairs. Use fewer arms.")
        self._begin_gate()
        start = self.clock.now()
        self.clock.sleep(float(request.arguments["seconds"]))
        self._note_counted(start, self.clock.now())
        pairs = [(group[0], group[1]) for group in inputs.values() if len(group) == 2]
        singles, found = self.light.totals(start, self.clock.now(), pairs, self.half_window_ps)
        counts: dict[tuple[int, ...], int] = {(k,): count for k, count in singles.items()}
        counts.update(zip(pairs, found, strict=True))
        self.display = {field: counts.get(group, 0) for field, group in inputs.items()}

    def _type(self, count: int) -> str:
        self.bytes_waiting()  # Lets scheduled faults begin.
        fault = self._strike(disconnect=False)
        self.clock.sleep(_TYPING_S + (fault.delay_s if fault and fault.kind == "late" else 0))
        typed = str(count).encode()
        return (self._damage(typed, fault.kind) if fault else typed).decode("latin-1")
