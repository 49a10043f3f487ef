"""Process tomography of a one-qubit channel, as state tomography of its Choi matrix."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from labtomo.data.dataset import DataSet
from labtomo.errors import InputError
from labtomo.inference.completeness import completeness
from labtomo.inference.experiments.kind import Quantities, Tomography
from labtomo.inference.result import Target
from labtomo.model.counts import CountModel
from labtomo.model.parameters import tolerances
from labtomo.physics import metrics
from labtomo.physics.arrays import Complex, Real
from labtomo.physics.channels import chi_matrix, pauli_transfer
from labtomo.physics.states import PAULI, Handedness, density_matrix

_DEFAULT_SOURCE = "phi+"
# A source whose weakest correlation is below this magnifies counting noise beyond use.
_WEAKEST_CORRELATION = 0.05
_SCALE = (
    "Loss that is the same for every polarization cannot be told from a dimmer source, so the "
    "channel is scaled to a transmission of 1 for unpolarized light."
)


def choi_tomography(data: DataSet, options: Mapping[str, Any]) -> Tomography:
    """The channel is completely positive, and need not preserve the trace."""
    if data.dims != (2, 2):
        raise InputError(
            "Process tomography needs one qubit in and one out: a preparation and one arm, or "
            "the two arms of a pair."
        )
    name = options.get("input_state")
    if data.prepared:
        if name is not None:
            raise InputError("These inputs were prepared one by one. Leave --input-state out.")
        model = CountModel(data, tolerances(data))
        return Tomography(model, _describe, partial(completeness, data), {"scale": _SCALE})
    name = _DEFAULT_SOURCE if name is None else name
    steering = source_steering(name, data.origin.handedness)
    inputs = np.tensordot(metrics.stokes(data.effects[0]) / 2 @ steering, PAULI, 1)
    data = replace(data, effects=(inputs, data.effects[1]))
    warning = (
        f"The source is taken to emit exactly {name}, so its imperfections are charged to "
        "the channel. To remove them, measure it without the channel and give that state "
        "as --input-state."
    )
    return Tomography(
        CountModel(data, tolerances(data), steering),
        _describe,
        partial(completeness, data),
        {"scale": _SCALE, "input_state": name},
        (warning,),
    )


def source_steering(name: str, handedness: Handedness) -> Real:
    """The map from an outcome of a pair's first arm to the transposed input that it prepares."""
    source = density_matrix(name, handedness)
    if len(source) != 4:
        raise InputError(f"--input-state must be a state of two qubits, which {name} is not.")
    correlations = metrics.stokes(source).reshape(4, 4)
    if np.linalg.svd(correlations)[1][-1] < _WEAKEST_CORRELATION:
        raise InputError(
            f"The source state {name} cannot determine a channel: its arms are not correlated "
            "in all three bases. Use an entangled source, or prepared inputs."
        )
    return np.asarray(correlations * [1, 1, -1, 1])


def _describe(states: Complex, counts: Real, target: Target | None) -> Quantities:
    """The first of the Choi states is the estimate, and the others are its draws."""
    transfers = pauli_transfer(2 * states)
    preference = transfers[:, 0, 1:]
    diattenuation = np.linalg.norm(preference, axis=1)
    values = {}
    if target is not None:
        values["process_fidelity"] = fidelity = metrics.fidelity(states, target.matrix)
        # The average over inputs has this form only for a gate and a loss that favours none.
        noise = np.linalg.norm(preference.std(axis=0))
        favoured = np.abs(pauli_transfer(2 * target.matrix)[0, 1:]).max()
        if target.is_pure and favoured < 1e-3 and diattenuation[0] < max(0.02, 2.5 * noise):
            values["average_gate_fidelity"] = (2 * fidelity + 1) / 3
    values |= {"choi_purity": metrics.purity(states), "diattenuation": diattenuation}
    matrices: dict[str, Complex | Real] = {
        "choi": 2 * states,
        "pauli_transfer": transfers,
        "chi": chi_matrix(2 * states),
    }
    return Quantities(values, states, matrices)
