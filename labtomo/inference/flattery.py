"""How the apparatus, or excess noise, can make a state look purer than it is.

A splitter may leak less than the analysis allows for, or a plate may lengthen a Bloch vector. Near
a pure state positivity cuts such errors off, so repeats of the best fit do not show them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from labtomo.inference.bootstrap import Simulator
from labtomo.inference.result import root_mean_square
from labtomo.model.parameters import limits
from labtomo.physics.arrays import Complex, Real
from labtomo.physics.coordinates import maximally_mixed, to_vector
from labtomo.physics.metrics import purity

# The errors that an interval must reach, in standard deviations, and some to spare.
_REACH = 2.5
# Less than this fraction of the counting noise would lengthen an interval by a few per cent.
_NEGLIGIBLE = 0.3
# In standard deviations: a step that is small enough to be linear.
_STEP = 0.01


def duller(rho: Complex, purity_sd: float) -> Complex | None:
    """The state with as much more white noise as such errors of its purity may have hidden.

    None if it is so mixed that positivity cuts none of them off.
    """
    size = len(rho)
    hidden = min(_REACH * purity_sd / (2 * max(float(purity(rho)) - 1 / size, 0.1)), 0.5)
    if np.linalg.eigvalsh(rho)[0] >= hidden / size:
        return None
    return np.asarray((1 - hidden) * rho + hidden * maximally_mixed(size))


def purity_spread(fits: Complex, truth: Complex) -> float:
    """The standard deviation of the purity, from N fits that may show only its lower half."""
    return float(np.sqrt(2) * root_mean_square(purity(fits) - purity(truth)))


@dataclass(frozen=True, eq=False)
class Flattery:
    """The one combination of the tolerances that changes the purity of the best fit."""

    simulator: Simulator

    def undone(self, rho: Complex, noise: Complex) -> Complex | None:
        """The `duller` state, unless the tolerances are lost in the counting `noise` (N, d, d)."""
        counting = np.std(to_vector(noise) @ to_vector(self.simulator.response.rho))
        own = float(np.linalg.norm(self._slopes))
        return duller(rho, 2 * own) if own > _NEGLIGIBLE * counting else None

    def alone(self, shifts: Real) -> Real:
        """Drawn shifts (N, P), less the other combinations, which only lower a pure state."""
        evidence = self.simulator.evidence
        assumed, axis = evidence.correction[0], self._slopes / np.linalg.norm(self._slopes)
        along = np.outer((shifts - assumed) / evidence.sd @ axis, axis * evidence.sd)
        kept = (assumed + along).clip(*limits(evidence.model.parameters))
        return np.where(evidence.is_free, shifts, kept)

    @cached_property
    def _slopes(self) -> Real:
        """Half the change of the purity for one standard deviation of each tolerance, (P,)."""
        evidence, response = self.simulator.evidence, self.simulator.response
        assumed, sd = evidence.correction[0], evidence.sd
        if evidence.is_free.all():
            return np.zeros(len(sd))
        shifts = np.vstack([assumed, assumed + _STEP * np.diag(sd)])
        quiet = [np.zeros((len(shifts), component.size)) for component in evidence.components]
        expected = self.simulator.expected(response.rho, shifts, quiet)
        changes = response.to_changes(expected[1:] - expected[0]) / _STEP
        slopes = to_vector(changes) @ to_vector(response.rho)
        # A splitter that is stated to be perfect can be no better.
        lowest, highest = limits(evidence.model.parameters)
        room = np.where(slopes > 0, highest - assumed, assumed - lowest)
        return np.where(~evidence.is_free & (room > sd / 2), slopes, 0.0)
