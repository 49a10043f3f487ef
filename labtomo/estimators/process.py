"""Process tomography of a one-qubit channel, as state tomography of its Choi matrix."""

from dataclasses import replace
from functools import partial

import numpy as np

from labtomo.data.dataset import DataSet
from labtomo.errors import InputError
from labtomo.estimators.mle import warm_up
from labtomo.inference.bootstrap import bootstrap_metric, is_pure, resample
from labtomo.inference.completeness import completeness
from labtomo.inference.goodness import failed, misfit_warning, state_fit
from labtomo.inference.likelihood import Likelihood
from labtomo.inference.offsets import Tolerances
from labtomo.inference.result import Estimate, Metric, Target
from labtomo.physics import metrics
from labtomo.physics.arrays import Complex
from labtomo.physics.channels import pauli_transfer
from labtomo.physics.states import Handedness, density_matrix

__all__ = ["check", "fit", "warm_up"]

_RESAMPLES = 400
_DEFAULT_SOURCE = "phi+"
# A source whose weakest correlation is below this magnifies counting noise beyond use.
_WEAKEST_CORRELATION = 0.05
_SCALE = (
    "Loss that is the same for every polarization cannot be told from a dimmer source, so the "
    "Choi matrix is scaled to trace 2, which is a transmission of 1 for unpolarized light."
)


def fit(
    data: DataSet, *, target: Target | None, seed: int, input_state: str | None = None
) -> Estimate:
    """The completely positive map of highest likelihood. It need not preserve the trace.

    Args:
        input_state: The source's state, where the channel acts on the last arm of a pair; by
            default phi+. Prepared inputs need none.
    """
    if data.dims != (2, 2):
        raise InputError(
            "Process tomography needs one qubit in and one out: a preparation and one arm, or "
            "the two arms of a pair."
        )
    details: dict[str, object] = {"scale": _SCALE, "resamples": _RESAMPLES}
    warnings = []
    if data.prepared:
        if input_state is not None:
            raise InputError("These inputs were prepared one by one. Leave input_state out.")
        source = None
    else:
        details["input_state"] = name = _DEFAULT_SOURCE if input_state is None else input_state
        source = _source(name, data.origin.handedness)
        warnings.append(
            f"The source is taken to emit exactly {name}, so its imperfections are charged to "
            "the channel. To remove them, measure it without the channel and give that state "
            "as input_state."
        )
    as_state = partial(_choi_tomography, source=source)
    tolerances = Tolerances(data, as_state, (0, 1))
    model = Likelihood(as_state(data))
    optimum, coverage = model.maximise(), completeness(model.data)
    test = tolerances.fit_test(state_fit(model, optimum, coverage).dof)
    if failed(test):
        warnings.insert(0, misfit_warning(test))
    if not coverage.complete:
        warnings.insert(0, coverage.warning())

    rng = np.random.default_rng(seed)
    repeats = (
        replace(optimum, expected=tolerances.drawn(model, optimum, rng))
        for _ in range(_RESAMPLES // 4)
    )
    draws = np.concatenate([resample(model, r, coverage, target, 4, rng) for r in repeats])
    states = np.concatenate([optimum.rho[None], draws])
    transfers = pauli_transfer(2 * states)
    matrices = {
        "choi": 2 * optimum.rho,
        "pauli_transfer": transfers[0],
        "pauli_transfer_std": transfers[1:].std(axis=0, ddof=1),
    }
    return Estimate(
        "process", optimum.rho, _metrics(states, target), test, data, draws, target, matrices,
        details, tuple(warnings),
    )  # fmt: skip


def check(input_state: str | None = None) -> None:
    """Refuse a source that cannot determine a channel."""
    if input_state is not None:
        _source(input_state, "plus")


def _source(name: str, handedness: Handedness) -> Complex:
    source = density_matrix(name, handedness)
    if len(source) != 4:
        raise InputError(f"input_state must be a state of two qubits, which {name} is not.")
    if np.linalg.svd(metrics.stokes(source).reshape(4, 4))[1][-1] < _WEAKEST_CORRELATION:
        raise InputError(
            f"The source state {name} cannot determine a channel: its arms are not correlated "
            "in all three bases. Use an entangled source, or prepared inputs."
        )
    return source


def _choi_tomography(data: DataSet, source: Complex | None) -> DataSet:
    """With a pair, an outcome of the first arm prepares an input for the channel in the second."""
    if source is None:
        return data
    inputs = np.einsum("skca,abcd->skdb", data.effects[0], source.reshape(2, 2, 2, 2))
    return replace(data, effects=(2 * inputs, data.effects[1]))


def _metrics(states: Complex, target: Target | None) -> dict[str, Metric]:
    """The figures of the first Choi state, with the others as its bootstrap draws."""
    preference = pauli_transfer(2 * states)[:, 0, 1:]
    diattenuation = np.linalg.norm(preference, axis=1)
    figures = {}
    if target is not None:
        fidelity = metrics.fidelity(states, target.matrix)
        figures["process_fidelity"] = (fidelity, 0.0)
        # The average over inputs has this form only for a gate and a loss that favours none.
        noise = np.linalg.norm(preference[1:].std(axis=0))
        if is_pure(target) and diattenuation[0] < max(0.02, 2.5 * noise):
            favoured = np.abs(pauli_transfer(2 * target.matrix)[0, 1:]).max()
            if favoured < 1e-3:
                figures["average_gate_fidelity"] = ((2 * fidelity + 1) / 3, 1 / 3)
    figures["choi_purity"] = (metrics.purity(states), 0.25)
    figures["diattenuation"] = (diattenuation, 0.0)
    return {
        name: bootstrap_metric(values[0], values[1:], (least, 1.0))
        for name, (values, least) in figures.items()
    }
