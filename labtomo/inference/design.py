"""Optimal design: how to share counting time among settings.

The loss is Tr(W C), where C is the inverse of the Fisher information. With W the outer product of a
metric's gradient that is a c-optimal design, and with the Bures metric an A-optimal one
(Pukelsheim, Optimal Design of Experiments, 1993).
"""

from dataclasses import dataclass, replace

import numpy as np

from labtomo.data.dataset import DataSet
from labtomo.model.counts import CountModel
from labtomo.model.flux import self_normalising
from labtomo.model.parameters import draw_shifts, tolerances
from labtomo.physics.arrays import TINY, Complex, Mask, Real
from labtomo.physics.coordinates import to_matrix, to_vector
from labtomo.physics.states import dagger, projector

# The stage at hand will shrink the error of an eigenvalue to about this part.
_SHRINKAGE = 0.5
_APPARATUS_DRAWS = 32
_ROUNDS, _ROUNDS_AFTER_A_DROP = 80, 8
# A setting that saves less than this share of the time is not worth a row of its own.
_NEGLIGIBLE = 0.003


@dataclass(frozen=True, eq=False)
class Design:
    """What S candidate settings with K outcomes each can teach about a state.

    Attributes:
        rho: The state that is expected, of full rank.
        slopes: The derivatives of each rate by the matrix, shape (S, K, d * d).
        rates: The counts a second, background included, shape (S, K).
        errors: The mean square change of each rate within the tolerances, shape (S, K).
        weights: The W of the loss, shape (d * d, d * d).
    """

    rho: Complex
    slopes: Real
    rates: Real
    errors: Real
    weights: Real

    def loss(self, seconds: Real) -> float:
        """After counting each setting for so long, shape (S,)."""
        return float(np.vdot(self.weights, self._covariance(seconds)))

    def for_fidelity(self, target: Complex) -> "Design":
        """The design whose loss is the variance of the fidelity to a pure target."""
        return self._weighted(to_vector(target)[None])

    def for_state(self, spent: Real) -> "Design":
        """The design whose loss is the mean infidelity to the truth: the Bures metric.

        An eigenvalue counts as no smaller than its error after the time `spent`.
        """
        values, vectors = np.linalg.eigh(self.rho)
        errors = [self.for_fidelity(projector(ket)).loss(spent) ** 0.5 for ket in vectors.T]
        values = np.maximum(values, _SHRINKAGE * np.array(errors))
        basis = dagger(vectors) @ to_matrix(np.eye(self.rho.size)) @ vectors
        return self._weighted(to_vector(basis / np.sqrt(2 * (values[:, None] + values))).T)

    def of_counting(self) -> "Design":
        """The same on an apparatus that is known exactly."""
        return replace(self, errors=np.zeros_like(self.errors))

    def shares(self, spent: Real, seconds: float, visited: Mask, move_s: float) -> Real:
        """How to add `seconds` to the time `spent`. A setting not `visited` anyway costs a move."""

        def cost(added: Real) -> float:
            # The loss falls about as the time grows, so their product measures efficiency.
            moves = np.count_nonzero(visited | (added > 0))
            time = spent.sum() + seconds + moves * move_s
            return float(self.loss(spent + added) * time * (1 + _NEGLIGIBLE) ** moves)

        best = self._improved(spent, np.full(len(spent), seconds / len(spent)), _ROUNDS)
        least, drop = cost(best), len(best) // 2
        while drop:
            used = np.flatnonzero((best > 0) & ~visited)
            fewer = best.copy()
            fewer[used[np.argsort(best[used])[:drop]]] = 0
            if drop <= len(used) and fewer.any():
                fewer = self._improved(spent, fewer * seconds / fewer.sum(), _ROUNDS_AFTER_A_DROP)
                if (found := cost(fewer)) < least:
                    best, least = fewer, found
                    continue
            drop //= 2
        return best

    def _weighted(self, gradients: Real) -> "Design":
        """The flux is free, so only the matrix over its trace counts."""
        of_trace = np.outer(gradients @ to_vector(self.rho), np.eye(len(self.rho)).ravel())
        return replace(self, weights=(gradients - of_trace).T @ (gradients - of_trace))

    def _improved(self, spent: Real, added: Real, rounds: int) -> Real:
        """The multiplicative algorithm (Silvey, Titterington and Torsney, 1978)."""
        for _ in range(rounds):
            seconds = spent + added
            responses = self.slopes @ self._covariance(seconds)
            gains = np.einsum("ski,ski->sk", responses @ self.weights, responses).clip(0)
            gains *= self.rates / (self.rates + self.errors * seconds[:, None]) ** 2
            grown = added * np.sqrt(gains.sum(axis=1) + TINY)
            added = grown * added.sum() / grown.sum()
        return added

    def _covariance(self, seconds: Real) -> Real:
        # A rate cannot be known better than its apparatus, however long it is counted.
        precisions = seconds[:, None] / (self.rates + self.errors * seconds[:, None])
        whitened = (self.slopes * np.sqrt(precisions)[..., None]).reshape(self.rates.size, -1)
        information = whitened.T @ whitened
        # Nothing measures the trace where each setting has its own flux, and the loss ignores it.
        ridge = 1e-12 * np.trace(information) * np.eye(len(information))
        return np.asarray(np.linalg.inv(information + ridge), dtype=float)


def design_for(candidates: DataSet, rho: Complex, flux: float) -> Design:
    """The design of candidates of one second each, whose loss is yet to be chosen."""
    signal, slopes = flux * candidates.signal(rho), flux * to_vector(candidates.operators)
    model = CountModel(candidates, tolerances(candidates))
    shifts = draw_shifts(model.parameters, _APPARATUS_DRAWS, np.random.default_rng(0))
    changes = flux * model.signal(rho, shifts) - signal
    if self_normalising(candidates).all():
        fractions = signal / signal.sum(axis=1, keepdims=True)
        slopes = slopes - fractions[..., None] * slopes.sum(axis=1, keepdims=True)
        changes = changes - fractions * changes.sum(axis=-1, keepdims=True)
    errors, rates = np.mean(changes**2, axis=0), signal + candidates.background
    return Design(rho, slopes, rates, errors, np.eye(rho.size))


def telling_projections(rho: Complex) -> list[tuple[Complex, ...]]:
    """Product projections, a ket for each qubit, that measure the small eigenvalues of `rho`.

    A count's variance is its mean, so the darkest projections are the most precise.
    """
    if len(rho) == 2:
        dark, bright = np.linalg.eigh(rho)[1].T
        return [(dark,), (bright,), *(((dark + 1j**n * bright) / 2**0.5,) for n in range(4))]
    found: list[tuple[Complex, ...]] = []
    by_arm = rho.reshape(2, 2, 2, 2)
    for order, tensor in ((1, by_arm), (-1, by_arm.transpose(1, 0, 3, 2))):
        for own in _spread_kets(np.einsum("ikjk->ij", tensor)):
            conditional = np.einsum("i,ikjl,j->kl", own.conj(), tensor, own)
            found.append((own, np.linalg.eigh(conditional)[1][:, 0])[::order])
    return found


def _spread_kets(reduced: Complex) -> Complex:
    """The corners of an icosahedron on the Bloch sphere, with two along the state's own axis."""
    polar = np.r_[0, np.pi, np.tile([np.arctan(2), np.pi - np.arctan(2)], 5)]
    azimuth = np.r_[0, 0, np.arange(10) * np.pi / 5]
    kets = np.column_stack([np.cos(polar / 2), np.exp(1j * azimuth) * np.sin(polar / 2)])
    return np.asarray(kets @ np.linalg.eigh(reduced)[1].T)
