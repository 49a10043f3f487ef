"""The one model of the expected counts: flux * signal(state, nuisance parameters) + background."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from labtomo.data.dataset import DataSet
from labtomo.model.arm import ArmModel
from labtomo.model.flux import flux_groups
from labtomo.model.noise import Disturbance
from labtomo.model.optics import turn_jacobian, turned
from labtomo.model.parameters import Parameter
from labtomo.physics.arrays import Complex, Integer, Real
from labtomo.physics.metrics import stokes
from labtomo.physics.states import PAULI


@dataclass(frozen=True, eq=False)
class CountModel:
    """A state tomography on an apparatus whose `parameters` may leave their stated values.

    `shifts` are how far they do so on each of N apparatuses, shape (N, parameters). Signals are
    per unit flux. Parameters that act on an arm need every arm to be a qubit.

    Attributes:
        data: The counts, with the operators at the stated values.
        ahead: A Mueller matrix ahead of the first arm's optics, which is in its stated operators.
        per_herald: Whether the exposure counts heralded photons. The flux is then one efficiency,
            and the counts of a setting are multinomial.
    """

    data: DataSet
    parameters: tuple[Parameter, ...] = ()
    ahead: Real | None = None
    per_herald: bool = False

    def with_parameters(self, more: Iterable[Parameter]) -> "CountModel":
        return replace(self, parameters=(*self.parameters, *more))

    @cached_property
    def groups(self) -> Integer:
        """The index of each setting's flux, shape (S,)."""
        return np.zeros(self.data.settings, np.int64) if self.per_herald else flux_groups(self.data)

    @cached_property
    def arms(self) -> list[ArmModel]:
        return [
            ArmModel(self.data, arm, self.parameters, None if arm else self.ahead)
            for arm in range(len(self.data.dims))
        ]

    @cached_property
    def has_optics(self) -> bool:
        """Whether some parameter acts on an arm."""
        return any(p.action not in ("gain", "background") for p in self.parameters)

    def at(self, shifts: Real, noise: Disturbance | None = None) -> DataSet:
        """The data set with the operators and background of one apparatus, shape (P,)."""
        if not shifts.any() and noise is None:
            return self.data
        gains, effects = self._added("gain", shifts[None]), self.data.effects
        turns = noise.turns if noise else None
        if self.has_optics or turns is not None:
            operators = self._operators(shifts[None], turns)
            effects = tuple(np.tensordot(arm[0], PAULI, 1) for arm in operators)
        data = self.data.reweighted(np.exp(gains + (noise.gains if noise else 0))[0])
        return replace(data, effects=effects, background=self.background(shifts[None])[0].clip(0))

    def background(self, shifts: Real) -> Real:
        """Shape (N, S, K)."""
        return self.data.background + self._added("background", shifts)

    def signal(self, rho: Complex, shifts: Real, noise: Disturbance | None = None) -> Real:
        """Of one state (d, d), or of one for each apparatus; shape (N, S, K)."""
        turns = noise.turns if noise else None
        if self.has_optics or turns is not None:
            probabilities = _contract(stokes(rho), self._operators(shifts, turns))
            signal = self._counted(probabilities[..., None], shifts)[..., 0]
        else:
            signal = self.data.signal(rho) * np.exp(self._added("gain", shifts))
        return signal * np.exp(noise.gains) if noise else signal

    def turn_jacobian(self, rho: Complex, shifts: Real) -> Real:
        """The signal's derivatives by each arm's turns, (S, K, arms, 3), for shifts of (P,)."""
        state, operators = stokes(rho), self._operators(shifts[None], None)
        by_arm = [
            _contract_derivatives(state, list(operators), number, turn_jacobian(arm))
            for number, arm in enumerate(operators)
        ]
        return np.stack([self._counted(table, shifts[None])[0] for table in by_arm], axis=2)

    def design(self, operators: list[Real], shifts: Real) -> Real:
        """The signal's derivatives by the Stokes parameters, (N, S, K, d * d), from `jacobian`."""
        joint = operators[0]
        for other in operators[1:]:
            pairs = joint[:, :, :, None, :, None] * other[:, :, None, :, None, :]
            joint = pairs.reshape(*pairs.shape[:2], -1, 4 * joint.shape[-1])
        return self._counted(joint, shifts)

    def jacobian(self, rho: Complex, shifts: Real) -> tuple[Real, Real, list[Real]]:
        """`signal`, its derivatives of shape (N, S, K, parameters), and each arm's operators."""
        shape = (len(shifts), *self.data.counts.shape)
        jacobian = np.zeros((*shape, len(self.parameters)))
        if self.has_optics:
            state = stokes(rho)
            operators, derivatives = zip(*(a.with_jacobian(shifts) for a in self.arms), strict=True)
            for number, arm in enumerate(self.arms):
                jac_arm = _contract_derivatives(state, list(operators), number, derivatives[number])
                jacobian[..., arm.columns] = jac_arm
            jacobian = self._counted(jacobian, shifts)
            signal = self._counted(_contract(state, operators)[..., None], shifts)[..., 0]
        else:
            signal, operators = self.signal(rho, shifts), ()
        if gains := self._acting("gain"):
            jacobian[..., gains] = signal[..., None] * self.patterns("gain")[..., gains]
        return signal, jacobian, list(operators)

    def patterns(self, action: str) -> Real:
        """The pattern of each parameter that has this action, and else zero, shape (S, K, P)."""
        patterns = np.zeros((*self.data.counts.shape, len(self.parameters)))
        for column in self._acting(action):
            patterns[..., column] = self.parameters[column].pattern
        return patterns

    def _operators(self, shifts: Real, turns: Real | None) -> list[Real]:
        operators = [arm.operators(shifts) for arm in self.arms]
        if turns is None:
            return operators
        return [turned(arm, turns[:, :, number]) for number, arm in enumerate(operators)]

    def _acting(self, action: str) -> list[int]:
        return [n for n, parameter in enumerate(self.parameters) if parameter.action == action]

    def _added(self, action: str, shifts: Real) -> Real:
        if not self._acting(action):
            return np.zeros((len(shifts), 1, 1))
        return np.moveaxis(self.patterns(action) @ shifts.T, -1, 0)

    def _counted(self, probabilities: Real, shifts: Real) -> Real:
        """Probabilities of shape (N, S, K, n) with crosstalk, exposure and gains."""
        if self.data.crosstalk is not None:
            probabilities = self.data.crosstalk @ probabilities
        exposure = self.data.exposure * np.exp(self._added("gain", shifts))
        return np.asarray(probabilities * exposure[..., None])


