"""One-qubit channels: named ones, and their Kraus, Choi and Pauli forms."""

from collections.abc import Callable
from os import PathLike
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from labtomo.errors import InputError
from labtomo.physics.arrays import Complex, Real
from labtomo.physics.conversions import plain_channel
from labtomo.physics.states import PAULI, dagger, projector, read_array

ChannelLike = str | PathLike[str] | ArrayLike

_GATES: dict[str, ArrayLike] = {
    **dict(zip(("identity", "x", "y", "z"), PAULI, strict=True)),
    "hadamard": (PAULI[1] + PAULI[3]) / np.sqrt(2),
    "s": np.diag([1, 1j]),
    "t": np.diag([1, np.exp(0.25j * np.pi)]),
}
_NOISES: dict[str, Callable[[float], ArrayLike]] = {
    "dephasing": lambda p: np.sqrt([1 - p / 2, p / 2])[:, None, None] * PAULI[[0, 3]],
    "depolarizing": lambda p: np.sqrt([1 - 0.75 * p, p / 4, p / 4, p / 4])[:, None, None] * PAULI,
    "damping": lambda p: [[[1, 0], [0, np.sqrt(1 - p)]], [[0, np.sqrt(p)], [0, 0]]],
    "polarizer": lambda p: np.diag([1, np.sqrt(1 - p)]),
}
_CHANNEL_FORMS = (
    f"a gate ({', '.join(_GATES)}), a noise with its strength ({', '.join(_NOISES)}, as in "
    'dephasing:0.3), random:SEED, a Jones matrix row by row such as "0,1,1j,0", or a .npy file '
    "with a Jones matrix, Kraus operators or a Choi matrix"
)


def kraus_operators(channel: ChannelLike) -> Complex:
    """The Kraus operators, shape (n, 2, 2), of a channel in any form that users give.

    With a strength p from 0 to 1, `dephasing:p` shrinks x and y by 1 - p, `depolarizing:p` shrinks
    the whole Bloch vector by 1 - p, `damping:p` turns V into H with probability p, and
    `polarizer:p` loses V with probability p. `random:SEED` is a Haar-random unitary.

    An array is a Jones matrix (2, 2), Kraus operators (n, 2, 2) or a Choi matrix (4, 4) with the
    input first. A Choi matrix, and operators that would amplify, are scaled so that the input
    that passes best is not lost at all. Gates and channels of QuTiP and Qiskit are read too.
    """
    values = _parse(str(channel)) if isinstance(channel, str | PathLike) else plain_channel(channel)
    try:
        array = np.array(values, dtype=complex)
    except (TypeError, ValueError):
        raise InputError(f"A channel must hold numbers. Give {_CHANNEL_FORMS}.") from None
    is_choi = array.shape == (4, 4)
    if not is_choi and (array.shape[-2:] != (2, 2) or array.ndim > 3):
        raise InputError(f"A channel cannot have the shape {array.shape}. Give {_CHANNEL_FORMS}.")
    if not np.isfinite(array).all() or not array.any():
        raise InputError("A channel needs finite entries that are not all zero.")
    size = np.abs(array).max()
    kraus = _from_choi(array / size) if is_choi else array.reshape(-1, 2, 2) / size
    gain = np.sqrt(np.linalg.eigvalsh((dagger(kraus) @ kraus).sum(axis=0))[-1])
    return np.asarray(kraus * (1 / gain if is_choi else min(size, 1 / gain)))


def choi_state(channel: ChannelLike) -> Complex:
    """The Choi matrix over its trace, shape (4, 4): the channel acts on the second half of phi+."""
    kraus = kraus_operators(channel)
    choi = projector(np.swapaxes(kraus / np.abs(kraus).max(), 1, 2).reshape(-1, 4)).sum(axis=0)
    return np.asarray(choi / np.trace(choi).real)


def pauli_transfer(choi: Complex) -> Real:
    """Tr(P_i channel(P_j)) / 2 in the order I, X, Y, Z, for Choi matrices of shape (..., 4, 4).

    A Choi matrix of trace 2 gives 1 in the top left corner.
    """
    blocks = choi.reshape(*choi.shape[:-2], 2, 2, 2, 2)
    return np.asarray(np.einsum("...aobp,jab,ipo->...ij", blocks, PAULI, PAULI).real / 2)


def chi_matrix(choi: Complex) -> Complex:
    """Chi, with channel(rho) = sum of chi[m, n] P_m rho P_n in the order I, X, Y, Z.

    Choi matrices of shape (..., 4, 4) and trace 2 give chi a trace of 1.
    """
    paulis = np.swapaxes(PAULI, 1, 2).reshape(4, 4)
    return np.asarray(paulis.conj() @ choi @ paulis.T / 4)


def _from_choi(choi: Complex) -> Complex:
    values, vectors = np.linalg.eigh(choi)
    if np.abs(choi - dagger(choi)).max() > 1e-6 or values[0] < -1e-6:
        raise InputError(
            "A 4 by 4 matrix is read as a Choi matrix, which must be Hermitian and positive."
        )
    kept = values > 1e-12
    columns = vectors[:, kept] * np.sqrt(values[kept])
    return np.asarray(np.swapaxes(columns.T.reshape(-1, 2, 2), 1, 2))


def _parse(text: str) -> ArrayLike:
    spelling = text.strip().lower()
    if spelling.endswith(".npy"):
        return read_array(Path(text.strip()))
    if spelling in _GATES:
        return _GATES[spelling]
    name, _, argument = spelling.partition(":")
    try:
        if name in _NOISES and 0 <= float(argument) <= 1:
            return _NOISES[name](float(argument))
        if name == "random":
            return _random_unitary(int(argument))
        entries = [complex(part.replace(" ", "").replace("i", "j")) for part in spelling.split(",")]
        return np.reshape(entries, (2, 2))
    except ValueError:
        if name in _NOISES:
            raise InputError(f"{name} needs a strength from 0 to 1, as in {name}:0.3.") from None
        raise InputError(f"'{text}' is not a channel. Give {_CHANNEL_FORMS}.") from None


def _random_unitary(seed: int) -> Complex:
    quaternion = np.random.default_rng(seed).normal(size=4)
    weights = quaternion / np.linalg.norm(quaternion) * np.array([1, 1j, 1j, 1j])
    return np.asarray(np.tensordot(weights, PAULI, 1))
