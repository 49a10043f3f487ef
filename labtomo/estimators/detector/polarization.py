"""The POVM of a polarization detector, from known input states."""

from dataclasses import replace

import numpy as np

from labtomo.data.dataset import DataSet
from labtomo.errors import InputError
from labtomo.inference.completeness import completeness
from labtomo.inference.goodness import failed, misfit_warning
from labtomo.inference.likelihood import Likelihood, Optimum
from labtomo.inference.offsets import Tolerances
from labtomo.inference.povm import fidelity_metrics, povm_fidelity, povm_matrices, silent_ports
from labtomo.inference.result import Estimate
from labtomo.physics.arrays import Complex, Real
from labtomo.physics.states import projector

_RESAMPLES = 400
_HERALDED_SCALE = (
    "The operators give the chance of a click per heralded photon, so they include all loss "
    "between source and detector. The last one is a herald without a click."
)
_RELATIVE_SCALE = (
    "Without a herald the overall efficiency cannot be known, so the operators are scaled to lose "
    "nothing of the polarization that is detected best. The last one is what the others lose."
)


def fit(data: DataSet, seed: int) -> Estimate:
    """Each port's positive operator of highest likelihood, then the operator of no click."""
    _check(data)
    tolerances = Tolerances(data, _block_tomography, (0,))
    model = Likelihood(_block_tomography(data))
    optimum = model.maximise()
    test = tolerances.fit_test(int(np.count_nonzero(model.data.exposure)) - 4 * data.ports[1])

    rng = np.random.default_rng(seed)
    repeats = (_counts(data, tolerances.drawn(model, optimum, rng), rng) for _ in range(_RESAMPLES))
    fits = [optimum, *(model.maximise(counts, tolerance=1e-2) for counts in repeats)]
    povms = np.array([_povm(model, each) for each in fits])

    heralded = data.heralds is not None
    metrics = fidelity_metrics(povms, data.effects[1][0], efficiencies=heralded)
    warnings = [misfit_warning(test)] if failed(test) else []
    for port in silent_ports(data, 1):
        del metrics[f"povm_fidelity_{port}"]
        warnings.append(
            f"Port {port} counted nothing above its background, so it has no fidelity. Check "
            "that detector, its channel and its delay."
        )
    details = {"scale": _HERALDED_SCALE if heralded else _RELATIVE_SCALE, "resamples": _RESAMPLES}
    return Estimate(
        "detector", None, metrics, test, data,
        matrices=povm_matrices(povms), details=details, warnings=tuple(warnings),
    )  # fmt: skip


def _check(data: DataSet) -> None:
    if not data.prepared or data.dims != (2, 2) or data.ports[0] != 1:
        raise InputError(
            "Detector tomography needs prepared input states and one arm. Analyse a run of the "
            "procedure detector."
        )
    if povm_fidelity(data.effects[1], data.effects[1][0]).min() < 0.999:
        raise InputError(
            "The detector's plates moved between the settings, so it has no single POVM. Keep "
            "them still, and change only the input."
        )
    if data.heralds is not None and (data.heralds < data.counts.sum(axis=1)).any():
        raise InputError(
            "A setting has more coincidences than heralds. Check the herald's channel."
        )
    ones = np.ones((data.settings, 1))
    inputs = DataSet(ones, data.effects[:1], data.live_time_s, 0 * ones, data.labels)
    lit = np.flatnonzero(_block_tomography(data).exposure.any(axis=1))
    if not len(lit):
        raise InputError("The herald counted nothing above its dark rate. Check the source.")
    if not (coverage := completeness(inputs.select(lit))).complete:
        raise InputError(
            f"The input states cannot determine a detector: their rank is {coverage.rank} of 4. "
            "Send in at least four independent states, such as H, V, D and R."
        )


def _block_tomography(data: DataSet) -> DataSet:
    """The ports' operators as the diagonal blocks of one state, seen with one flux.

    With a herald the exposure is the number of heralded photons, so that flux is an efficiency.
    """
    ports = data.ports[1]
    pointers = np.broadcast_to(
        projector(np.eye(ports, dtype=complex)), (data.settings, *[ports] * 3)
    )
    weights = data.weights
    if data.heralds is not None:
        rate = (data.heralds / data.live_time_s - data.herald_dark_rate_hz).clip(0)
        share = data.exposure / data.exposure.max(axis=1, keepdims=True).clip(1e-300)
        weights = rate[:, None] * share
    return replace(data, effects=(data.effects[0].conj(), pointers), weights=weights)


def _counts(data: DataSet, expected: Real, rng: np.random.Generator) -> Real:
    if data.heralds is None:
        return rng.poisson(expected).astype(float)
    chances = expected / np.maximum(data.heralds, expected.sum(axis=1) + 1e-6)[:, None]
    chances = np.column_stack([chances, 1 - chances.sum(axis=1)]).clip(0)
    return rng.multinomial(np.rint(data.heralds).astype(np.int64), chances)[:, :-1].astype(float)


def _povm(model: Likelihood, optimum: Optimum) -> Complex:
    data, ports = model.data, model.data.ports[1]
    clicks = np.einsum("ikjk->kij", optimum.rho.reshape(2, ports, 2, ports))
    scale = 1 / np.linalg.eigvalsh(clicks.sum(axis=0))[-1]
    if data.heralds is not None:
        signal = (optimum.expected - data.background).sum()
        scale = np.clip(signal / data.signal(optimum.rho).sum(), 0, scale)
    return np.concatenate([scale * clicks, [np.eye(2) - scale * clicks.sum(axis=0)]])
