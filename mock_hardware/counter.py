"""What the emulated counters share: their light, their gates and their faults."""

from collections.abc import Callable
from math import inf

from labtomo.clock import Clock
from labtomo.mock_hardware.emulator import Emulator
from labtomo.mock_hardware.light import Light


class CounterEmulator(Emulator):
    """A counter whose inputs are the detectors of `light`."""

    def __init__(self, clock: Clock, light: Light) -> None:
        super().__init__(clock)
        self.light = light
        #: How many gates the host has begun.
        self.gates = 0
        #: The clock intervals that the host counted in while a part was moving.
        self.counted_while_moving: list[tuple[float, float]] = []
        self._at_gate: dict[int, list[Callable[[], None]]] = {}
        self._overflows_left: float = 0

    def at_gate(self, number: int, action: Callable[[], None]) -> None:
        """Call `action` as gate `number` begins. The first gate is 0."""
        self._at_gate.setdefault(number, []).append(action)

    def overflow(self, times: int | None = 1) -> None:
        """Lose data in the next `times` gates, or in all if None, where the device can."""
        self._overflows_left = inf if times is None else times

    def _begin_gate(self) -> bool:
        """Returns whether this gate overflows."""
        self.gates += 1
        self.light.flicker_anew()
        for action in self._at_gate.pop(self.gates - 1, []):
            action()
        self._overflows_left -= 1
        return self._overflows_left >= 0

    def _note_counted(self, start: float, end: float) -> None:
        if self.light.moves_between(start, end):
            self.counted_while_moving.append((start, end))
