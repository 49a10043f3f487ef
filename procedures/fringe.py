"""Fringes of the coincidences."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np

from labtomo import InputError
from labtomo.procedures import Step, Sweep, parameter


class Fringe(Sweep):
    """The second analyser turns, or a retarder steps, with the first arm at H and then at D."""

    name = "fringe"
    arm_count = 2
    experiment = "fringe"

    element = parameter("element")
    start, stop, points = parameter("start"), parameter("stop"), parameter("points")

    def scanned_quantity(self) -> str:
        return f"{self.element}.retardance_deg" if self.element else ""

    def settings(self, beams: Sequence[Any]) -> Iterator[Step]:
        return self.stepped(*beams) if self.element else self.turned(*beams)

    def turned(self, first: Any, second: Any) -> Iterator[Step]:
        yield from map(Step, product("HD", self.values(0, 180)))
        # States without entanglement can give perfect fringes at H and D, but not at V and A too.
        if len(first.detectors) == 1:
            yield from map(Step, product("VA", [0, 45, 90, 135]))

    def stepped(self, first: Any, second: Any) -> Iterator[Step]:
        if self.element.startswith(f"{first.name}."):
            raise InputError(f"Arm {first.name} stays at H and D, so step another arm's retarder.")
        for letter, retardance in product("HD", self.values(45, 405)):
            positions = self.bench.positions_for(
                {self.scanned_quantity(): retardance},
                goals={first.name: letter, second.name: letter},
            )
            yield Step(positions=positions, label=f"{letter} {retardance:g}")

    def values(self, start: float, stop: float) -> list[float]:
        if self.start or self.stop:
            if abs(self.stop - self.start) < (least := (stop - start) / 2):
                raise InputError(
                    f"A fringe takes half a period, so scan {least:g} degrees or more."
                )
            start, stop = self.start, self.stop
        return list(np.linspace(start, stop, self.points))
