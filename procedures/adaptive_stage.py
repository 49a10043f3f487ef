"""The stages of an adaptive run: which settings to count next, and for how long."""

from bisect import bisect_left
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from math import ceil, inf

import numpy as np

from labtomo.analysis.stored import stored_target
from labtomo.errors import InputError
from labtomo.inference import signal
from labtomo.inference.design import (
    Design,
    design_for,
    telling_projections,
)
from labtomo.physics.arrays import Real
from labtomo.procedures.expectation import RoughSource, unmeasured
from labtomo.procedures.precision import Shortfall, shortfall
from labtomo.procedures.progress import Progress
from labtomo.procedures.route import fastest_route, motion_s
from labtomo.procedures.settings import Setting
from labtomo.procedures.steps import Placer, Step
from labtomo.store.records import PlacedStep

#: The share of each stage that goes to the ordinary settings, for the fit test and for drift.
ORDINARY_SHARE = 0.15
# Excess noise shows in the ordinary settings. Where a suspicion of it has this share of the
# variance, they get as much of a short stage, which mostly settles the matter.
_SUSPECT, _GROWTH_IN_DOUBT = 0.3, 1.4
# The counting grows by at most this factor before the settings are chosen anew.
_GROWTH = {"fidelity": 6.0, "state": 2.5}
# A stage aims a little beyond the goal, and is never so short that its moves are wasted.
_MARGIN, _SHORTEST = 1.05, 0.12
# About this many counts may yet fall into a projection that the fit takes to be dark.
_UNSEEN_COUNTS = 40.0
# A kill loses the gate in progress, and the source is watched only between gates.
_LONGEST_GATE_S = 30.0
_SHORTEST_GATE_S = 0.001


