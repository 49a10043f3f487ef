"""A log of the count rates."""

from pymeasure.experiment import IntegerParameter

from labtomo.bench.spec import BeamSpec, BenchSpec
from labtomo.procedures.measurement import Measurement
from labtomo.procedures.progress import Progress
from labtomo.procedures.steps import Step


class StabilityLog(Measurement):
    """One gate after another on all the arms, with nothing moving, for `gates` or until Ctrl+C."""

    name = "rates"
    arm_count = 1
    experiment = "stability"
    # A source that drops out is just what the log should show.
    needs_light = False

    gates = IntegerParameter("Gates, or 0 for no end", minimum=0, maximum=10**9, default=0)

    def beams(self, bench: BenchSpec) -> list[BeamSpec]:
        return [*bench.arms]

    def next_step(self, progress: Progress) -> Step | None:
        progress.total = self.gates or None
        return None if self.gates and progress.done >= self.gates else Step(label="log")
