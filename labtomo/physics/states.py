"""Polarization kets, named states and the Pauli basis."""

import re
from collections.abc import Iterable
from functools import cache, reduce
from itertools import product
from os import PathLike
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from labtomo.errors import InputError
from labtomo.physics.arrays import Complex
from labtomo.physics.conversions import plain_state

Handedness = Literal["plus", "minus"]
StateLike = str | PathLike[str] | ArrayLike

LARGEST_DIMENSION = 64

#: Each basis with its outcomes 0 and 1.
BASES = {"Z": "HV", "X": "DA", "Y": "RL"}

#: The identity and the Pauli matrices, in the order I, X, Y, Z.
PAULI: Complex = np.array(
    [[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]], dtype=complex
)

_KETS = {"H": (1, 0), "V": (0, 1), "D": (1, 1), "A": (1, -1), "R": (1, 1j), "L": (1, -1j)}
_BELL = {"phi+": (1, 0, 0, 1), "phi-": (1, 0, 0, -1), "psi+": (0, 1, 1, 0), "psi-": (0, 1, -1, 0)}
_STATE_FORMS = (
    "letters from HVDARL such as HR, a sum such as HH+iVV, a name (phi+, phi-, psi+, psi-, ghz3, "
    'ghz4), amplitudes such as "0.6,0,0,0.8j", or a .npy file with a ket or a density matrix'
)
_TERM = re.compile(r"([-+]?)(\d+\.?\d*|\.\d+)?\*?([ij]?)\*?([hvdarl]{1,6})(?=[-+]|$)")
_NORMALISED = re.compile(r"\((.*)\)/(?:(?:sqrt|\u221a)\(?\d+\)?|\d+)")


def ket(letters: str, handedness: Handedness = "plus") -> Complex:
    """The product ket of letters from HVDARL, shape (2**n,); the first is the left factor.

    R is (H + iV)/sqrt2 with `handedness="plus"`, and (H - iV)/sqrt2 with `"minus"`.
    """
    check_handedness(handedness)
    vector = kron(np.array(_KETS[letter], dtype=complex) for letter in letters)
    vector = vector / np.linalg.norm(vector)
    return vector.conj() if handedness == "minus" else vector


def check_handedness(handedness: object) -> None:
    if handedness not in ("plus", "minus"):
        raise InputError(f"The handedness is plus or minus, not {handedness!r}.")


def kron(factors: Iterable[Complex]) -> Complex:
    """The Kronecker product, first factor leftmost."""
    return reduce(lambda left, right: np.kron(left, right).astype(complex), factors)


def projector(kets: Complex) -> Complex:
    """|k><k| for kets of shape (..., d)."""
    return kets[..., :, None] * kets[..., None, :].conj()


def dagger(matrices: Complex) -> Complex:
    """The conjugate transpose of matrices of shape (..., d, d)."""
    return np.swapaxes(matrices, -1, -2).conj()


def pauli_labels(qubits: int) -> list[str]:
    """II, IX, IY, IZ, XI, ... in the order of `pauli_basis`."""
    return ["".join(letters) for letters in product("IXYZ", repeat=qubits)]


@cache
def pauli_basis(qubits: int) -> Complex:
    """All Pauli products, not normalised, shape (4**n, 2**n, 2**n). Read-only."""
    basis = np.array([kron(factors) for factors in product(PAULI, repeat=qubits)])
    basis.flags.writeable = False
    return basis


def density_matrix(state: StateLike, handedness: Handedness = "plus") -> Complex:
    """The density matrix, shape (d, d) and trace 1, of a state in any form that users give.

    The forms are letters (`HR`), their sums (`0.6HH-0.8iVV`), names (`phi+`, `ghz3`), amplitudes
    (`"0.6,0,0,0.8j"`), a `.npy` file, an array with a ket or a matrix, and a state of QuTiP or
    Qiskit, whose subsystem 0 is the first arm. `handedness` affects only the letters R and L.
    """
    values = (
        _parse(str(state), handedness) if isinstance(state, str | PathLike) else plain_state(state)
    )
    try:
        array = np.squeeze(np.array(values, dtype=complex))
    except (TypeError, ValueError):
        raise InputError(f"A state must hold numbers. Give {_STATE_FORMS}.") from None
    size = len(array) if array.ndim else 0
    if array.shape not in ((size,), (size, size)) or not 2 <= size <= LARGEST_DIMENSION:
        raise InputError(
            f"A state is a ket or a square matrix of dimension 2 to {LARGEST_DIMENSION}, "
            f"but this one has the shape {array.shape}."
        )
    if not np.isfinite(array).all() or not array.any():
        raise InputError("A state needs finite entries that are not all zero.")
    array = array / np.abs(array).max()
    rho = projector(array) if array.ndim == 1 else array
    if np.abs(rho - dagger(rho)).max() > 1e-6:
        raise InputError("The density matrix is not Hermitian.")
    eigenvalues = np.linalg.eigvalsh(rho)
    if eigenvalues[0] < -1e-6:
        raise InputError("The density matrix has a negative eigenvalue, so it is not a state.")
    return np.asarray((rho + dagger(rho)) / (2 * np.trace(rho).real), dtype=complex)


def _parse(text: str, handedness: Handedness) -> ArrayLike:
    name = text.strip().lower()
    if name.endswith(".npy"):
        return read_array(Path(text.strip()))
    if name in _BELL:
        return _BELL[name]
    if match := re.fullmatch(r"ghz([2-6]?)", name):
        return [1, *[0] * (2 ** int(match[1] or 3) - 2), 1]
    if (summed := _sum_of_kets(name, handedness)) is not None:
        return summed
    try:
        return [complex(part.replace(" ", "").replace("i", "j")) for part in name.split(",")]
    except ValueError:
        raise InputError(f"'{text}' is not a state. Give {_STATE_FORMS}.") from None


def _sum_of_kets(text: str, handedness: Handedness) -> Complex | None:
    """Such as `hr`, `0.6hh-0.8ivv` or `(|hv>+|vh>)/sqrt2`; None for any other text."""
    text = re.sub(r"[\s|>\u27e9]", "", text).replace("\u2212", "-")
    text = inner[1] if (inner := _NORMALISED.fullmatch(text)) else text
    terms = list(_TERM.finditer(text))
    if "".join(term[0] for term in terms) != text or len({len(term[4]) for term in terms}) != 1:
        return None
    amplitudes = [complex(f"{term[1]}{term[2] or 1}{term[3].replace('i', 'j')}") for term in terms]
    return np.asarray(amplitudes @ np.array([ket(term[4].upper(), handedness) for term in terms]))


def read_array(path: Path) -> ArrayLike:
    """The numbers in a small `.npy` file. Pickled objects are refused, never loaded."""
    try:
        array = np.load(path, allow_pickle=False, mmap_mode="r")
        if array.size > LARGEST_DIMENSION**2:
            raise ValueError(f"its shape {array.shape} is too large for a state")
        return np.array(array)
    except (OSError, ValueError, EOFError, AttributeError) as error:
        raise InputError(f"Cannot read a state from {path}: {error}") from None
