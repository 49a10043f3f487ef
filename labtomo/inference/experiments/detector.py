"""The POVM of a polarization detector, from known input states."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from labtomo.data.apparatus import Analyser
from labtomo.data.dataset import DataSet
from labtomo.errors import InputError
from labtomo.inference.completeness import Completeness, completeness
from labtomo.inference.experiments.kind import Quantities, Tomography
from labtomo.inference.povm import povm_fidelity, povm_metrics, silent_ports
from labtomo.inference.result import Target
from labtomo.model.counts import CountModel
from labtomo.model.flux import best_flux, per_herald
from labtomo.model.parameters import tolerances
from labtomo.physics.arrays import Complex, Real

_HERALDED_SCALE = (
    "The operators give the chance of a click per heralded photon, so they include all loss "
    "between source and detector. The last one is a herald without a click."
)
_RELATIVE_SCALE = (
    "Without a herald the overall efficiency cannot be known, so the operators are scaled to lose "
    "nothing of the polarization that is detected best. The last one is what the others lose."
)


def detector_tomography(data: DataSet, options: Mapping[str, Any]) -> Tomography:
    """The ports' transposed operators are the diagonal blocks of one state, seen with one flux."""
    _check(data)
    if options.get("max_photons") is not None:
        raise InputError("--max-photons applies only to a photon-number detector. Leave it out.")
    is_heralded, silent = data.heralds is not None, silent_ports(data, 1)
    blocks = _with_pointers(per_herald(data) if is_heralded else data)
    model = CountModel(blocks, tolerances(blocks), per_herald=is_heralded)

    def describe(states: Complex, counts: Real, target: Target | None) -> Quantities:
        povms = _povms(model, states, counts)
        metrics = povm_metrics(povms, data.effects[1][0], efficiencies=is_heralded)
        if len(silent) < data.ports[1]:
            for port in silent:
                del metrics[f"povm_fidelity_{port}"]
        return Quantities(metrics, matrices={"povm": povms})

    warnings = tuple(
        f"Port {port} counted nothing above its background, so it has no fidelity. Check "
        "that detector, its channel and its delay."
        for port in silent
    )
    details = {"scale": _HERALDED_SCALE if is_heralded else _RELATIVE_SCALE}
    return Tomography(model, describe, partial(_completeness, blocks), details, warnings)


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


def _completeness(blocks: DataSet) -> Completeness:
    """Only the diagonal blocks are sought, and independent inputs determine all of them."""
    lit = np.flatnonzero(blocks.exposure.any(axis=1))
    if not len(lit):
        raise InputError("The herald counted nothing above its dark rate. Check the source.")
    ones = np.ones((blocks.settings, 1))
    inputs = DataSet(ones, blocks.effects[:1], blocks.live_time_s, 0 * ones, blocks.labels)
    if (rank := completeness(inputs.select(lit)).rank) < 4:
        raise InputError(
            f"The input states cannot determine a detector: their rank is {rank} of 4. "
            "Send in at least four independent states, such as H, V, D and R."
        )
    size = 4 * blocks.counts.shape[1]
    return Completeness(size, size, np.zeros((0, blocks.dimension**2)), ())


def _with_pointers(data: DataSet) -> DataSet:
    """In place of the detector, an ideal qubit that tells its two ports apart, or none for one."""
    arms = data.ports[1]
    pointer = Analyser("port", (), np.eye(2), 0.0, np.ones(2), np.zeros(2))
    slopes = np.zeros((data.settings, 2 * arms - 1))
    return replace(
        data,
        effects=(data.effects[0], pointer.effects(data.settings))[:arms],
        analysers=data.analysers and (data.analysers[0], pointer)[:arms],
        singles=None,
        dark_rates_hz=None,
        attenuations=tuple(replace(loss, singles_slope=slopes) for loss in data.attenuations),
    )


def _povms(model: CountModel, states: Complex, counts: Real) -> Complex:
    """Each port's operator, then that of no click, shape (N, ports + 1, 2, 2)."""
    data, ports = model.data, counts.shape[-1]
    clicks = np.einsum("nikjk->nkji", states.reshape(-1, 2, ports, 2, ports))
    scale = 1 / np.linalg.eigvalsh(clicks.sum(axis=1))[:, -1]
    if model.per_herald:
        efficiency = best_flux(data.signal(states).clip(0), counts, data.background, model.groups)
        scale = np.minimum(efficiency[:, 0, 0], scale)
    clicks = clicks * scale[:, None, None, None]
    return np.concatenate([clicks, np.eye(2) - clicks.sum(axis=1, keepdims=True)], axis=1)
