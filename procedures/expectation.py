"""What settings that have not been measured would count."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from labtomo.bench.optics import analyser
from labtomo.bench.spec import BeamSpec
from labtomo.data.build import from_analysers
from labtomo.data.dataset import DataSet
from labtomo.inference.likelihood import maximum_likelihood
from labtomo.physics.arrays import TINY, Complex, Real
from labtomo.physics.coordinates import maximally_mixed
from labtomo.store.records import PlacedStep


def unmeasured(beams: Sequence[BeamSpec], steps: Sequence[PlacedStep]) -> DataSet:
    """The steps as a data set without counts, of one second each."""
    positions = {axis: [step.positions[axis] for step in steps] for axis in steps[0].positions}
    analysers = [analyser(beam, positions, len(steps)) for beam in beams]
    outcomes = int(np.prod([len(own.efficiency) for own in analysers]))
    labels = [step.label for step in steps]
    return from_analysers(analysers, np.zeros((len(steps), outcomes)), labels=labels)


@dataclass(frozen=True, eq=False)
class RoughSource:
    """A state with its `flux` a second, and a background that is part `steady` and part `chance`.

    Chance coincidences follow the product of the light that each arm passes.
    """

    rho: Complex
    flux: float
    steady: float = 0.0
    chance: float = 0.0

    @classmethod
    def fitted(cls, data: DataSet) -> "RoughSource":
        from scipy.optimize import nnls  # Slow to import, and few runs need it.

        rho = maximum_likelihood(data).rho
        flux = max((data.counts - data.background).sum(), 1.0) / max(data.signal(rho).sum(), TINY)
        passed, rates = _passed(data, rho).ravel(), data.background / data.live_time_s[:, None]
        steady, chance = nnls(np.column_stack([np.ones_like(passed), passed]), rates.ravel())[0]
        return cls(rho, float(flux), float(steady), float(chance))

    def hedged(self, white_noise: float) -> "RoughSource":
        """The same with this fraction of white noise."""
        white = maximally_mixed(len(self.rho))
        return replace(self, rho=(1 - white_noise) * self.rho + white_noise * white)

    def counted(self, data: DataSet) -> DataSet:
        """The data set with the counts and the background that are expected, without noise."""
        rates = self.steady + self.chance * _passed(data, self.rho)
        background = rates * data.live_time_s[:, None]
        counts = self.flux * data.signal(self.rho).clip(0) + background
        return replace(data, counts=counts, background=background)


def _passed(data: DataSet, rho: Complex) -> Real:
    """The product of each arm's own probabilities, shape (S, K)."""
    product, before = np.ones((data.settings, 1)), 1
    for effects, size in zip(data.effects, data.dims, strict=True):
        split = (before, size, len(rho) // (before * size))
        reduced = np.einsum("aibajb->ij", rho.reshape(*split, *split))
        own = np.einsum("spij,ji->sp", effects, reduced).real.clip(0)
        product = (product[:, :, None] * own[:, None]).reshape(data.settings, -1)
        before *= size
    return product