def _contract(state: Real, operators: Iterable[Real]) -> Real:
    """Born's rule arm by arm: Stokes parameters (..., 4**n) and (N, S, ports, 4) to (N, S, K)."""
    table = state.reshape(-1, 1, 1, state.shape[-1])
    for arm in operators:
        table = arm[:, :, None] @ table.reshape(*table.shape[:3], 4, -1)
        table = table.reshape(*table.shape[:2], -1, table.shape[-1])
    return table[..., 0]


def _contract_derivatives(state: Real, operators: list[Real], arm: int, derivatives: Real) -> Real:
    """The derivatives of `_contract`, (N, S, K, P), from those of one arm, (N, S, P, ports, 4)."""
    before = int(np.prod([others.shape[2] for others in operators[:arm]]))
    operators[arm] = np.eye(4)[None, None]
    conditional = _contract(state, operators)
    conditional = conditional.reshape(*conditional.shape[:2], before, 4, -1)
    draws, settings, parameters, ports, _ = derivatives.shape
    table = derivatives.reshape(draws, settings, 1, -1, 4) @ conditional
    table = table.reshape(draws, settings, before, parameters, ports * table.shape[-1])
    return np.swapaxes(table, 3, 4).reshape(draws, settings, before * table.shape[-1], parameters)
