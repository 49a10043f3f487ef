"""The likelihood of a state and its detectors together, for a batch of parameter vectors."""

from itertools import accumulate, pairwise

import numpy as np

from labtomo.data.dataset import DataSet
from labtomo.estimators.self_consistent.arm import Arm
from labtomo.physics.arrays import Complex, Real
from labtomo.physics.metrics import stokes
from labtomo.physics.states import dagger, pauli_basis

_FEWEST = 1e-9


class Model:
    """Poisson counts with a free flux at each setting, which is profiled out.

    A parameter vector holds the Pauli components of the state's square root, then each arm's
    parameters. The heralded model has one more outcome: a herald with no click.

    Attributes:
        counts: What is fitted, shape (S, outcomes).
        parts: Where each arm's parameters are.
        sd: The prior standard deviation of each parameter; infinite if it is free.
    """

    def __init__(self, data: DataSet, arms: list[Arm]) -> None:
        self.arms, self.heralded = arms, arms[0].heralded
        self._paulis = pauli_basis(len(arms))
        self.state = slice(0, len(self._paulis))
        edges = accumulate((arm.size for arm in arms), initial=len(self._paulis))
        self.parts = [slice(*edge) for edge in pairwise(edges)]
        self.sd = np.concatenate([np.full(len(self._paulis), np.inf), *(arm.sd for arm in arms)])
        triple = np.einsum("mab,ibc,jca->mij", self._paulis, self._paulis, self._paulis)
        self._squares = triple.real / data.dimension

        crosstalk = np.eye(data.counts.shape[1]) if data.crosstalk is None else data.crosstalk
        weights = data.exposure / np.maximum(data.exposure.max(axis=1, keepdims=True), 1e-300)
        self._mixing = weights[:, :, None] * crosstalk
        self.counts, self.background = data.counts, data.background
        if self.heralded and data.heralds is not None:
            missed = data.heralds - data.counts.sum(axis=1)
            dark = data.herald_dark_rate_hz * data.live_time_s - data.background.sum(axis=1)
            self.counts = np.column_stack([data.counts, missed])
            self.background = np.column_stack([data.background, dark])
            self._mixing = np.concatenate(
                [self._mixing, -self._mixing.sum(axis=1, keepdims=True)], axis=1
            )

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
        """What multiplies the state's components to give chances, shape (N, S, outcomes, d*d)."""
        arms = zip(self.arms, self.parts, strict=True)
        return self._design([arm.effects(x[:, part]) for arm, part in arms])

    def chances(self, x: Real) -> Real:
        """The signal per unit flux, shape (N, S, outcomes)."""
        return np.asarray(np.einsum("nskm,nm->nsk", self.design(x), self.components(x)))

    def flux(self, chances: Real, counts: Real) -> Real:
        """The most likely flux of each setting, shape (N, S, 1)."""
        total = np.maximum(chances.sum(axis=-1, keepdims=True), 1e-300)
        flux = (counts - self.background).sum(axis=-1, keepdims=True).clip(0) / total
        for _ in range(3 if self.background.any() else 0):
            mean = self.mean(chances, flux)
            score = (chances * (counts / mean - 1)).sum(axis=-1, keepdims=True)
            information = (chances**2 / mean).sum(axis=-1, keepdims=True)
            flux = np.maximum(flux + score / (information + 1e-300), flux / 4)
        return np.asarray(flux)

    def mean(self, chances: Real, flux: Real) -> Real:
        """The expected counts."""
        return np.asarray(np.maximum(flux * chances + self.background, _FEWEST))

    def expected(self, x: Real, counts: Real) -> Real:
        """The expected counts at the most likely fluxes, shape (N, S, outcomes)."""
        chances = self.chances(x)
        return self.mean(chances, self.flux(chances, counts))

    def slopes(self, x: Real, counts: Real) -> tuple[Real, Real, Real]:
        """The gradient of minus the log-likelihood, a positive Hessian, and the counts' slopes.

        The Hessian is the Fisher information plus the bending of the squares in the parameters,
        without which Newton's method would crawl towards a pure state or a sharp detector. The
        slopes are in units of each count's noise, shape (N, S * outcomes, parameters).
        """
        derivatives = [a.derivatives(x[:, p]) for a, p in zip(self.arms, self.parts, strict=True)]
        effects = [effect for effect, _, _ in derivatives]
        design, components = self._design(effects), self.components(x)
        chances = np.einsum("nskm,nm->nsk", design, components)
        flux = self.flux(chances, counts)
        mean = self.mean(chances, flux)
        pull = flux * (1 - counts / mean)

        by_root = 2 * np.tensordot(x[:, self.state], self._squares, (1, 2))
        columns = [design @ by_root[:, None]]
        bending = np.zeros_like(x)
        for number, (_, first, second) in enumerate(derivatives):
            seen = self._seen_by(number, effects, components)
            columns.append(self._mixing @ _applied(first, seen, number))
            curved = np.einsum("nsk,nskp->np", pull, self._mixing @ _applied(second, seen, number))
            bending[:, self.parts[number]][:, : curved.shape[1]] = curved.clip(0)
        jacobian = np.concatenate(columns, axis=-1)

        # What a change of flux can mimic carries no information.
        along = chances / mean
        along /= (along * chances).sum(axis=-1, keepdims=True) + 1e-300
        jacobian -= chances[..., None] * (along[:, :, None] @ jacobian)
        gradient = np.einsum("nsk,nskp->np", pull, jacobian)
        whitened = (jacobian * (flux / np.sqrt(mean))[..., None]).reshape(len(x), -1, x.shape[1])
        hessian = np.swapaxes(whitened, 1, 2) @ whitened + bending[:, None] * np.eye(x.shape[1])

        values, vectors = np.linalg.eigh(self.matrix(np.einsum("nsk,nskm->nm", pull, design)))
        inwards = stokes((vectors * values.clip(0)[:, None]) @ dagger(vectors))
        hessian[:, self.state, self.state] += 2 * np.tensordot(inwards, self._squares, 1)
        return gradient, hessian, whitened

    def _design(self, effects: list[Real]) -> Real:
        joint = effects[0] / 2
        for other in effects[1:]:
            pairs = joint[:, :, :, None, :, None] * other[:, :, None, :, None, :] / 2
            joint = pairs.reshape(*pairs.shape[:2], 4, 16)
        design = self._mixing @ joint
        if self.heralded:
            design[:, :, -1, 0] += 1
        return np.asarray(design)

    def _seen_by(self, number: int, effects: list[Real], components: Real) -> Real:
        """The state of one arm given each outcome of the other, shape (N, S or 1, 4, outcomes)."""
        if len(effects) == 1:
            return components[:, None, :, None] / 2
        table = components.reshape(-1, 1, 4, 4)
        table = np.swapaxes(table, 2, 3) if number else table
        return np.asarray(table @ np.swapaxes(effects[1 - number], 2, 3) / 4)


def _applied(operators: Real, seen: Real, number: int) -> Real:
    """From (N, S, parameters, ports, 4) to each outcome's chance, (N, S, outcomes, parameters)."""
    samples, settings, parameters, ports, _ = operators.shape
    table = operators.reshape(samples, settings, -1, 4) @ seen
    table = table.reshape(samples, settings, parameters, ports, -1)
    order = (0, 1, 4, 3, 2) if number else (0, 1, 3, 4, 2)
    return np.asarray(table.transpose(order).reshape(samples, settings, -1, parameters))
