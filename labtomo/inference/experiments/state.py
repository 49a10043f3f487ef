"""State tomography, to which the other experiments are reduced."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from labtomo.data.dataset import DataSet
from labtomo.errors import InputError
from labtomo.inference.completeness import completeness
from labtomo.inference.experiments.kind import Quantities, Tomography
from labtomo.inference.metrics import state_metrics
from labtomo.model.counts import CountModel
from labtomo.model.parameters import tolerances


def state_tomography(data: DataSet, options: Mapping[str, Any]) -> Tomography:
    if options.get("input_state") is not None:
        raise InputError("--input-state applies only to a process. Leave it out.")
    return Tomography(
        CountModel(data, tolerances(data)),
        lambda states, _, target: Quantities(state_metrics(states, data.dims, target), states),
        partial(completeness, data),
    )
