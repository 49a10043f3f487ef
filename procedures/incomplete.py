"""Whether the settings of a plan will determine a state, worked out before anything moves."""

import numpy as np

from labtomo.bench.optics import analyser
from labtomo.bench.spec import BenchSpec
from labtomo.data.build import from_analysers
from labtomo.inference.completeness import completeness
from labtomo.store.records import Plan


def incomplete_warning(bench: BenchSpec, plan: Plan) -> str:
    """A sentence if the steps are all known, and leave open a part of the state that is sought."""
    if plan.experiment != "state" or plan.computed:
        return ""
    steps = plan.steps
    positions = {axis: [step.positions[axis] for step in steps] for axis in plan.axes}
    arms = [analyser(arm, positions, len(steps)) for arm in bench.arms_named(plan.arms)]
    nothing = np.zeros((len(steps), np.prod([len(arm.splitter) for arm in arms])))
    found = completeness(from_analysers(arms, nothing, labels=[step.label for step in steps]))
    return "" if found.complete else f"This run will not determine the state. {found.warning()}"
