"""Adding passes until the fidelity is known well enough."""

from dataclasses import replace
from itertools import pairwise
from math import ceil, sqrt

import numpy as np

from labtomo.analysis.runs import run_dataset
from labtomo.analysis.stored import analyse
from labtomo.errors import InputError
from labtomo.inference.experiments import KINDS
from labtomo.inference.result import Estimate
from labtomo.procedures.runner import Runner
from labtomo.store.writer import RunWriter

# The spread that stays however long one counts is found from this many times the counts.
_FORESIGHT = 50
# The passes still needed are only an estimate, so the next look comes a little early.
_CAUTION = 0.9


def add_passes(runner: Runner, writer: RunWriter) -> None:
    """Run whole passes until the plan's precision is met, or cannot be. Notes say which."""
    plan = writer.header.plan
    goal, per_pass = plan.precision or 0.0, len(plan.steps)
    floor: float | None = None
    has_warned = False
    while True:
        done = len(writer.rows) // per_pass
        try:
            estimate = analyse(run_dataset(writer.contents, str(writer.folder)))
        except InputError as error:
            runner.note("precision", f"No passes were added: {error}", warning=True)
            return
        spread = _spread(estimate)
        state = f"The fidelity's standard deviation is {spread:.2g} after {done} pass(es)"
        if spread <= goal:
            runner.note("precision", f"{state}, which meets the goal of {goal:g}.")
            return
        floor = _floor(estimate) if floor is None else floor
        if floor >= goal:
            text = (
                f"{state}. The goal of {goal:g} is out of reach: with the bench's tolerances, "
                f"no amount of counting gives less than {floor:.2g}. {_advice(estimate)}"
            )
            runner.note("precision", text, warning=True)
            return
        allowed = int((plan.time_limit_s or 0.0) / _measuring_time_s(writer) * done)
        if allowed <= done:
            text = f"{state}. The time limit came before the goal of {goal:g}."
            runner.note("precision", text, warning=True)
            return
        needed = done * (spread**2 - floor**2) / (goal**2 - floor**2)
        if needed > allowed and not has_warned:
            has_warned = True
            text = f"{state}. The goal takes about {ceil(needed)}; the time limit allows {allowed}."
            runner.note("precision", text)
        runner.run_until(per_pass * min(max(done + 1, ceil(_CAUTION * needed)), allowed))


def _spread(estimate: Estimate) -> float:
    return estimate.metrics[KINDS[estimate.data.experiment].headline].std


def _floor(estimate: Estimate) -> float:
    """The spread with endless counts, from the fitted counts of a far longer run."""
    data = estimate.data
    longer = replace(
        data,
        counts=np.round(_FORESIGHT * estimate.fit.expected),
        live_time_s=_FORESIGHT * data.live_time_s,
        background=_FORESIGHT * data.background,
        singles=data.singles and tuple(_FORESIGHT * singles for singles in data.singles),
        heralds=None if data.heralds is None else _FORESIGHT * data.heralds,
    )
    now, then = _spread(estimate), _spread(analyse(longer))
    return sqrt(max(_FORESIGHT * then**2 - now**2, 0.0) / (_FORESIGHT - 1))


def _measuring_time_s(writer: RunWriter) -> float:
    """Time on the table so far, without the gaps between a stop and its resumption."""
    ends = [writer.header.started_unix_s, *(row.end_unix_s for row in writer.rows)]
    gaps = {note.rows: note.details["gap_s"] for note in writer.notes if note.kind == "resume"}
    spans = (end - start - gaps.get(row, 0.0) for row, (start, end) in enumerate(pairwise(ends)))
    return sum(max(span, row.live_time_s) for span, row in zip(spans, writer.rows, strict=True))


def _advice(estimate: Estimate) -> str:
    from labtomo.inference.budget import most_harmful

    part = most_harmful(estimate)
    return f"Calibrate {part} first." if part else "These settings do not determine the fidelity."
