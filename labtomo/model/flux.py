"""Which settings share one unknown brightness."""

import numpy as np
from numpy.typing import NDArray

from labtomo.data.dataset import DataSet
from labtomo.physics.arrays import Integer


def self_normalising(data: DataSet) -> NDArray[np.bool_]:
    """Whether each setting records all its outcomes, at whatever efficiencies, shape (S,)."""
    complete = np.ones(data.settings, dtype=bool)
    for effects in data.effects:
        ports, size = effects.shape[1:3]
        if ports < size:
            return np.zeros(data.settings, dtype=bool)
        traces = np.einsum("skii->sk", effects).real
        total = np.einsum("skij,sk->sij", effects, 1 / np.maximum(traces, 1e-300))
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
