"""Repeats of a setting added up, so that many passes cost no more than one.

A sum of Poisson counts is a Poisson count, whatever the flux did in between. Positions that were
read back differ a little from pass to pass, and their mean is right to second order.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from labtomo.data.apparatus import Analyser
from labtomo.data.dataset import DataSet
from labtomo.inference.posterior.optics import positions
from labtomo.model.flux import self_normalising
from labtomo.physics.arrays import TINY, Complex, Integer, Real

# In radians on the Bloch sphere. Pooling then moves no probability by more than about 1e-5.
_NEAR = 0.005


@dataclass(frozen=True, eq=False)
class Pooled:
    """`data` has one setting a pool. Setting s gave `fractions[s]` of pool `pools[s]`."""

    data: DataSet
    original: DataSet
    pools: Integer
    fractions: Real

    def spread(self, expected: Real) -> Real:
        """Expected counts of the pools, shape (..., P, K), as those of the original settings."""
        signal = (expected - self.data.background).clip(0)[..., self.pools, :]
        return np.asarray(self.fractions[:, None] * signal + self.original.background)


def pool(data: DataSet) -> Pooled:
    """Add up the settings that have the same label and nearly the same optics."""
    pools = _pools(data)
    firsts = np.unique(pools, return_index=True)[1]
    if len(firsts) == data.settings:
        return Pooled(data, data, pools, np.ones(data.settings))
    members = (pools == np.arange(len(firsts))[:, None]).astype(float)
    signal = (data.counts - data.background).sum(axis=1)
    light = np.where(self_normalising(data), signal, data.exposure.sum(axis=1)).clip(1e-12)
    fractions = light / (members @ light)[pools]

    def mean(values: Complex) -> Complex:
        return np.tensordot(members * fractions, values, 1)

    def mean_optics(arm: Analyser) -> Analyser:
        retarders = tuple(
            replace(
                element,
                angle=np.angle(mean(np.exp(2j * element.angle))) / 2,
                retardance=np.angle(mean(np.exp(1j * element.retardance))),
            )
            for element in arm.retarders
        )
        return replace(arm, retarders=retarders)

    live_time_s = members @ data.live_time_s
    summed = replace(
        data.select(firsts),
        counts=members @ data.counts,
        effects=tuple(map(mean, data.effects)),
        live_time_s=live_time_s,
        background=members @ data.background,
        weights=None if data.weights is None else members @ data.exposure / live_time_s[:, None],
        singles=data.singles and tuple(members @ arm for arm in data.singles),
        heralds=None if data.heralds is None else members @ data.heralds,
        attenuations=tuple(
            loss.mapped(partial(np.matmul, members * fractions)) for loss in data.attenuations
        ),
        analysers=data.analysers and tuple(map(mean_optics, data.analysers)),
    )
    return Pooled(summed, data, pools, fractions)


def _pools(data: DataSet) -> Integer:
    """Each setting joins the first earlier pool whose first setting is near it."""
    if len(set(data.labels)) == data.settings:
        return np.arange(data.settings)
    features = [np.exp(1j * positions(arm, data.settings) * [2, 1]) for arm in data.analysers or ()]
    features += [arm / abs(arm).max() for arm in data.effects]
    features.append(data.exposure / data.exposure.max(axis=1, keepdims=True).clip(TINY))
    table = np.hstack([feature.reshape(data.settings, -1) for feature in features])
    leaders: dict[str, list[int]] = {}
    led_by = []
    for setting, label in enumerate(data.labels):
        known = leaders.setdefault(label, [])
        near = np.flatnonzero(abs(table[known] - table[setting]).max(axis=1) < _NEAR)
        led_by.append(known[near[0]] if len(near) else setting)
        if not len(near):
            known.append(setting)
    return np.unique(led_by, return_inverse=True)[1]
