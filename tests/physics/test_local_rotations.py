import numpy as np
import pytest
from samples import random_state
from scipy.optimize import minimize
from scipy.stats import unitary_group

from labtomo.physics import density_matrix, fidelity
from labtomo.physics.local_rotations import best_local_fidelity, locally_rotated
from labtomo.physics.solver import bloch_rotation


def by_brute_force(rho, target, arms, rng):
    def loss(angles):
        turns = [
            bloch_rotation(*angles[3 * n : 3 * n + 3]) if n in arms else np.eye(2) for n in (0, 1)
        ]
        return -np.vdot(target, np.kron(*turns) @ rho @ np.kron(*turns).conj().T).real

    return -min(minimize(loss, rng.uniform(0, 6, 6)).fun for _ in range(6))


@pytest.mark.parametrize("arms", [(0,), (1,), (0, 1)])
@pytest.mark.parametrize("target", ["psi-", "HR", "0.6,0.3j,-0.2+0.1j,0.4-0.55j"])
def test_the_rotations_are_as_good_as_a_search_finds(target, arms):
    rng = np.random.default_rng(0)
    rho, target = random_state(rng, 4, rank=2), density_matrix(target)
    rotated = locally_rotated(rho, target, arms, rounds=3)
    assert np.linalg.eigvalsh(rotated) == pytest.approx(np.linalg.eigvalsh(rho))
    assert fidelity(rotated, target) == pytest.approx(
        by_brute_force(rho, target, arms, rng), abs=2e-4
    )


def test_without_a_target_it_is_the_fully_entangled_fraction():
    # That is the largest eigenvalue of the real part of the state in the magic basis.
    magic = np.array([[1, 0, 0, 1], [1j, 0, 0, -1j], [0, 1j, 1j, 0], [0, 1, -1, 0]]) / np.sqrt(2)
    rng = np.random.default_rng(0)
    states = np.array([random_state(rng, 4) for _ in range(5)])
    expected = np.linalg.eigvalsh((magic.conj() @ states @ magic.T).real)[:, -1]
    assert best_local_fidelity(states, None) == pytest.approx(expected)


def test_a_mixed_target_is_found_behind_two_fibres():
    target = random_state(np.random.default_rng(0), 4)
    fibres = np.kron(*unitary_group.rvs(2, size=2, random_state=1))
    assert best_local_fidelity(fibres @ target @ fibres.conj().T, target) == pytest.approx(
        1, abs=1e-5
    )


def test_one_qubit_is_turned_onto_its_target():
    rho = 0.9 * density_matrix("0.6,0.8j") + 0.05 * np.eye(2)
    assert fidelity(
        locally_rotated(rho, density_matrix("D"), [0], 0), density_matrix("D")
    ) == pytest.approx(0.95)
