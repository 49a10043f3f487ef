"""The passes of a sweep, and adding more until the fidelity is known well enough."""

from dataclasses import replace
from functools import partial
from math import ceil, sqrt
from typing import TYPE_CHECKING, Any

import numpy as np

from labtomo.analysis.stored import analyse
from labtomo.data.dataset import DataSet
from labtomo.errors import InputError
from labtomo.inference.experiments import KINDS
from labtomo.inference.result import Estimate
from labtomo.options.analysis import Method
from labtomo.physics.arrays import Real
from labtomo.store.records import PlacedStep, Plan

if TYPE_CHECKING:
    from labtomo.procedures.progress import Progress

# The spread that stays however long one counts is found from this many times the counts.
_FORESIGHT = 50
# The passes still needed are only an estimate, so the next look comes a little early.
_CAUTION = 0.9


class Passes:
    """Goes through a plan's steps as often as it says, and then as often as its precision needs."""

    def __init__(self, plan: Plan, method: Method | None) -> None:
        self._plan, self._method = plan, method
        self._total = plan.passes * len(plan.steps)
        self._is_open = bool(plan.precision)
        self._floor: float | None = None

    def next_step(self, progress: "Progress") -> PlacedStep | None:
        done, per_pass = progress.done, len(self._plan.steps)
        if self._is_open and done >= self._total:
            # A resumed run first completes the pass that it was in.
            passes = done // per_pass + 1 if done % per_pass else self._passes_wanted(progress)
            self._total, self._is_open = passes * per_pass, passes > 0
        if done >= self._total:
            return None
        if not self._plan.computed:
            progress.total = self._total
        return self._plan.step(done)

    def _passes_wanted(self, progress: "Progress") -> int:
        """The passes to have at the next look, or 0 if the goal is met or cannot be."""
        plan, note = self._plan, partial(progress.note, kind="precision")
        goal, done = plan.precision or 0.0, progress.done // len(plan.steps)
        try:
            estimate = progress.estimate()
            spread = _spread(estimate)
        except InputError as error:
            note(f"No passes were added: {error}", warning=True)
            return 0
        kind = KINDS[estimate.data.experiment]
        metric = "fidelity" if kind.seeks_matrix else kind.headline
        state = f"The {metric}'s standard deviation is {spread:.2g} after {done} pass(es)"
        if spread <= goal:
            note(f"{state}, which meets the goal of {goal:g}.")
            return 0
        floor = self._floor = _floor(estimate, self._method) if self._floor is None else self._floor
        if floor >= goal:
            text = (
                f"{state}. The goal of {goal:g} is out of reach: with the bench's tolerances, "
                f"no amount of counting gives less than {floor:.2g}. {_advice(estimate)}"
            )
            note(text, warning=True)
            return 0
        allowed = int((plan.time_limit_s or 0.0) / progress.time_s * done)
        if allowed <= done:
            note(f"{state}. The time limit came before the goal of {goal:g}.", warning=True)
            return 0
        needed = done * (spread**2 - floor**2) / (goal**2 - floor**2)
        if needed > allowed and all(earlier.kind != "precision" for earlier in progress.notes):
            note(f"{state}. The goal takes about {ceil(needed)}; the time limit allows {allowed}.")
        return min(max(done + 1, ceil(_CAUTION * needed)), allowed)


def _spread(estimate: Estimate) -> float:
    if (name := KINDS[estimate.data.experiment].headline) not in estimate.metrics:
        raise InputError(f"the method {estimate.method} gives no {name}.")
    return estimate.metrics[name].std


def _floor(estimate: Estimate, method: Method | None) -> float:
    """The spread with endless counts, from the fitted counts of a far longer run."""
    longer = _far_longer(estimate.data, estimate.fit.expected)
    # These counts have none of the noise that their singles have.
    counting: dict[str, Any] = {"noise": "counting"} if "noise" in estimate.details else {}
    now, then = _spread(estimate), _spread(analyse(longer, method, **counting))
    return sqrt(max(_FORESIGHT * then**2 - now**2, 0.0) / (_FORESIGHT - 1))


def _far_longer(data: DataSet, expected: Real) -> DataSet:
    if data.analogue and data.analogue.scatter is not None:
        analogue = replace(data.analogue, scatter=data.analogue.scatter / sqrt(_FORESIGHT))
        return replace(data, counts=expected, analogue=analogue)
    return replace(
        data,
        counts=np.round(_FORESIGHT * expected),
        live_time_s=_FORESIGHT * data.live_time_s,
        background=_FORESIGHT * data.background,
        singles=data.singles and tuple(_FORESIGHT * singles for singles in data.singles),
        heralds=None if data.heralds is None else _FORESIGHT * data.heralds,
    )


def _advice(estimate: Estimate) -> str:
    budget = estimate.details.get("budget", {})
    part = next(iter(budget.get("parts", ())), None)
    if part and budget["apparatus"] > budget["excess_noise"]:
        return f"Calibrate {part} first."
    return "These settings, or the excess noise, do not let it be measured better."
