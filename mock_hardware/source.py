"""The state and the channel of a simulated table, checked."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from labtomo.errors import InputError
from labtomo.mock_hardware import mueller
from labtomo.mock_hardware.mueller import Complex, Real
from labtomo.mock_hardware.parts import Cell, Stage

HORIZONTAL = np.diag([1, 0j])

_WHITE_NOISE = 0.02
_ROUNDING = 1e-8


@dataclass(frozen=True)
class Source:
    """The photons' joint Stokes parameters at any time, which follow some moving `parts`."""

    stokes: Callable[[float], Real]
    parts: Sequence[Stage | Cell] = ()

    def chances(self, rows: Sequence[Real], time: float) -> Real:
        """The chance of each joint outcome, flat, from every beam's `outcome_rows`."""
        chances = self.stokes(time)
        for own in rows:
            chances = chances.reshape(4, -1).T @ own.T
        return chances.ravel()


def default_state(photons: int) -> Complex:
    """A GHZ state, or an elliptical polarization for one photon, with 2 % of white noise."""
    ket = np.zeros(2**photons, complex)
    ket[[0, -1]] = (0.8, 0.36 + 0.48j) if photons == 1 else np.sqrt(0.5)
    noise = np.eye(len(ket)) / len(ket)
    return np.asarray((1 - _WHITE_NOISE) * np.outer(ket, ket.conj()) + _WHITE_NOISE * noise)


def checked_state(state: ArrayLike, photons: int) -> Complex:
    rho = np.array(state, dtype=complex)
    if rho.shape != (2**photons, 2**photons):
        raise InputError(
            f"A table with {photons} arm(s) emits a density matrix of shape "
            f"{(2**photons, 2**photons)}, not {rho.shape}. Give a state of {photons} qubit(s)."
        )
    if not (
        np.isfinite(rho).all()
        and np.allclose(rho, rho.conj().T, atol=_ROUNDING)
        and abs(np.trace(rho) - 1) < 100 * _ROUNDING
        and np.linalg.eigvalsh(rho)[0] > -_ROUNDING
    ):
        raise InputError("The state must be Hermitian and positive, with a trace of 1.")
    return rho


def channel_matrix(operators: Sequence[ArrayLike]) -> Real:
    """The Mueller matrix of Kraus operators, which may lose light but not make any."""
    kraus = [np.array(operator, dtype=complex) for operator in operators]
    if not kraus or any(k.shape != (2, 2) or not np.isfinite(k).all() for k in kraus):
        raise InputError("Give the channel as a list of 2 by 2 Kraus matrices.")
    matrix = mueller.from_kraus(kraus)
    if matrix[0, 0] + np.linalg.norm(matrix[0, 1:]) > 1 + _ROUNDING:
        raise InputError("The channel's Kraus matrices amplify the light. Scale them down.")
    return matrix
