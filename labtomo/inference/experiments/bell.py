"""The test of Clauser, Horne, Shimony and Holt, Phys. Rev. Lett. 23, 880 (1969).

S comes from the counts alone. The state that fits them serves only to simulate repeats.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from labtomo.data.dataset import DataSet
from labtomo.errors import InputError
from labtomo.inference.completeness import completeness
from labtomo.inference.experiments.directions import directions
from labtomo.inference.experiments.kind import Quantities, Tomography
from labtomo.model.counts import CountModel
from labtomo.model.parameters import tolerances
from labtomo.physics.arrays import TINY, Complex, Integer, Real
from labtomo.physics.metrics import stokes

CORRELATIONS = ("correlation_a0_b0", "correlation_a0_b1", "correlation_a1_b0", "correlation_a1_b1")
# A projection belongs to an axis within this angle on the Bloch sphere, and a third of the way to
# the other axis.
_ON_AXIS = np.radians(12)
_LEAST_APART = np.radians(5)
_SIGNIFICANT = 0.17
_PARITY = np.array([1, -1, -1, 1])


@dataclass(frozen=True, eq=False)
class BellTest:
    """Counts that hold both outcomes of two axes in each arm, in all 16 combinations.

    Attributes:
        axes: The Bloch vectors of a, a', b and b', shape (arms, 2, 3).
        cells: Which combination each count is, (S, K): 4 times its correlation, plus its outcome.
    """

    data: DataSet
    axes: Real
    cells: Integer

    def values(self, counts: Real) -> Real:
        """S, S less the background, and the four correlations, (N, 6), of counts (N, S, K)."""
        raw, corrected = (self._correlations(c) for c in (counts, counts - self.data.background))
        sums = raw.sum(axis=1, keepdims=True) - 2 * raw
        best = np.abs(sums).argmax(axis=1)[:, None]
        signs = np.sign(np.take_along_axis(sums, best, 1)) * np.where(best == np.arange(4), -1, 1)
        return np.column_stack([(signs * raw).sum(axis=1), (signs * corrected).sum(axis=1), raw])

    def true_values(self, states: Complex, operators: list[Real]) -> Real:
        """The `values` of endless counts, in steady light and with equally efficient ports.

        `states` has the shape (4, 4) or (N, 4, 4), and an arm's `operators` (N or 1, S, ports, 4).
        Whatever the plates really measure is a fair setting, so their errors are part of the truth.
        Only two outcomes that do not add up to all the light could fake a violation.
        """
        data, joint = self.data, stokes(states).reshape(-1, 1, 4, 4)
        first, second = (own / own[..., :1].clip(TINY) for own in operators)
        correlated = first[..., 1:] @ joint[..., 1:, 1:] @ second[..., 1:].swapaxes(-1, -2)
        along = correlated.reshape(-1, *data.counts.shape) * _PARITY[self.cells % 4]
        means = self._by_cell(along * data.live_time_s[:, None]).mean(axis=-1)
        chances = 1 + means[:, self.cells // 4] * _PARITY[self.cells % 4]
        seconds = np.broadcast_to(data.live_time_s[:, None], data.counts.shape)
        rate = max((data.counts - data.background).sum(), TINY) / seconds.sum()
        return self.values(rate * seconds * chances + data.background)

    def quantities(self, values: Real, *_: object) -> Quantities:
        metrics = dict(zip(("bell_s", "bell_s_corrected", *CORRELATIONS), values.T, strict=True))
        if not self.data.background.any():
            del metrics["bell_s_corrected"]
        return Quantities(metrics)

    def _correlations(self, counts: Real) -> Real:
        rates = self._by_cell(counts)
        return np.asarray((rates @ _PARITY / rates.sum(axis=-1).clip(TINY)).clip(-1, 1))

    def _by_cell(self, counts: Real) -> Real:
        """The mean rates, shape (N, correlations, outcomes)."""
        shares = self.cells.ravel()[:, None] == np.arange(16)
        seconds = np.repeat(self.data.live_time_s, self.cells.shape[1]) @ shares
        return np.asarray(counts.reshape(len(counts), -1) @ shares / seconds).reshape(-1, 4, 4)


def find_bell_test(data: DataSet) -> BellTest | None:
    """The test that the operators make up, if they make up one."""
    if data.dims != (2, 2) or data.prepared or data.crosstalk is not None:
        return None
    first, second = (_two_axes(directions(arm)) for arm in data.effects)
    if first is None or second is None:
        return None
    (a, a_axis, a_end), (b, b_axis, b_end) = first, second
    cells = (8 * a_axis + 2 * a_end)[:, :, None] + (4 * b_axis + b_end)[:, None, :]
    if len(np.unique(cells)) < 16:
        return None
    return BellTest(data, np.array([a, b]), cells.reshape(data.counts.shape))


def bell_test(data: DataSet) -> BellTest:
    if (test := find_bell_test(data)) is None:
        raise InputError(
            "A Bell test needs both outcomes of two settings in each of two arms, in all 16 "
            "combinations, and these counts do not have that. If the run was stopped, resume it."
        )
    return test


def bell_tomography(data: DataSet, options: Mapping[str, Any]) -> Tomography:
    test, stated = bell_test(data), [stokes(arm)[None] for arm in data.effects]
    return Tomography(
        CountModel(data, tolerances(data)),
        lambda states, *_: test.quantities(test.true_values(states, stated)),
        partial(completeness, data),
    )


def _two_axes(vectors: Real) -> tuple[Real, Integer, Integer] | None:
    """An arm's two axes, and for each of its vectors (S, ports, 3) the axis and the end."""
    flat = vectors.reshape(-1, 3)
    axes = np.array([flat[0], flat[np.abs(flat @ flat[0]).argmin()]])
    # In linear light the first outcome is then from 0 up to 90 degrees, and a comes before a'.
    leading = [next((n for n in axis[[0, 2, 1]] if abs(n) > _SIGNIFICANT), 1.0) for axis in axes]
    axes = axes * np.sign(leading)[:, None]
    axes = axes[np.argsort(-axes[:, 2])]
    apart, along = np.arccos(min(abs(axes[0] @ axes[1]), 1.0)), vectors @ axes.T
    if apart < _LEAST_APART or np.abs(along).max(axis=-1).min() < np.cos(min(_ON_AXIS, apart / 3)):
        return None
    nearest = np.abs(along).argmax(axis=-1)
    is_opposite = np.take_along_axis(along, nearest[..., None], -1)[..., 0] < 0
    return axes, nearest, is_opposite.astype(np.int64)
