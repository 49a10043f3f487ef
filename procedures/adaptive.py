"""A sweep that may choose its further settings from the counts so far."""

from collections.abc import Sequence
from typing import Any

from labtomo.bench.spec import BeamSpec
from labtomo.errors import InputError
from labtomo.inference.threads import one_blas_thread
from labtomo.options.declaration import declared
from labtomo.options.measuring import AdaptiveOptions, SweepOptions
from labtomo.procedures.adaptive_stage import Stage
from labtomo.procedures.parameters import with_parameters
from labtomo.procedures.progress import Progress
from labtomo.procedures.steps import Step
from labtomo.procedures.sweep import Sweep
from labtomo.store.records import PlacedStep

# The gates of the first pass last this part of the dwell.
_FIRST_PASS = 0.25


@with_parameters(AdaptiveOptions)
class AdaptableSweep(Sweep):
    """With `adaptive`, a short pass of the settings is followed by stages that are chosen in turn.

    Each stage is kept in a note of the run, from which a resumed run goes on.
    """

    def next_step(self, progress: Progress) -> Step | PlacedStep | None:
        if (planned := progress.planned_step()) or not self.adaptive:
            return planned
        stages = [note for note in progress.notes if note.kind == "stage"]
        if not stages or progress.done >= stages[-1].rows + len(stages[-1].details["gates"]):
            with one_blas_thread():
                gates = Stage(progress, self._placer(self.beams(self._bench().spec))).gates()
            if not gates:
                return None
            settings, seconds = len({goals for goals, _ in gates}), sum(s for _, s in gates)
            text = f"Stage {len(stages) + 2} counts {settings} settings for {seconds:.3g} s."
            progress.note(text, kind="stage", gates=gates)
            stages = [note for note in progress.notes if note.kind == "stage"]
        first, gates = stages[-1].rows, stages[-1].details["gates"]
        progress.total = first + len(gates)
        goals, dwell_s = gates[progress.done - first]
        return Step(goals, dwell_s=dwell_s, pass_index=len(stages))

    def _known_steps(self, beams: Sequence[BeamSpec]) -> dict[str, Any]:
        known = super()._known_steps(beams)
        if not self.adaptive:
            return known | {"computed": type(self).next_step is not AdaptableSweep.next_step}
        steps: list[PlacedStep] = known["steps"]
        if len(beams) > 2 or not all(all(step.goals) for step in steps):
            raise InputError(
                "An adaptive run takes one or two qubits, and begins with projections, not angles."
            )
        if self._bench().rig.counter.unit:
            raise InputError("An adaptive run rests on counting noise. With meters, use --passes.")
        is_timed = "time_limit" in self._given
        is_timed |= self.time_limit != declared(SweepOptions)["time_limit"].default
        is_open = bool(self.precision or is_timed)
        if is_open and self.passes > 1:
            raise InputError(
                "An adaptive run that ends at a precision or a time limit chooses its own passes."
            )
        dwell_s = (
            min(self.dwell, self.time_limit / len(steps)) if is_open else self.dwell * self.passes
        )
        first = {"dwell_s": max(round(_FIRST_PASS * dwell_s, 3), 0.001)}
        return known | {
            "steps": [step.model_copy(update=first) for step in steps],
            "adaptive": True,
            "passes": 1,
            "time_limit_s": self.time_limit if is_open else None,
            "counting_limit_s": None if is_open else dwell_s * len(steps),
        }
