"""Which settings share one unknown brightness."""

import numpy as np

from labtomo.data.dataset import DataSet
from labtomo.physics.arrays import Integer


def flux_groups(data: DataSet) -> Integer:
    """The index of each setting's unknown flux, shape (S,), numbered from 0 without gaps.

    A setting that records all its outcomes normalises itself, whatever the efficiencies of its
    ports, so it has a flux of its own. All other settings share one.
    """
    complete = np.ones(data.settings, dtype=bool)
    for effects in data.effects:
        ports, size = effects.shape[1:3]
        if ports < size:
            return np.zeros(data.settings, dtype=np.int64)
        traces = np.einsum("skii->sk", effects).real
        total = np.einsum("skij,sk->sij", effects, 1 / np.maximum(traces, 1e-300))
        # The effective number of dimensions that the outcomes cover.
        covered = np.einsum("sii->s", total).real ** 2 / (abs(total) ** 2).sum((1, 2)).clip(1e-300)
        complete &= covered > size - 0.5
    if data.weights is not None:
        complete &= data.weights.all(axis=1)
    shared = not complete.all()
    return np.where(complete, np.cumsum(complete) - 1 + shared, 0).astype(np.int64)


def informative(data: DataSet, groups: Integer) -> Integer:
    """The settings that say something about the state: those whose flux group has counts."""
    return np.flatnonzero(np.bincount(groups, data.counts.sum(axis=1))[groups])