@dataclass(frozen=True, eq=False)
class Stage:
    """The choice that follows the counts in `progress`."""

    progress: Progress
    placer: Placer

    def gates(self) -> list[tuple[Setting, float]]:
        """Each gate's goals and length, in order. Nothing, if the run ends here."""
        progress, plan = self.progress, self.progress.plan
        if not signal.stands_out(progress.data):
            text = "The first pass shows no signal to choose by. Check the light, or count longer."
            progress.note(text, warning=True)
            return []
        short = None
        if plan.precision and not (
            short := shortfall(progress, f"{self._counted_s:.3g} s of counting")
        ):
            return []
        growth, share = _GROWTH[self._aim], ORDINARY_SHARE
        if short and short.suspected > _SUSPECT:
            growth, share = _GROWTH_IN_DOUBT, min(short.suspected, 1 - ORDINARY_SHARE)
        seconds = self._shares((growth - 1) * self._counted_s, share)
        needed_s = max(self._needed_s(seconds, short), _SHORTEST * self._counted_s)
        left_s = min(needed_s, (plan.counting_limit_s or inf) - self._counted_s)
        left_s = min(left_s, self._time_left_s - np.count_nonzero(seconds) * self._move_s)
        # A remainder that would be a short stage of its own joins this one.
        if left_s > 1.5 * seconds.sum():
            return self._routed(seconds)
        if left_s > _SHORTEST * self._counted_s / 2:
            return self._routed(self._shares(left_s, share))
        if short:
            short.out_of_time(progress.time_s + needed_s)
        return []

    def _needed_s(self, seconds: Real, short: Shortfall | None) -> float:
        """How much counting in these proportions meets the goal."""
        if not short:
            return inf
        design = self._design.of_counting()
        wanted = design.loss(self._spent) / (_MARGIN * short.factor)
        scales = np.geomspace(1e-3, 1e6, 1000)
        index = bisect_left(
            scales, True, key=lambda x: design.loss(self._spent + x * seconds) < wanted
        )
        return float(scales[min(index, len(scales) - 1)] * seconds.sum())

    def _shares(self, seconds: float, ordinary_share: float) -> Real:
        """The counting time of each candidate in a stage of this length."""
        ordinary, reserved = len(self.progress.plan.steps), ordinary_share * seconds
        # Where moves are slow the ordinary settings take turns, the least counted first.
        visits = int(np.clip(2 * reserved / max(self._move_s, 1e-9), 2, ordinary))
        kept = np.zeros(len(self._spent))
        kept[np.argsort(self._spent[:ordinary], kind="stable")[:visits]] = reserved / visits
        chosen = self._design.shares(self._spent + kept, seconds - reserved, kept > 0, self._move_s)
        return kept + chosen

    def _routed(self, seconds: Real) -> list[tuple[Setting, float]]:
        """The gates in a quick order, within the time limit."""
        rig = self.placer.rig
        dwells = {
            step.goals: float(own)
            for step, own in zip(self._candidates, seconds, strict=True)
            if own >= _SHORTEST_GATE_S
        }
        if not dwells:
            return []
        route = fastest_route(rig, self.placer.beams, list(dwells))
        moves_s = motion_s(rig, [self.progress.steps[-1].positions, *(at for _, at in route)])
        moves_s = max(moves_s, len(route) * self._move_s)
        scale = min((self._time_left_s - moves_s) / sum(dwells.values()), 1.0)
        gates = []
        for goals, _ in route:
            parts = ceil(dwells[goals] / max(_LONGEST_GATE_S, self.placer.dwell_s))
            gates += [(goals, round(scale * dwells[goals] / parts, 3))] * parts
        return [gate for gate in gates if gate[1] >= _SHORTEST_GATE_S]

    @cached_property
    def _aim(self) -> str:
        """To first order the fidelity to a mixed target near the truth has no gradient to serve."""
        target = stored_target(self.progress.data.origin.analysis)
        return "fidelity" if target and target.is_pure else "state"

    @cached_property
    def _source(self) -> RoughSource:
        data = self.progress.data
        source = RoughSource.fitted(data)
        return source.hedged(min(_UNSEEN_COUNTS / (source.flux * self._counted_s), 0.5))

    @cached_property
    def _candidates(self) -> Sequence[PlacedStep]:
        """The ordinary settings, the others so far, and new ones that the arms can reach."""
        progress = self.progress
        known = {step.label: step for step in (*progress.plan.steps, *progress.steps)}
        for kets in telling_projections(self._source.rho):
            # Rounded as in a label, so that a label stands for one setting.
            goals = [np.round(ket * np.exp(-1j * np.angle(ket[0])), 3) for ket in kets]
            with suppress(InputError):
                step = self.placer.place(Step(goals), progress.steps[-1])
                known.setdefault(step.label, step)
        return list(known.values())

    @cached_property
    def _design(self) -> Design:
        source, target = self._source, stored_target(self.progress.data.origin.analysis)
        candidates = source.counted(unmeasured(self.placer.beams, self._candidates))
        design = design_for(candidates, source.rho, source.flux)
        if target and self._aim == "fidelity":
            return design.for_fidelity(target.matrix)
        return design.for_state(self._spent)

    @cached_property
    def _spent(self) -> Real:
        data, numbers = self.progress.data, {s.label: n for n, s in enumerate(self._candidates)}
        rows = [numbers[label] for label in data.labels]
        return np.asarray(np.bincount(rows, data.live_time_s, len(numbers)), dtype=float)

    @cached_property
    def _counted_s(self) -> float:
        return float(self.progress.data.live_time_s.sum())

    @cached_property
    def _move_s(self) -> float:
        """What a further setting costs: its move, and the counter's wait."""
        rig, steps = self.placer.rig, self.progress.plan.steps
        wait_s = rig.counter.gate_time_s(steps[0].dwell_s) - steps[0].dwell_s
        return motion_s(rig, [step.positions for step in steps]) / len(steps) + wait_s

    @cached_property
    def _time_left_s(self) -> float:
        return (self.progress.plan.time_limit_s or inf) - self.progress.time_s
