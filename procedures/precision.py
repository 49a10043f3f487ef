"""Counting until the result is known well enough: the look at it, and a sweep's passes."""

from dataclasses import dataclass, replace
from functools import partial
from math import ceil, sqrt
from typing import TYPE_CHECKING, Any

import numpy as np

from labtomo.analysis.stored import analyse
from labtomo.data.dataset import DataSet
from labtomo.errors import InputError
from labtomo.estimators.dispatch import fastest_equal
from labtomo.inference.experiments import KINDS
from labtomo.inference.result import Estimate
from labtomo.options.analysis import Method
from labtomo.physics.coordinates import clip_to_state
from labtomo.physics.metrics import fidelity
from labtomo.store.records import PlacedStep, Plan

if TYPE_CHECKING:
    from labtomo.procedures.progress import Progress

# What stays however long one counts is found from a run this much longer than the goal needs.
_FORESIGHT, _FURTHEST_SIGHT = 20, 10_000
# The passes still needed are only an estimate, so the next look comes a little early.
_CAUTION, _GROWTH = 0.9, 5


@dataclass(frozen=True)
class Shortfall:
    """A goal that is not yet met. The loss that counting can remove must shrink by `factor`.

    `suspected` is the share of the random variance that a mere suspicion of excess noise adds.
    """

    factor: float
    suspected: float
    state: str
    progress: "Progress"

    def out_of_time(self, needed_s: float) -> None:
        """Note that the run ends here, and how long it would have to be."""
        goal = self.progress.plan.precision
        text = f"{self.state}. The time limit came before the goal of {goal:g}."
        self.progress.note(text, warning=True, kind="precision", needed_s=needed_s)


def shortfall(progress: "Progress", so_far: str) -> Shortfall | None:
    """Analyse the counts. If the goal is met or cannot be, note that and give None."""
    goal, note = progress.plan.precision or 0.0, partial(progress.note, kind="precision")
    try:
        estimate = quick_analysis(progress.data, progress.method)
        loss = _loss(estimate)
    except InputError as error:
        note(f"No counting was added: {error}", warning=True)
        return None
    # A variance and an infidelity both fall as one over the time.
    shown, wanted = (float, goal) if _is_of_state(estimate) else (sqrt, goal**2)
    kind = KINDS[estimate.data.experiment]
    metric = "fidelity" if kind.seeks_matrix else kind.headline
    name = "expected infidelity" if _is_of_state(estimate) else f"{metric}'s standard deviation"
    state = f"The {name} is {shown(loss):.2g} after {so_far}"
    if loss <= wanted:
        note(f"{state}, which meets the goal of {goal:g}.", is_met=True)
        return None
    times = min(_FORESIGHT * loss / wanted, _FURTHEST_SIGHT)
    longer = _longer(estimate, progress.method, times)
    floor = max(times * _loss(longer) - loss, 0.0) / (times - 1)
    if floor >= wanted:
        reason = (
            f"The goal of {goal:g} is out of reach: with the bench's tolerances, no amount of "
            f"counting gives less than {shown(floor):.2g}. {_advice(longer)}"
        )
        note(f"{state}. {reason}", warning=True, reason=reason)
        return None
    return Shortfall((loss - floor) / (wanted - floor), _suspected_share(estimate), state, progress)


class Passes:
    """Goes through a plan's steps as often as it says, and then as often as its precision needs."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._total = plan.passes * len(plan.steps)
        self._is_open = bool(plan.precision) and not plan.adaptive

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
        done = progress.done // len(self._plan.steps)
        if not (short := shortfall(progress, f"{done} pass(es)")):
            return 0
        allowed = int((self._plan.time_limit_s or 0.0) / progress.time_s * done)
        if allowed <= done:
            short.out_of_time(short.factor * progress.time_s)
            return 0
        needed = done * short.factor
        if needed > allowed and all(earlier.kind != "precision" for earlier in progress.notes):
            text = f"The goal takes about {ceil(needed)}; the time limit allows {allowed}."
            progress.note(f"{short.state}. {text}", kind="precision")
        return min(max(done + 1, ceil(_CAUTION * needed)), _GROWTH * done, allowed)


def quick_analysis(data: DataSet, method: Method | None, **options: Any) -> Estimate:
    """The values and error bars of the run's own analysis, by the fastest way."""
    stored = data.origin.analysis
    faster = fastest_equal(method or stored.get("method"), stored.get("options", {}))
    method, own = faster or (method, {})
    return analyse(data, method, **own, **options)


def _is_of_state(estimate: Estimate) -> bool:
    return estimate.data.experiment == "state" and not estimate.target


def _loss(estimate: Estimate) -> float:
    """The variance of the fidelity or, without a target, the infidelity that is to be expected."""
    if _is_of_state(estimate) and estimate.draws is not None and estimate.rho is not None:
        states = clip_to_state(estimate.draws), clip_to_state(estimate.rho)
        return float(1 - fidelity(*states).mean())
    if (name := KINDS[estimate.data.experiment].headline) not in estimate.metrics:
        raise InputError(f"the method {estimate.method} gives no {name}.")
    return estimate.metrics[name].std ** 2


def _longer(estimate: Estimate, method: Method | None, times: float) -> Estimate:
    """The analysis of the fitted counts of a run that is so many times as long."""
    data, expected = estimate.data, estimate.fit.expected
    if data.analogue and data.analogue.scatter is not None:
        analogue = replace(data.analogue, scatter=data.analogue.scatter / sqrt(times))
        longer = replace(data, counts=expected, analogue=analogue)
    else:
        longer = replace(
            data,
            counts=np.round(times * expected),
            live_time_s=times * data.live_time_s,
            background=times * data.background,
            singles=data.singles and tuple(times * singles for singles in data.singles),
            heralds=None if data.heralds is None else times * data.heralds,
        )
    # These counts have none of the noise that their singles have.
    counting: dict[str, Any] = {"noise": "counting"} if "noise" in estimate.details else {}
    return quick_analysis(longer, method, **counting)


def _suspected_share(estimate: Estimate) -> float:
    if estimate.details.get("noise", {}).get("detected"):
        return 0.0
    budget = estimate.details.get("budget", {})
    noise, counting = (budget.get(part) or 0.0 for part in ("excess_noise", "counting"))
    return noise**2 / (noise**2 + counting**2) if noise else 0.0


def _advice(estimate: Estimate) -> str:
    budget = estimate.details.get("budget", {})
    if budget.get("parts") and budget["apparatus"] > budget["excess_noise"]:
        return str(budget["next"])
    return "These settings, or the excess noise, do not let it be measured better."
