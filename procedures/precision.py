"""Adding passes until the fidelity is known well enough."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from math import ceil, sqrt

import numpy as np

from labtomo.data.apparatus import Analyser
from labtomo.data.dataset import DataSet
from labtomo.errors import InputError
from labtomo.estimators.result import Estimate
from labtomo.physics.metrics import fidelity
from labtomo.procedures.analysis import analyse
from labtomo.procedures.runner import Runner
from labtomo.store.measurement import run_dataset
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
                f"{state}. The goal of {goal:g} is out of reach: the apparatus tolerances alone "
                f"give {floor:.2g}. Calibrate {_worst_tolerance(estimate)} first."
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
    return estimate.metrics["process_fidelity" if estimate.method == "process" else "fidelity"].std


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


def _worst_tolerance(estimate: Estimate) -> str:
    """The figure of the bench whose tolerance moves the fitted fidelity most."""
    from labtomo.estimators.likelihood import maximum_likelihood

    data, target = estimate.data, estimate.target
    assert target is not None

    def fitted(variant: DataSet) -> float:
        return float(fidelity(maximum_likelihood(variant).rho, target.matrix))

    centre = fitted(data)
    effects: dict[str, float] = {}
    for arm, analyser in enumerate(data.analysers or ()):
        for sign in (1, -1):
            for name, shifted in _shifted(analyser, sign):
                changed = [*data.effects]
                changed[arm] = shifted.effects(data.settings)
                shift = fitted(replace(data, effects=tuple(changed))) - centre
                effects[name] = effects.get(name, 0.0) + shift**2
    return max(effects, key=lambda name: effects[name])


def _shifted(analyser: Analyser, sign: int) -> Iterator[tuple[str, Analyser]]:
    """The analyser with each figure in turn off by its tolerance."""
    for index, element in enumerate(analyser.retarders):
        for figure, shifted in (
            ("zero", replace(element, angle=element.angle + sign * element.angle_sd)),
            (
                "retardance",
                replace(element, retardance=element.retardance + sign * element.retardance_sd),
            ),
        ):
            retarders = (*analyser.retarders[:index], shifted, *analyser.retarders[index + 1 :])
            name = f"the {figure} of {analyser.name}.{element.name}"
            yield name, replace(analyser, retarders=retarders)
    leak = sign * analyser.splitter_sd * (analyser.splitter < 0.5)
    splitter = np.maximum(analyser.splitter + leak, 0.0)
    yield f"the splitter of arm {analyser.name}", replace(analyser, splitter=splitter)
    if len(analyser.efficiency) == 2:
        imbalance = sign * analyser.efficiency_sd * [1, -1] / sqrt(2)
        efficiency = np.abs(analyser.efficiency + imbalance)
        yield (
            f"the port efficiencies of arm {analyser.name}",
            replace(analyser, efficiency=efficiency),
        )
