"""The rotations of single qubits that bring a state nearest to a target.

The overlap Tr(rho sigma) is linear in each arm's rotation of the Bloch sphere, so with the other
arm held it is an orthogonal Procrustes problem.
"""

from collections.abc import Sequence

import numpy as np

from labtomo.physics.arrays import Complex, Real
from labtomo.physics.metrics import fidelity, stokes
from labtomo.physics.states import pauli_basis

_BELL = np.outer([1, 0, 0, 1], [1, 0, 0, 1]) / 2 + 0j
_ROUNDS_FROM_AFAR = 60


def best_local_fidelity(rho: Complex, target: Complex | None) -> Real:
    """The fidelity of two qubits after the best rotation of each, for states that are all alike.

    Without a target it is that to the nearest Bell state, the fully entangled fraction. For a mixed
    target the rotations are those of the largest overlap, so it is a lower bound.
    """
    target = _BELL if target is None else target
    rotated = locally_rotated(rho, target, (0, 1), rounds=3)
    return np.maximum(fidelity(rotated, target), fidelity(rho, target))


def locally_rotated(rho: Complex, target: Complex, arms: Sequence[int], rounds: int) -> Complex:
    """States (..., d, d) of one or two qubits, with these `arms` turned to the largest overlap.

    One arm has a closed form. Two take turns for some `rounds`, from the first state's optimum.
    """
    qubits = rho.shape[-1] // 2
    own, wanted = stokes(rho).reshape(-1, 4, 4 ** (qubits - 1)), stokes(target).reshape(4, -1)
    if len(arms) == 2 and not _is_isotropic(wanted):
        from scipy.spatial.transform import Rotation  # Slow to import, and seldom needed.

        starts = _as_mueller(Rotation.create_group("O").as_matrix())
        firsts, seconds = _in_turns(own[0], wanted, starts, _ROUNDS_FROM_AFAR)
        overlaps = np.einsum("nij,jk,nlk,il->n", firsts, own[0], seconds, wanted)
        first, second = _in_turns(own, wanted, seconds[np.argmax(overlaps)], rounds)
        own = first @ own @ second.mT
    elif 0 in arms:
        own = _procrustes(own, wanted) @ own
    elif arms:
        own = own @ _procrustes(own.mT, wanted.T).mT
    states = own.reshape(len(own), -1) @ pauli_basis(qubits).reshape(4**qubits, -1)
    return np.asarray(states.reshape(rho.shape) / 2**qubits)


def _is_isotropic(target: Real) -> bool:
    """As for a Bell or a Werner state, where one arm's rotation can do all that the other's can."""
    block = target[1:, 1:] @ target[1:, 1:].T
    is_unpolarized = np.allclose([target[0, 1:], target[1:, 0]], 0, atol=1e-9)
    return is_unpolarized and np.allclose(block, block[0, 0] * np.eye(3), atol=1e-9)


def _in_turns(own: Real, wanted: Real, second: Real, rounds: int) -> tuple[Real, Real]:
    for _ in range(rounds):
        first = _procrustes(own @ second.mT, wanted)
        second = _procrustes((first @ own).mT, wanted.T)
    return first, second


def _procrustes(own: Real, wanted: Real) -> Real:
    """The Mueller matrix M of the rotation for which M @ own overlaps `wanted` the most."""
    left, _, right = np.linalg.svd(wanted[1:] @ own[..., 1:, :].mT)
    left[..., 2] *= np.sign(np.linalg.det(left @ right))[..., None]
    return _as_mueller(left @ right)


def _as_mueller(rotations: Real) -> Real:
    mueller = np.zeros((*rotations.shape[:-2], 4, 4))
    mueller[..., 0, 0], mueller[..., 1:, 1:] = 1, rotations
    return mueller
