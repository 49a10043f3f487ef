"""The likelihood of a state and its detectors together, for a batch of coordinate vectors."""

from dataclasses import replace
from itertools import accumulate, pairwise

import numpy as np

from labtomo.data.dataset import DataSet
from labtomo.estimators.self_consistent.detector import Detector
from labtomo.inference.goodness import deviance_terms
from labtomo.inference.problem import Source
from labtomo.model.counts import CountModel
from labtomo.model.flux import FEWEST, best_flux, per_herald, per_photon
from labtomo.model.parameters import Parameter, tolerances
from labtomo.physics.arrays import TINY, Complex, Real
from labtomo.physics.metrics import stokes
from labtomo.physics.states import dagger, pauli_basis


class JointLikelihood:
    """Poisson counts with a free flux at each setting, which is profiled out.

    The coordinates are the Pauli components of the state's square root, each detector's own, and
    the shifts of the plates and efficiencies. The heralded model has one more outcome: a herald
    with no click.

    Attributes:
        counts: What is fitted, shape (S, outcomes).
        parts: Where each detector's coordinates are.
        sd: The prior standard deviation of each coordinate; infinite if it is free.
    """

    def __init__(self, data: DataSet, detectors: list[Detector]) -> None:
        self.data, self.detectors, self.heralded = data, detectors, detectors[0].heralded
        self._paulis = pauli_basis(len(detectors))
        triple = np.einsum("mab,ibc,jca->mij", self._paulis, self._paulis, self._paulis)
        self._squares = triple.real / data.dimension
        self.state = slice(0, len(self._paulis))
        edges = list(accumulate((d.size for d in detectors), initial=len(self._paulis)))
        self.parts = [slice(*edge) for edge in pairwise(edges)]

        own = zip(detectors, self.parts, strict=True)
        coordinates = {p: part.start + n for d, part in own for p, n in d.parameters.items()}
        self._tolerances = [p for p in tolerances(data) if not self._is_the_detectors(p)]
        # The gauge rests on the stated leakage, so that is drawn in the repeats, and never fitted.
        fitted = [p for p in self._tolerances if p.action in ("angle", "retardance", "efficiency")]
        self.sd = np.r_[np.full(edges[-1], np.inf), [p.sd for p in fitted]]
        coordinates |= {parameter: edges[-1] + n for n, parameter in enumerate(fitted)}
        self._incidence = np.eye(len(self.sd))[list(coordinates.values())]
        weights = per_photon(data) / data.live_time_s[:, None]
        self._model = CountModel(replace(data, weights=weights), tuple(coordinates))

        self.counts, self.background = self.with_missed(data.counts), data.background
        if self.heralded:
            dark = data.herald_dark_rate_hz * data.live_time_s - data.background.sum(axis=1)
            self.background = np.column_stack([data.background, dark])

    def with_missed(self, counts: Real) -> Real:
        """Counts (..., S, K), followed in the heralded model by the heralds without a click."""
        if not self.heralded or self.data.heralds is None:
            return counts
        return np.concatenate([counts, (self.data.heralds - counts.sum(axis=-1))[..., None]], -1)

    def source(self, x: Real) -> Source:
        """The fit at coordinates of shape (1, size), with every tolerance in its model."""
        shifts = dict(zip(self._model.parameters, self._shifts(x)[0][0], strict=True))
        shifts |= {parameter: 0.0 for parameter in self._tolerances if parameter not in shifts}
        if self.heralded:
            # The flux per herald is the first port's efficiency, which leaves only their ratio.
            first, *others = (p for p in shifts if p.action == "efficiency")
            gains = np.log([1 - shifts.pop(p) / p.bounds[0] for p in (first, *others)])
            for ratio in others:
                gain = Parameter("", "gain", ratio.sd, pattern=np.array([0.0, 1]), is_free=True)
                shifts[gain] = gains[1] - gains[0]
        data = per_herald(self.data) if self.heralded else self.data
        model = CountModel(data, tuple(shifts), per_herald=self.heralded)
        return Source(model, self.states(x)[0], np.array(list(shifts.values())))

    def states(self, x: Real) -> Complex:
        """The density matrices, shape (N, d, d)."""
        components = self.components(x)
        return self.matrix(components / components[:, :1])

    def components(self, x: Real) -> Real:
        """The state's Pauli components, not normalised, shape (N, d*d)."""
        root = x[:, self.state]
        return np.asarray(np.einsum("nmi,ni->nm", np.tensordot(root, self._squares, (1, 2)), root))

    def matrix(self, components: Real) -> Complex:
        """The matrices, shape (N, d, d), with these Pauli components."""
        return np.asarray(np.tensordot(components, self._paulis, 1) / self._paulis.shape[-1])

    def with_state(self, x: Real, components: Real, floor: float = 0.0) -> Real:
        """`x` with another state, whose eigenvalues are raised to `floor`."""
        values, vectors = np.linalg.eigh(self.matrix(components / components[:, :1]))
        root = (vectors * np.sqrt(values.clip(floor))[:, None]) @ dagger(vectors)
        changed = stokes(root)
        changed /= np.linalg.norm(changed, axis=1, keepdims=True)
        return np.concatenate([changed, x[:, self.state.stop :]], axis=1)

    def design(self, x: Real) -> Real:
        """The signal's derivatives by the state's components, shape (N, S, outcomes, d*d)."""
        shifts = self._shifts(x)[0]
        return self._design([arm.operators(shifts) for arm in self._model.arms], shifts)

    def expected(self, x: Real, counts: Real) -> Real:
        """The expected counts at the most likely fluxes, shape (N, S, outcomes)."""
        components = self.components(x)
        signal = self._model.signal(self.matrix(components), self._shifts(x)[0])
        signal = self._with_rest(signal[..., None], components[:, None, None, :1])[..., 0]
        return self._fitted(signal, counts)[1]

    def cost(self, x: Real, counts: Real, sd: Real) -> Real:
        """The deviance plus the squared coordinates in units of their priors `sd`, shape (N,)."""
        misfit = deviance_terms(counts, self.expected(x, counts)).sum(axis=(1, 2))
        return np.asarray(misfit + ((x / sd) ** 2).sum(axis=1))

    def derivatives(self, x: Real, counts: Real, sd: Real) -> tuple[Real, Real]:
        """The gradient of half the `cost`, and a positive Hessian.

        That is the Fisher information plus the curvature of the squares in the coordinates,
        without which Newton's method would crawl towards a pure state or a sharp detector.
        """
        components, (shifts, first, second) = self.components(x), self._shifts(x)
        _, jac_shifts, operators = self._model.jacobian(self.matrix(components), shifts)
        design, jac_shifts = self._design(operators, shifts), self._with_rest(jac_shifts, 0.0)
        signal = np.einsum("nskm,nm->nsk", design, components)
        flux, expected = self._fitted(signal, counts)
        grad_signal = flux * (1 - counts / expected)

        shape = len(x), signal[0].size, -1
        jacobian = jac_shifts.reshape(shape) @ (first[..., None] * self._incidence)
        jac_root = 2 * np.tensordot(x[:, self.state], self._squares, (1, 2))
        jacobian[..., self.state] = design.reshape(shape) @ jac_root
        jacobian = jacobian.reshape(*signal.shape, -1)
        # What a change of flux can mimic carries no information.
        along = signal / expected
        along /= (along * signal).sum(axis=-1, keepdims=True) + TINY
        jacobian -= signal[..., None] * (along[:, :, None] @ jacobian)
        whitened = (jacobian * (flux / np.sqrt(expected))[..., None]).reshape(shape)

        curvature = np.einsum("nsk,nskp->np", grad_signal, jac_shifts) * second @ self._incidence
        diagonal = (curvature.clip(0) + sd**-2)[:, None] * np.eye(len(sd))
        hessian = np.swapaxes(whitened, 1, 2) @ whitened + diagonal
        values, vectors = np.linalg.eigh(
            self.matrix(np.einsum("nsk,nskm->nm", grad_signal, design))
        )
        inwards = stokes((vectors * values.clip(0)[:, None]) @ dagger(vectors))
        hessian[:, self.state, self.state] += 2 * np.tensordot(inwards, self._squares, 1)
        return np.einsum("nsk,nskp->np", grad_signal, jacobian) + x / sd**2, hessian

    def _is_the_detectors(self, parameter: Parameter) -> bool:
        if parameter.action in ("angle", "retardance"):
            return parameter.index >= self.detectors[parameter.arm].moved
        return self.heralded and parameter.action == "efficiency"

    def _shifts(self, x: Real) -> tuple[Real, Real, Real]:
        """The parameters' shifts (N, P), with their first and second derivatives."""
        shifts = x @ self._incidence.T
        first, second = np.ones_like(shifts), np.zeros_like(shifts)
        for n, parameter in enumerate(self._model.parameters):
            if parameter.action == "unsharpness":
                first[:, n], second[:, n] = np.sin(2 * shifts[:, n]), 2 * np.cos(2 * shifts[:, n])
                shifts[:, n] = np.sin(shifts[:, n]) ** 2
            elif parameter.action == "efficiency" and parameter.is_free:
                first[:, n] = second[:, n] = np.exp(shifts[:, n])
                shifts[:, n] = first[:, n] + parameter.bounds[0]
        return shifts, first, second

    def _design(self, operators: list[Real], shifts: Real) -> Real:
        return self._with_rest(self._model.design(operators, shifts), np.eye(len(self._paulis))[0])

    def _with_rest(self, clicks: Real, total: Real | float) -> Real:
        """A table (N, S, K, n), followed in the heralded model by what is left of `total`."""
        if not self.heralded:
            return clicks
        return np.concatenate([clicks, total - clicks.sum(axis=2, keepdims=True)], axis=2)

    def _fitted(self, signal: Real, counts: Real) -> tuple[Real, Real]:
        flux = best_flux(signal, counts, self.background, np.arange(self.data.settings))
        return flux, (flux * signal + self.background).clip(FEWEST)
