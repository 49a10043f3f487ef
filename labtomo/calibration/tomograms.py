"""Self-calibration: the plates' retardances from the tomograms of several unknown states.

A tomogram with more settings than its state has parameters contradicts itself if the plates are
not as stated. Where the states are known to be equally pure, a purity that varies from state to
state tells of the plates too, as in Starek, Bielak and Jezek (arXiv:2407.13011).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from labtomo.calibration.findings import Finding, Panel, Quantity, RefusedError, Trace
from labtomo.data.dataset import DataSet
from labtomo.errors import InputError
from labtomo.inference.solvers.least_squares import Trials, fit_with_scatter
from labtomo.model.counts import CountModel
from labtomo.model.flux import flux_groups
from labtomo.model.parameters import Parameter, apparatus_parameters
from labtomo.model.stand_in import brightest
from labtomo.physics.arrays import Real
from labtomo.physics.coordinates import maximally_mixed, to_vector

_FREE_DEG = 30.0
# What else moves within its tolerance. A leak only makes every state look less pure.
_MOVED = ("angle", "efficiency")
_WORST_STD_DEG = 2.0
_WORST_ERROR_DEG = 30.0
# What is left over comes from the optics and not from noise, so little of it can be allowed.
_WORST_MISFIT = 0.007
_NOTABLE_INFLATION = 1.5
_MOST_PURITY = 1.05
_LEAST_ANALOG_NOISE = 1e-5
_MISFIT_WARNING = (
    "The tomograms still contradict themselves. If the zeros are beyond their tolerances, these "
    "retardances are wrong too. Check them with 'labtomo calibrate waveplates'."
)


@dataclass(frozen=True, eq=False)
class _Tomogram:
    """The residuals of a linear fit of the state, which is not forced to be positive."""

    residuals: Real
    fitted: Real
    purity: float
    purity_std: float
    parameters: int


def fit_tomograms(
    tomograms: Sequence[DataSet], plates: Mapping[str, float], *, equal_purity: bool = False
) -> Finding:
    """The retardances of `plates`, which gives each one's stated degrees by its full name.

    Zeros and port efficiencies move within their tolerances, which widens the uncertainties.
    Readings, and signals that are not whole numbers, have the noise that the fit leaves.
    """
    tomograms = [_in_units_of_the_brightest(data) for data in tomograms]
    models = [CountModel(data, _parameters(data, plates)) for data in tomograms]
    priors = {p.name: (0.0, p.sd * p.unit) for model in models for p in model.parameters}
    plates = {name: plates[name] for name in plates if f"{name}.retardance_error_deg" in priors}
    if not plates:
        raise InputError("None of the bench's waveplates took part in these tomograms.")
    for data in tomograms:
        if not data.counts.sum() > data.background.sum():
            raise InputError(f"{data.origin.source or 'A tomogram'} has no light. Leave it out.")
    analog = any(data.analogue or (data.counts % 1).any() for data in tomograms)

    def fits(values: Mapping[str, float]) -> list[_Tomogram]:
        return [_fit_state(_with_optics(model, plates, values), analog) for model in models]

    def residuals(trials: Trials) -> Real:
        rows = zip(*(column[:, 0].tolist() for column in trials.values()), strict=True)
        fitted = (fits(dict(zip(trials, row, strict=True))) for row in rows)
        return np.array([_stacked(states, equal_purity) for states in fitted])

    stated = {name: mean for name, (mean, _) in priors.items()}
    before = fits(stated)
    solution = fit_with_scatter(
        residuals,
        stated,
        priors,
        least_noise=_LEAST_ANALOG_NOISE if analog else 1.0,
        profiled=sum(state.parameters for state in before) + equal_purity,
    )
    after = fits(solution.values)
    panels = _panels(tomograms, before, after, solution.noise)
    quantities = [
        Quantity(
            name, "retardance", degrees + solution.values[key], solution.std(key), "deg", degrees
        )
        for name, degrees in plates.items()
        if solution.std(key := f"{name}.retardance_error_deg") < _WORST_STD_DEG
    ]
    if not quantities or solution.dof < 1:
        raise RefusedError(
            "These tomograms do not determine the plates. That takes more settings than a state "
            "has parameters (six projections a qubit) or --equal-purity, and well polarized states "
            "from all over the sphere. Add more states, or more counts.",
            panels,
        )
    is_inflated = not analog and solution.noise > _NOTABLE_INFLATION
    if (
        ((analog or is_inflated) and _misfit(tomograms, after) > _WORST_MISFIT)
        or any(s.purity - 5 * s.purity_std * solution.noise > _MOST_PURITY for s in after)
        or any(abs(q.value - plates[q.part]) > _WORST_ERROR_DEG for q in quantities)
    ):
        raise RefusedError(
            "No plausible retardances explain these tomograms. Likely causes: wrong zeros, the "
            "plates in the wrong order, or a source that drifted. 'labtomo calibrate waveplates' "
            "measures the zeros too.",
            panels,
        )
    found = {quantity.part: quantity for quantity in quantities}
    choices = [
        "The zeros and the fast axes are taken from the bench, within their tolerances. "
        "'labtomo calibrate waveplates' measures them."
    ]
    if equal_purity:
        choices.append("The states are taken to be equally pure, as they were said to be.")
    if analog:
        choices.append("The signals are analogue, so their noise is read off the fit.")
    return Finding(
        values={
            name: {"retardance_deg": round(q.value, 4), "retardance_tolerance_deg": round(q.std, 4)}
            for name, q in found.items()
        },
        quantities=quantities,
        panels=panels,
        quality=None if analog else solution.quality,
        choices=choices,
        warnings=[
            f"These tomograms do not determine {name}, which is left as it was. Add other states."
            for name in plates
            if name not in found
        ]
        + ([_MISFIT_WARNING] if is_inflated else []),
    )


def _in_units_of_the_brightest(data: DataSet) -> DataSet:
    if not data.analogue:
        return data
    signal = (data.counts - data.background) / brightest(data)
    return replace(data, counts=signal, background=np.zeros_like(signal))


def _misfit(tomograms: Sequence[DataSet], states: Sequence[_Tomogram]) -> float:
    """The rms misfit as a fraction of each tomogram's greatest count."""
    pairs = zip(tomograms, states, strict=True)
    fractions = [(data.counts - state.fitted).ravel() / data.counts.max() for data, state in pairs]
    return float(np.sqrt(np.mean(np.concatenate(fractions) ** 2)))


