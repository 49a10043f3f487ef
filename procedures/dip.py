"""A Hong-Ou-Mandel dip."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from labtomo.procedures import Progress, Step, Sweep, parameter


class Dip(Sweep):
    """Scans a delay stage, and can leave it at the centre. The analysers stay as they are."""

    name = "dip"
    arm_count = 2
    experiment = "dip"

    element, park = parameter("element"), parameter("park")
    start, stop, points = parameter("start"), parameter("stop"), parameter("points")

    def scanned_quantity(self) -> str:
        return f"{self.element or 'delay'}.position_mm"

    def settings(self, beams: Sequence[Any]) -> Iterator[Step]:
        start, stop = self.bench.travel_mm(self.element or "delay")
        if self.start or self.stop:
            start, stop = self.start, self.stop
        for position in np.linspace(start, stop, self.points):
            yield self.step_to(position, f"{position:.5f}")

    def next_step(self, progress: Progress) -> Any:
        progress.total = self.points * self.passes + self.park
        step = super().next_step(progress)
        if step or not self.park or progress.steps[-1].label == "centre":
            return step
        centre = progress.estimate().metrics.get("centre_mm")
        if centre is None:
            progress.note("The stage was not parked, since no dip was found.", warning=True)
            return None
        return self.step_to(centre.value, "centre")

    def step_to(self, position: float, label: str) -> Step:
        positions = self.bench.positions_for({self.scanned_quantity(): position})
        return Step(positions=positions, label=label)

    def simulated_table(self) -> dict[str, Any]:
        return {"arms": 2, "motors": ["delay"]}
