"""The state as a smooth function of some motors' positions, from noisy tomograms.

It is a Gaussian process with one kernel for every element of the matrix (Rasmussen and Williams,
Gaussian Processes for Machine Learning, 2006). At the best position the fidelity is flat but the
matrix is not, so the matrix tells much more of where that position lies.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from labtomo.physics.arrays import Complex, Real
from labtomo.physics.coordinates import clip_to_state, maximally_mixed, to_matrix, to_vector

# The distances over which the state may change, as parts of a motor's range.
_LENGTHS = np.geomspace(0.04, 2.5, 20)


@dataclass(frozen=True, eq=False)
class StateMap:
    """N measured `states` (N, d, d) at `places` (N, motors), each from 0 to 1 over its range.

    `variances`, shape (N,), are those of one element of each state.
    """

    places: Real
    states: Complex
    variances: Real
    lengths: Real

    @classmethod
    def fitted(cls, places: Real, states: Complex, variances: Real) -> "StateMap":
        """The map with the likeliest length for each motor."""
        best = cls(places, states, variances, np.full(places.shape[1], 0.3))
        for motor in np.tile(np.eye(places.shape[1], dtype=bool), (2, 1)):
            trials = (replace(best, lengths=np.where(motor, n, best.lengths)) for n in _LENGTHS)
            best = max(trials, key=lambda trial: trial.log_likelihood)
        return best

    def at(self, places: Real) -> tuple[Complex, Real]:
        """The states that are expected at (M, motors), and the r.m.s. norm of their errors."""
        kernel = self._kernel(places)
        states = self._white + to_matrix(kernel @ cho_solve(self._factor, self._values))
        variances = self._variance - np.sum(kernel.T * cho_solve(self._factor, kernel.T), axis=0)
        return clip_to_state(states), np.sqrt(variances.clip(0) * self._freedoms)

    @cached_property
    def log_likelihood(self) -> float:
        misfit = np.vdot(self._values, cho_solve(self._factor, self._values))
        return float(-misfit / 2 - self._freedoms * np.log(self._factor[0].diagonal()).sum())

    def _kernel(self, places: Real) -> Real:
        distances = (places[:, None] - self.places) / self.lengths
        return np.asarray(self._variance * np.exp(-np.sum(distances**2, axis=-1) / 2))

    @cached_property
    def _factor(self) -> tuple[Real, bool]:
        factor: tuple[Real, bool] = cho_factor(self._kernel(self.places) + np.diag(self.variances))
        return factor

    @cached_property
    def _values(self) -> Real:
        return to_vector(self.states - self._white)

    @property
    def _white(self) -> Complex:
        return maximally_mixed(self.states.shape[-1])

    @property
    def _freedoms(self) -> int:
        return int(self.states.shape[-1] ** 2 - 1)

    @property
    def _variance(self) -> float:
        """That of an element among all pure states."""
        return float((1 - 1 / self.states.shape[-1]) / self._freedoms)
