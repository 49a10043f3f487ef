"""The singles and heralds, fitted apart from the counts as witnesses of the excess noise.

The detectors are those of `data.singles` in turn, and then any herald.
"""

from dataclasses import dataclass

import numpy as np

from labtomo.data.dataset import DataSet
from labtomo.model.counts import CountModel
from labtomo.model.flux import group_sums, source_exposure
from labtomo.physics.arrays import TINY, Real
from labtomo.physics.coordinates import to_vector

# Misplaced plates seem to measure what the settings do not, about this weakly.
_WEAK = 0.03
# Each about halves the error of the fluxes, of which only the square matters.
_FLUX_ROUNDS = 6


def has_useful_singles(model: CountModel) -> bool:
    """Whether there are singles or heralds that should follow the flux of the counts."""
    data = model.data
    # What lies behind a preparation may lose more of one input than of another.
    if model.per_herald or data.crosstalk is not None or (data.prepared and model.groups.any()):
        return False
    if data.singles is None:
        return data.heralds is not None and bool((data.heralds >= data.counts.sum(axis=1)).all())
    if data.prepared:
        return False
    # Singles that were only summed from the coincidences tell nothing more.
    lone = all_singles(data) - data.counts @ clicks(data)
    return bool((lone >= 0).all() and lone.any())


def all_singles(data: DataSet) -> Real:
    """Shape (S, detectors)."""
    herald = [] if data.heralds is None else [data.heralds[:, None]]
    return np.hstack([*(data.singles or ()), *herald])


def clicks(data: DataSet) -> Real:
    """Which detectors click in each outcome, shape (K, detectors)."""
    ports = np.unravel_index(np.arange(data.counts.shape[1]), data.ports)
    arms = [np.eye(n)[port] for n, port in zip(data.ports, ports, strict=True) if data.singles]
    return np.hstack([*arms, np.ones((data.counts.shape[1], int(data.heralds is not None)))])


def detectors_by_arm(data: DataSet) -> list[slice]:
    ends = np.cumsum(data.ports).tolist() if data.singles else []
    return [slice(end - ports, end) for end, ports in zip(ends, data.ports, strict=False)]


@dataclass(frozen=True, eq=False)
class SinglesFit:
    """Each detector has a Stokes vector of its own, so that stray light does no harm.

    Attributes:
        light, dark: The expected singles from either, shape (S, detectors).
        flux: That of each setting's flux group, in arbitrary units, shape (S, 1).
        exposure: What multiplies each Stokes vector, flux included, shape (S, detectors).
        designs: For each detector, the singles of each axis that it measures, shape (S, axes).
        stokes: Each detector's vector, completed by its arm's other ports where it measures none.
    """

    light: Real
    dark: Real
    flux: Real
    exposure: Real
    designs: list[Real]
    stokes: list[Real]


def fit_singles(model: CountModel, shifts: Real, gains: Real) -> SinglesFit:
    """For an apparatus with these `shifts`, and `gains` of shape (S, detectors)."""
    data, operators = model.data, _operators(model, shifts)
    exposure, dark = gains * _exposure(data), _dark(data)
    singles = all_singles(data)
    light, weights = singles - dark, (singles + 1) ** -0.5
    measured = [_measured_axes(own) for own in operators]
    # A bright arm would take up an error of the fluxes, and outvote the arm that shows it.
    votes = 1 / (singles.mean(axis=0) + 1)

    def fitted(flux: Real) -> SinglesFit:
        designs, stokes, columns = [], [], []
        for d, (own, axes) in enumerate(zip(operators, measured, strict=True)):
            design = flux * exposure[:, d, None] * own @ axes.T
            found = np.linalg.lstsq(design * weights[:, d, None], light[:, d] * weights[:, d])[0]
            designs.append(design)
            stokes.append(found @ axes)
            columns.append((design @ found).clip(0))
        return SinglesFit(np.transpose(columns), dark, flux, flux * exposure, designs, stokes)

    def needed(foreseen: Real) -> Real:
        """The factor by which each group's flux must grow."""
        sums = [group_sums(table * votes, model.groups).clip(TINY) for table in (light, foreseen)]
        return np.asarray(sums[0] / sums[1])

    fit = fitted(needed(exposure))
    for _ in range(_FLUX_ROUNDS if model.groups.any() else 0):
        fit = fitted(fit.flux * needed(fit.light))

    # One port of three bases measures too little to say how its singles follow a plate's turn.
    for arm in detectors_by_arm(data):
        ports = np.stack(operators[arm], axis=1) * fit.exposure[:, arm, None]
        whole = np.linalg.lstsq(np.concatenate(ports), light[:, arm].ravel(), rcond=_WEAK)[0]
        for stokes, axes in zip(fit.stokes[arm], measured[arm], strict=True):
            stokes += whole - whole @ axes.T @ axes
    return fit


def _operators(model: CountModel, shifts: Real) -> list[Real]:
    """Each detector's, as vectors of shape (S, n)."""
    data, arms = model.data, []
    if data.singles and set(data.dims) == {2}:
        arms = [arm.operators(shifts[None])[0] for arm in model.arms]
    elif data.singles:
        arms = [to_vector(effects) for effects in data.effects]
    herald = [] if data.heralds is None else [np.ones((data.settings, 1))]
    return [port for arm in arms for port in np.swapaxes(arm, 0, 1)] + herald


def _exposure(data: DataSet) -> Real:
    exposure = source_exposure(data) * np.ones_like(all_singles(data))
    for loss in data.attenuations if data.singles else ():
        exposure[:, : sum(data.ports)] *= np.exp(-loss.value * loss.singles_slope)
    return np.asarray(exposure)


def _dark(data: DataSet) -> Real:
    arms = (data.dark_rates_hz or [np.zeros(sum(data.ports))]) if data.singles else []
    herald = [] if data.heralds is None else [np.array([data.herald_dark_rate_hz])]
    return np.asarray(data.live_time_s[:, None] * np.concatenate([*arms, *herald]))


def _measured_axes(operators: Real) -> Real:
    _, strengths, axes = np.linalg.svd(operators, full_matrices=False)
    return np.asarray(axes[strengths > _WEAK * strengths[0]])