def _parameters(data: DataSet, plates: Mapping[str, float]) -> tuple[Parameter, ...]:
    """The retardances of `plates`, set free, and the tolerances of the zeros and efficiencies."""
    if data.analysers is None or data.experiment != "state":
        raise InputError(
            f"{data.origin.source or 'A data set'} is no tomogram of a state through known "
            "plates. Give runs, or counts files together with their bench file."
        )
    sought = {f"{name}.retardance_error_deg" for name in plates}
    return tuple(
        replace(parameter, sd=np.radians(_FREE_DEG)) if parameter.name in sought else parameter
        for parameter in apparatus_parameters(data)
        if parameter.name in sought or (parameter.sd and parameter.action in _MOVED)
    )


def _with_optics(
    model: CountModel, plates: Mapping[str, float], values: Mapping[str, float]
) -> DataSet:
    """`values` are shifts in reported units; a plate's are from its retardance in `plates`."""
    shifts = np.array([values[parameter.name] / parameter.unit for parameter in model.parameters])
    for number, parameter in enumerate(model.parameters):
        # A run may have been analysed with another retardance than the bench has now.
        if parameter.action == "retardance" and model.data.analysers:
            analysed = model.data.analysers[parameter.arm].retarders[parameter.index].retardance[0]
            shifts[number] += np.radians(plates[parameter.name.rpartition(".")[0]]) - analysed
    return model.at(shifts)


def _fit_state(data: DataSet, analog: bool) -> _Tomogram:
    """Each count's fraction of its flux group is a ratio of linear forms, so cross-multiply."""
    groups = np.repeat(flux_groups(data), data.counts.shape[1])
    members = groups == np.arange(groups.max() + 1)[:, None]
    design = to_vector(data.operators).reshape(len(groups), -1)
    signal = (data.counts - data.background).ravel()
    totals, summed = (members @ signal).clip(1e-12)[groups], (members @ design)[groups]
    state = centre = to_vector(maximally_mixed(data.dimension))
    traceless = np.eye(len(centre)) - data.dimension * np.outer(centre, centre)
    errors = signal[:, None] * summed - totals[:, None] * design
    noise = totals if analog else np.sqrt(data.counts.ravel() + 1)
    for _ in range(2):
        weighted = errors / (noise * (summed @ state))[:, None]
        inverse = np.linalg.pinv(weighted @ traceless, rcond=1e-6)
        state = centre - inverse @ (weighted @ centre)
        fitted = totals * (design @ state) / (summed @ state) + data.background.ravel()
        noise = noise if analog else np.sqrt(fitted.clip(0) + 1)
    rank = round(np.trace(inverse @ weighted))
    return _Tomogram(
        residuals=weighted @ state,
        fitted=fitted.reshape(data.counts.shape),
        purity=float(state @ state),
        purity_std=float(np.linalg.norm(2 * state @ inverse)),
        parameters=rank + len(members),
    )


def _stacked(states: Sequence[_Tomogram], equal_purity: bool) -> Real:
    parts = [state.residuals for state in states]
    if equal_purity:
        purities, stds = np.array([(state.purity, state.purity_std) for state in states]).T
        parts.append((purities - np.average(purities, weights=stds**-2)) / stds)
    return np.concatenate(parts)


def _panels(
    tomograms: Sequence[DataSet],
    before: Sequence[_Tomogram],
    after: Sequence[_Tomogram],
    noise: float,
) -> list[Panel]:
    numbers = np.arange(1.0, len(tomograms) + 1)
    purities = [
        Trace(numbers, np.array([state.purity for state in states]), label=label)
        for label, states in (("stated plates", before), ("fitted plates", after))
    ]
    counts = np.concatenate([data.counts.ravel() for data in tomograms])
    fitted = np.concatenate([state.fitted.ravel() for state in after])
    residuals = np.concatenate([state.residuals for state in after]) / noise
    order = np.argsort(fitted)
    agreement = Trace(fitted[order], counts[order], fitted[order], residuals[order])
    return [
        Panel("Purity of each state, by linear inversion", "tomogram", "purity", purities),
        Panel("All tomograms", "fitted signal", "measured signal", [agreement]),
    ]
