"""The unknown brightness: which settings share one, and its most likely value."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from labtomo.data.dataset import DataSet
from labtomo.physics.arrays import TINY, Integer, Real

#: No count is expected to be smaller than this, so that its logarithm stays finite.
FEWEST = 1e-9


def self_normalising(data: DataSet) -> NDArray[np.bool_]:
    """Whether each setting records all its outcomes, at whatever efficiencies, shape (S,)."""
    complete = np.ones(data.settings, dtype=bool)
    for effects in data.effects:
        ports, size = effects.shape[1:3]
        if ports < size:
            return np.zeros(data.settings, dtype=bool)
        traces = np.einsum("skii->sk", effects).real
        total = np.einsum("skij,sk->sij", effects, 1 / np.maximum(traces, TINY))
        # Tr(total)**2 / Tr(total**2) is the number of dimensions that the outcomes cover.
        squares = np.einsum("sij,sji->s", total, total).real
        complete &= np.einsum("sii->s", total).real ** 2 > (size - 0.5) * squares
    if data.weights is not None:
        complete &= data.weights.all(axis=1)
    return complete


def flux_groups(data: DataSet) -> Integer:
    """The index of each setting's unknown flux, shape (S,), numbered from 0 without gaps.

    A setting that records all its outcomes has a flux of its own. All other settings share one.
    """
    complete = self_normalising(data)
    shared = not complete.all()
    return np.where(complete, np.cumsum(complete) - 1 + shared, 0).astype(np.int64)


def informative(data: DataSet, groups: Integer) -> Integer:
    """The settings that say something about the state: those whose flux group has counts."""
    return np.flatnonzero(np.bincount(groups, data.counts.sum(axis=1))[groups])


def group_sums(table: Real, groups: Integer) -> Real:
    """The sum of a table (..., S, K) over each setting's flux group, shape (..., S, 1)."""
    totals = table.sum(axis=-1)
    if groups.max() + 1 == len(groups):
        return np.asarray(totals[..., None])
    sums = np.zeros((groups.max() + 1, *totals.shape[:-1]))
    np.add.at(sums, groups, np.moveaxis(totals, -1, 0))
    return np.moveaxis(sums[groups], 0, -1)[..., None]


def unit_in_groups(entries: Real, groups: Integer) -> Real:
    """Entries of shape (n,), scaled so that those of each group make a vector of length 1."""
    return np.asarray(entries / np.sqrt(np.bincount(groups, entries**2).clip(TINY))[groups])


def best_flux(signal: Real, counts: Real, background: Real, groups: Integer) -> Real:
    """The flux of highest likelihood for a signal per unit flux of (..., S, K): (..., S, 1)."""
    flux = group_sums(counts - background, groups).clip(0) / group_sums(signal, groups).clip(TINY)
    # Fisher scoring, from the value that is exact without background.
    for _ in range(3 if background.any() else 0):
        expected = (flux * signal + background).clip(FEWEST)
        score = group_sums(signal * (counts / expected - 1), groups)
        information = group_sums(signal**2 / expected, groups)
        flux = np.maximum(flux + score / (information + TINY), flux / 4)
    return np.asarray(flux)


def source_exposure(data: DataSet) -> Real:
    """The part of the exposure that acts on the source's light as a whole, shape (S, 1)."""
    return np.asarray((data.exposure / data.transmission).max(axis=1, keepdims=True))


def per_photon(data: DataSet) -> Real:
    """The exposure less whatever changes the source's light as a whole, shape (S, K)."""
    return np.asarray(data.exposure / source_exposure(data).clip(TINY))


def per_herald(data: DataSet) -> DataSet:
    """The data with the number of heralded photons as their exposure."""
    assert data.heralds is not None
    rate = (data.heralds / data.live_time_s - data.herald_dark_rate_hz).clip(0)
    return replace(data, weights=rate[:, None] * per_photon(data))
