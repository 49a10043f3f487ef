"""A procedure whose settings are all known beforehand."""

from collections.abc import Iterable, Sequence
from typing import Any

from labtomo.bench.spec import BeamSpec
from labtomo.errors import InputError
from labtomo.options.measuring import SweepOptions
from labtomo.procedures.measurement import Measurement
from labtomo.procedures.parameters import with_parameters
from labtomo.procedures.progress import Progress
from labtomo.procedures.route import fastest_route, textbook_route
from labtomo.procedures.settings import GoalLike, as_setting, complete_settings, label
from labtomo.procedures.steps import Step
from labtomo.store.records import PlacedStep

_ROUTES = {"fastest": fastest_route, "textbook": textbook_route}


@with_parameters(SweepOptions)
class Sweep(Measurement):
    """A `Measurement` of fixed settings, in a quick order and in any number of passes.

    A subclass sets `name` and `arm_count`, and may override `settings`.
    """

    def settings(self, beams: Sequence[BeamSpec]) -> Iterable[Sequence[GoalLike] | Step]:
        """One tuple per setting, with a goal for each beam as in `Step`.

        Where they are `Step`s, which can move any motor, they are taken in the order given.
        """
        return complete_settings(beams)

    def next_step(self, progress: Progress) -> Step | PlacedStep | None:
        """The next of the fixed settings. A subclass may go on once this gives None."""
        return progress.planned_step()

    def _known_steps(self, beams: Sequence[BeamSpec]) -> dict[str, Any]:
        given = list(self.settings(beams))
        goals = [setting for setting in given if not isinstance(setting, Step)]
        has_steps = len(goals) < len(given)
        return {
            "steps": self._in_turn(beams, given) if has_steps else self._routed(beams, goals),
            "computed": type(self).next_step is not Sweep.next_step,
            "passes": self.passes,
            "precision": self.precision or None,
            "time_limit_s": self.time_limit if self.precision else None,
        }

    def _in_turn(
        self, beams: Sequence[BeamSpec], given: Sequence[Sequence[GoalLike] | Step]
    ) -> list[PlacedStep]:
        placer, steps = self._placer(beams), list[PlacedStep]()
        for setting in given:
            step = setting if isinstance(setting, Step) else Step(setting)
            steps.append(placer.place(step, steps[-1] if steps else None))
        return steps

    def _routed(
        self, beams: Sequence[BeamSpec], given: Sequence[Sequence[GoalLike]]
    ) -> list[PlacedStep]:
        settings = [as_setting(setting, len(beams)) for setting in given]
        if not settings or not all(map(all, settings)):
            raise InputError(f"{self.name} needs settings, each with a goal for every beam.")
        steps = [
            PlacedStep(
                label=label(setting),
                goals=setting,
                positions=self.held | positions,
                dwell_s=self.dwell,
                keep_tags=self.keep_tags,
            )
            for setting, positions in _ROUTES[self.order](self._bench().rig, beams, settings)
        ]
        if any(self.held.items() - step.positions.items() for step in steps):
            raise InputError(f"{self.name} sets {', '.join(self.held)} itself; it cannot be held.")
        for step in steps:
            self._bench().rig.require_within_limits(step.positions)
        return steps
