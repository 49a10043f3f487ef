"""The one bootstrap: draw an apparatus, draw its counts, and let the estimator fit them again."""

from dataclasses import dataclass
from functools import cached_property
from math import log

import numpy as np

from labtomo.inference.evidence import Evidence
from labtomo.inference.response import LinearResponse
from labtomo.model.flux import best_flux
from labtomo.physics.arrays import TINY, Complex, Real
from labtomo.physics.coordinates import maximally_mixed
from labtomo.physics.states import dagger

_COUNTS_AT_ONCE = 50_000
# An outcome with this mean is as likely to stay empty as not.
_EVEN_ODDS = log(2)
# Noise spreads equal eigenvalues over twice its radius on average, and seldom over this much.
_LEVEL_RADII = 2.5
# An eigenvalue of zero is seldom lifted by this many radii.
_ZERO_RADII = 1.5
_Z = 1.96


def usual_resamples(dimension: int) -> int:
    """400 for up to two qubits, and fewer for larger states, whose fits take longer."""
    return 400 if dimension <= 4 else max(20, 640 // dimension)


@dataclass(frozen=True, eq=False)
class Simulator:
    """Repeats of an experiment, on the apparatuses that the evidence allows.

    `response` is that of the best fit, with all that the evidence corrects for.
    """

    evidence: Evidence
    response: LinearResponse

    def expected(self, rho: Complex, shifts: Real, effects: list[Real]) -> Real:
        """The expected counts, shape (N, S, K), for N shifts and N of each component's effects."""
        model, flux = self.evidence.model, self._flux
        size = max(1, _COUNTS_AT_ONCE // model.data.counts.size)
        tables = []
        for first in range(0, len(shifts), size):
            batch = slice(first, first + size)
            noise = self.evidence.noise_of([own[batch] for own in effects])
            signal = model.signal(rho, shifts[batch], noise).clip(0)
            tables.append((flux * signal + model.background(shifts[batch]) + noise.stray).clip(0))
        return np.concatenate(tables)

    def changes(self, shifts: Real, effects: list[Real], *, is_corrected: bool) -> Complex:
        """The errors of the matrix, (N, d, d), that such apparatuses cause, to first order.

        With `is_corrected` the estimator allows for the evidence's `correction`.
        """
        model, rho = self.evidence.model, self.response.rho
        assumed, noise = self.evidence.correction
        if not is_corrected:
            assumed, noise = assumed * self.evidence.held, None
        signal = model.signal(rho, assumed[None], noise).clip(0)
        reference = self._flux * signal + model.background(assumed[None])
        return self.response.to_changes(self.expected(rho, shifts, effects) - reference)

    def counts(self, expected: Real, rng: np.random.Generator) -> Real:
        model = self.evidence.model
        if (heralds := model.data.heralds) is None or not model.per_herald:
            return rng.poisson(expected).astype(float)
        clicks = expected / np.maximum(heralds, expected.sum(axis=-1) + 1e-6)[..., None]
        outcomes = np.concatenate([clicks, 1 - clicks.sum(axis=-1, keepdims=True)], axis=-1).clip(0)
        return rng.multinomial(np.rint(heralds).astype(np.int64), outcomes)[..., :-1].astype(float)

    def hedged(self, rho: Complex) -> Complex:
        """The state with a little white noise, where an outcome would otherwise never occur.

        No count in a dark port does not prove that its rate is zero. Each eigenvalue that may be
        hidden so gets the number of counts that would be missed half of the time.
        """
        white = maximally_mixed(len(rho))
        shifts, effects = self.evidence.means
        fitted, of_white = (
            self.expected(state, shifts[None], [own[None] for own in effects])[0]
            for state in (rho, white)
        )
        dark = (fitted < 0.5) & (of_white > fitted)
        hidden = _EVEN_ODDS * min(int(dark.sum()), len(rho) - 1)
        fraction = min(0.5, hidden / max(float(of_white[dark].sum()), TINY))
        return np.asarray((1 - fraction) * rho + fraction * white)

    def flattened(self, noise: Complex) -> Complex | None:
        """The best fit with its lowest eigenvalues levelled, if `noise` may have spread them.

        Noise of shape (N, d, d) pushes equal eigenvalues apart, and positivity cuts the lowest off,
        so the fit itself shows too little of the bias that the truth may have caused. The levelled
        eigenvalues also get the most weight that the counts allow. None if all stand clear.
        """
        response = self.response
        values, vectors, noise = self._in_eigenbasis(noise)
        misses = self.evidence.model.data.counts - response.expected
        unbiased = response.rho + response.to_changes(misses[None])[0]
        weights = np.einsum("ij,ik,kj->j", vectors.conj(), unbiased, vectors).real
        for first in range(size := len(values)):
            block = np.linalg.eigvalsh(noise[:, first:, first:])
            if values[first] - values[-1] <= _LEVEL_RADII * np.ptp(block, axis=1).mean() / 2:
                break
        if first == size - 1 and values[-1] > 4 * block.std():
            return None

        def with_weight(weight: float) -> Complex:
            kept = values[:first] * (1 - weight) / max(values[:first].sum(), TINY)
            low = np.full(size - first, weight / (size - first))
            return _with_eigenvalues(vectors, np.r_[kept, low])

        # Wilson's bound, since the variance of a few counts grows with their mean.
        weight, lowest = max(values[first:].sum(), weights[first:].sum()), vectors[:, first:]
        ends = [response.variance(lowest @ dagger(lowest), with_weight(w)) for w in (0.0, 1.0)]
        half = _Z**2 * max(ends[1] - ends[0], 0.0) / 2
        variance = max(ends[0] + weight * (ends[1] - ends[0]), 0.0)
        weight += half + np.sqrt(half**2 + _Z**2 * variance)
        return with_weight(min(weight, 1 - first / size))

    def sharpened(self, noise: Complex) -> Complex | None:
        """The best fit without the eigenvalues that such noise may have made, if it has any."""
        values, vectors, noise = self._in_eigenbasis(noise)
        for first in range(1, len(values)):
            radius = np.abs(np.linalg.eigvalsh(noise[:, first:, first:])).max(axis=1).mean()
            if values[first] < _ZERO_RADII * radius:
                kept = values[:first] / values[:first].sum()
                return _with_eigenvalues(vectors, np.pad(kept, (0, len(values) - first)))
        return None

    def _in_eigenbasis(self, noise: Complex) -> tuple[Real, Complex, Complex]:
        ascending = np.linalg.eigh(self.response.rho)
        values, vectors = ascending.eigenvalues[::-1], ascending.eigenvectors[:, ::-1]
        return values, vectors, dagger(vectors) @ noise @ vectors

    @cached_property
    def _flux(self) -> Real:
        rho = self.response.rho
        model, (shifts, effects) = self.evidence.model, self.evidence.means
        noise = self.evidence.noise_of([own[None] for own in effects])
        signal = model.signal(rho, shifts[None], noise).clip(0)
        return best_flux(
            signal, model.data.counts, model.background(shifts[None]).clip(0), model.groups
        )


def _with_eigenvalues(vectors: Complex, values: Real) -> Complex:
    return np.asarray((vectors * values) @ dagger(vectors))
