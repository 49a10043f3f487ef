"""One qubit arm's operators as functions of the nuisance parameters, with their Jacobian."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from labtomo.data.dataset import DataSet
from labtomo.model.optics import (
    Chain,
    port_operators,
    rotation,
    rotation_with_generators,
    seen_through,
)
from labtomo.model.parameters import Parameter
from labtomo.physics.arrays import Integer, Real
from labtomo.physics.metrics import stokes

_STEP = 1e-6
_ALL = slice(None)
# Where each action begins among a port's seven numbers.
_PORT_SLOTS = {"fraction": 0, "efficiency": 2, "tilt": 3, "unsharpness": 5}
_PLATE_SLOTS = {"angle": 0, "retardance": 1}


class ArmModel:
    """Operators are Stokes vectors. `shifts` are those of all parameters, shape (N, parameters).

    `ahead` is a Mueller matrix that the light passes before it enters the arm. `columns` lists the
    parameters that act on this arm, in the order of its Jacobian.
    """

    def __init__(
        self, data: DataSet, arm: int, parameters: Sequence[Parameter], ahead: Real | None = None
    ) -> None:
        own = {n: p for n, p in enumerate(parameters) if p.arm == arm}
        self._of_ports = [n for n, p in own.items() if p.action in _PORT_SLOTS]
        self._of_plates = [n for n, p in own.items() if p.action in _PLATE_SLOTS]
        self._of_phase = [n for n, p in own.items() if p.action == "phase"]
        self.columns = self._of_ports + self._of_plates + self._of_phase
        self._settings, self._ahead = data.settings, ahead
        self._stated = stokes(data.effects[arm])[None] / 2
        self._phases = np.reshape([own[n].pattern for n in self._of_phase], (-1, data.settings))
        self._analyser = data.analysers[arm] if data.analysers else None

        self._plate_slots = [
            2 * own[n].index + _PLATE_SLOTS[own[n].action] for n in self._of_plates
        ]
        self._port_slots = np.zeros((len(self._of_ports), data.ports[arm], 7))
        for slots, n in zip(self._port_slots, self._of_ports, strict=True):
            slots[list(own[n].ports), _PORT_SLOTS[own[n].action] + own[n].index] = 1

    def ports(self, shifts: Real) -> Real:
        """What each port counts of the light at the splitter, shape (N, ports, 4)."""
        return self._ports(shifts[:, self._of_ports])

    def operators(self, shifts: Real) -> Real:
        """The operators that the source's state meets, shape (N or 1, S, ports, 4)."""
        if not (self._of_ports or self._of_plates):
            return self._finished(self._stated, shifts, has_passed=True)
        rows, repeats = self._distinct if len(shifts) > 1 else (np.arange(self._settings),) * 2
        rotations = rotation(self._chain(shifts, rows), (len(shifts), len(rows)))
        operators = seen_through(self.ports(shifts)[:, None], rotations)
        return self._finished(operators[:, repeats], shifts)

    @cached_property
    def _distinct(self) -> tuple[Integer, Integer]:
        """One setting for each position of this arm's elements, and which of them each one is."""
        assert self._analyser
        columns = [values for e in self._analyser.retarders for values in (e.angle, e.retardance)]
        table = np.column_stack([np.zeros(self._settings), *columns])
        _, rows, repeats = np.unique(table, axis=0, return_index=True, return_inverse=True)
        return rows, repeats.ravel()

    def with_jacobian(self, shifts: Real) -> tuple[Real, Real]:
        """`operators`, and their derivatives by the `columns`, shape (N, S, columns, ports, 4)."""
        ports = self._stated.shape[2]
        jacobian = np.zeros((len(shifts), self._settings, len(self.columns), ports, 4))
        optical = len(self._of_ports) + len(self._of_plates)
        if optical:
            rotations, generators = rotation_with_generators(
                self._chain(shifts), jacobian.shape[:2]
            )
            values, steps = shifts[:, None, self._of_ports], _STEP * np.eye(len(self._of_ports))
            operators = seen_through(self._ports(values), rotations)
            jac_ports = (self._ports(values + steps) - self._ports(values - steps)) / (2 * _STEP)
            flat = jacobian.reshape(*jacobian.shape[:2], -1, 4)
            jac_ports = jac_ports.reshape(len(shifts), 1, -1, 4)
            flat[:, :, : jac_ports.shape[2]] = seen_through(jac_ports, rotations)
            jacobian[:, :, len(self._of_ports) : optical, :, 1:] = np.cross(
                operators[:, :, None, :, 1:], generators[:, :, self._plate_slots, None]
            )
            flat[...], operators = self._finished(flat, shifts), self._finished(operators, shifts)
        else:
            operators = self.operators(shifts)
        quarter_turn = operators[..., [0, 2, 1, 3]] * [0, 1, -1, 0]
        jacobian[:, :, optical:] = self._phases.T[..., None, None] * quarter_turn[:, :, None]
        return operators, jacobian

    def _ports(self, shifts: Real) -> Real:
        assert self._analyser
        slots = np.tensordot(shifts, self._port_slots, 1)
        fractions = self._analyser.splitter + slots[..., :2]
        efficiency = self._analyser.efficiency + slots[..., 2]
        return port_operators(fractions, efficiency, slots[..., 3:5], slots[..., 5:])

    def _chain(self, shifts: Real, rows: Integer | slice = _ALL) -> Chain:
        assert self._analyser
        retarders = self._analyser.retarders
        errors = np.eye(2 * len(retarders))[:, self._plate_slots] @ shifts[:, self._of_plates].T
        return (
            (element.angle[rows] + angle, element.retardance[rows] + retardance)
            for element, (angle, retardance) in zip(
                retarders, errors.reshape(-1, 2, len(shifts), 1), strict=True
            )
        )

    def _finished(self, operators: Real, shifts: Real, *, has_passed: bool = False) -> Real:
        """Operators of shape (N, S, n, 4), taken back through `ahead` and the drifting phase."""
        if self._ahead is not None and not has_passed:
            operators = operators @ self._ahead
        if not self._of_phase:
            return operators
        phase = shifts[:, self._of_phase] @ self._phases
        return seen_through(operators, rotation([(np.zeros(1), phase)], phase.shape))
