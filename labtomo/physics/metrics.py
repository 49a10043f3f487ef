"""Metrics of states. Each takes matrices of shape (..., d, d) and returns shape (...)."""

import numpy as np

from labtomo.physics.arrays import Complex, Real
from labtomo.physics.states import PAULI, dagger, pauli_basis

# Eigenvalues below this are rounding noise, which a square root would blow up to 1e-8.
_NOISE = 1e-14


def _root(matrix: Complex) -> Complex:
    values, vectors = np.linalg.eigh(matrix)
    roots = np.sqrt(np.where(values > _NOISE, values, 0.0))
    return np.asarray((vectors * roots[..., None, :]) @ dagger(vectors))


def root_fidelity(rho: Complex, sigma: Complex) -> Real:
    """Tr sqrt(sqrt(rho) sigma sqrt(rho)), for positive matrices of trace 1."""
    if sigma.ndim == 2 and purity(sigma) > 1 - _NOISE:
        return np.asarray(np.sqrt(np.einsum("...ij,ji->...", rho, sigma).real.clip(0, 1)))
    root = _root(sigma)
    squares = np.linalg.eigvalsh(root @ rho @ root)
    overlap = np.sqrt(np.where(squares > _NOISE / 10, squares, 0.0)).sum(axis=-1)
    return np.asarray(np.minimum(overlap, 1.0), dtype=float)


def fidelity(rho: Complex, sigma: Complex) -> Real:
    """The squared fidelity: <psi|rho|psi> when sigma is the pure state psi."""
    return root_fidelity(rho, sigma) ** 2


def trace_distance(rho: Complex, sigma: Complex) -> Real:
    """Half the sum of the absolute eigenvalues of rho - sigma."""
    return np.asarray(np.abs(np.linalg.eigvalsh(rho - sigma)).sum(axis=-1) / 2)


def purity(rho: Complex) -> Real:
    """Tr rho**2."""
    return np.asarray((np.abs(rho) ** 2).sum(axis=(-2, -1)))


def entropy(rho: Complex) -> Real:
    """The von Neumann entropy in bits."""
    values = np.linalg.eigvalsh(rho)
    values = np.where(values > _NOISE, values, 1.0)
    return np.asarray(np.maximum(-(values * np.log2(values)).sum(axis=-1), 0.0))


def stokes(rho: Complex) -> Real:
    """Tr(rho P) for every Pauli product P, shape (..., 4**n), in the order of `pauli_labels`.

    For one qubit that is (1, x, y, z), with D at x = 1, R at y = 1 and H at z = 1.
    """
    basis = pauli_basis(int(rho.shape[-1]).bit_length() - 1)
    flat = rho.reshape(*rho.shape[:-2], -1)
    return np.asarray((flat @ basis.reshape(len(basis), -1).conj().T).real)


def concurrence(rho: Complex) -> Real:
    """Wootters's concurrence of two qubits."""
    return np.asarray(signed_concurrence(rho).clip(0.0, 1.0))


def signed_concurrence(rho: Complex) -> Real:
    """The concurrence before it is cut off at zero: negative inside the separable states."""
    root = _root(rho)
    values = np.linalg.svd(root @ np.kron(PAULI[2], PAULI[2]) @ root.conj(), compute_uv=False)
    return np.asarray(2 * values[..., 0] - values.sum(axis=-1), dtype=float)


def negativity(rho: Complex, first_dimension: int = 2) -> Real:
    """The summed size of the negative eigenvalues of the partial transpose: 1/2 for a Bell state.

    The cut lies between the first arm, of `first_dimension`, and the rest.
    """
    return np.asarray(signed_negativity(rho, first_dimension).clip(0.0))


def signed_negativity(rho: Complex, first_dimension: int = 2) -> Real:
    """The negativity or, where that is zero, minus the partial transpose's least eigenvalue."""
    rest = rho.shape[-1] // first_dimension
    blocks = rho.reshape(*rho.shape[:-2], first_dimension, rest, first_dimension, rest)
    values = np.linalg.eigvalsh(np.swapaxes(blocks, -4, -2).reshape(rho.shape))
    return np.asarray(np.maximum(-values[..., 1:], 0.0).sum(axis=-1) - values[..., 0])


def largest_chsh(rho: Complex) -> Real:
    """The CHSH value of two qubits at the best analyser settings, from 0 to 2 sqrt2."""
    correlations = stokes(rho).reshape(*rho.shape[:-2], 4, 4)[..., 1:, 1:]
    values = np.linalg.svd(correlations, compute_uv=False)
    return np.asarray(2 * np.hypot(values[..., 0], values[..., 1]))


def best_chsh_directions(rho: Complex) -> Real:
    """The Bloch vectors a, a', b and b', shape (4, 3), that reach `largest_chsh` of one state.

    There S = E(a, b) + E(a, b') + E(a', b) - E(a', b').
    """
    return best_chsh_axes(stokes(rho).reshape(4, 4)[1:, 1:])


def best_chsh_axes(correlations: Real, least_angle: float = 0.0) -> Real:
    """The same for a matrix of correlations, with b and b' at least twice `least_angle` apart."""
    first, values, second = np.linalg.svd(correlations)
    angle = max(np.arctan2(values[1], values[0]), least_angle)
    along, across = np.cos(angle) * second[0], np.sin(angle) * second[1]
    return np.array([first[:, 0], first[:, 1], along + across, along - across])
