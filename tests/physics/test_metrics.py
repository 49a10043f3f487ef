import numpy as np
import pytest
from samples import random_state
from scipy.linalg import sqrtm
from sweeps import werner

from labtomo.physics import metrics
from labtomo.physics.states import density_matrix


def locally_rotated(rng, rho):
    unitary = np.kron(*np.linalg.qr(rng.normal(size=(2, 2, 2, 2)) @ [1, 1j])[0])
    return unitary @ rho @ unitary.conj().T


@pytest.mark.parametrize("p", [0.0, 0.2, 1 / 3, 0.7, 1.0])
def test_werner_states(p):
    rho = locally_rotated(np.random.default_rng(0), werner([0, 1, -1, 0], p))
    values = np.array([1 + 3 * p, 1 - p, 1 - p, 1 - p]) / 4
    assert metrics.purity(rho) == pytest.approx((1 + 3 * p**2) / 4)
    assert metrics.entropy(rho) == pytest.approx(
        -sum(v * np.log2(v) for v in values if v), abs=1e-9
    )
    assert metrics.concurrence(rho) == pytest.approx(max(0, (3 * p - 1) / 2), abs=1e-9)
    assert metrics.negativity(rho) == pytest.approx(max(0, (3 * p - 1) / 4), abs=1e-9)
    assert metrics.largest_chsh(rho) == pytest.approx(8**0.5 * p, abs=1e-9)


def test_pure_two_qubit_states():
    a, b, c, d = ket = np.array([0.5, 0.1 + 0.3j, -0.4j, 0.7])
    rho, concurrence = density_matrix(ket), 2 * abs(a * d - b * c)
    assert metrics.concurrence(rho) == pytest.approx(concurrence)
    assert metrics.negativity(rho) == pytest.approx(concurrence / 2)
    assert metrics.largest_chsh(rho) == pytest.approx(2 * (1 + concurrence**2) ** 0.5)


def test_negativity_of_two_qutrits():
    assert metrics.negativity(density_matrix(np.eye(3).ravel()), 3) == pytest.approx(1)


def test_qubit_states_in_terms_of_their_bloch_vectors():
    rng = np.random.default_rng(1)
    rho, sigma = random_state(rng, 2), random_state(rng, 2)
    r, s = metrics.stokes(rho)[1:], metrics.stokes(sigma)[1:]
    assert metrics.trace_distance(rho, sigma) == pytest.approx(np.linalg.norm(r - s) / 2)
    assert metrics.fidelity(rho, sigma) == pytest.approx(
        (1 + r @ s + np.sqrt((1 - r @ r) * (1 - s @ s))) / 2
    )


def test_stokes_parameters_have_the_stated_signs_and_order():
    for letter, axis in zip("DRH", (1, 2, 3), strict=True):
        assert metrics.stokes(density_matrix(letter)) == pytest.approx(
            np.eye(4)[0] + np.eye(4)[axis]
        )
    assert metrics.stokes(density_matrix("HL")) == pytest.approx(
        np.kron([1, 0, 0, 1], [1, 0, -1, 0])
    )


def test_fidelity_is_the_squared_one():
    h, d = density_matrix("H"), density_matrix("D")
    assert (metrics.fidelity(h, d), metrics.root_fidelity(h, d)) == pytest.approx((0.5, 0.5**0.5))
    assert metrics.fidelity(np.eye(2) / 2, np.eye(2) / 2) == pytest.approx(1)
    rng = np.random.default_rng(2)
    rho, sigma, ket = random_state(rng, 4), random_state(rng, 4), np.array([0.6, 0, 0.48j, -0.64])
    assert metrics.fidelity(rho, density_matrix(ket)) == pytest.approx(
        (ket.conj() @ rho @ ket).real
    )
    assert metrics.fidelity(rho, sigma) == pytest.approx(np.trace(sqrtm(rho @ sigma)).real ** 2)


@pytest.mark.parametrize(("dimension", "rank"), [(2, 1), (4, 1), (4, 2), (16, 1), (64, 3)])
def test_a_state_of_low_rank_has_fidelity_one_with_itself(dimension, rank):
    rho = random_state(np.random.default_rng(dimension), dimension, rank)
    assert 1 - 1e-12 < metrics.fidelity(rho, rho) <= 1


@pytest.mark.parametrize(
    "name", ["purity", "entropy", "concurrence", "negativity", "largest_chsh", "stokes"]
)
def test_stacks_give_the_same_as_single_states(name):
    rng, metric = np.random.default_rng(3), getattr(metrics, name)
    stack = np.array([[random_state(rng, 4, 2) for _ in range(3)] for _ in range(2)])
    assert metric(stack) == pytest.approx(np.array([[metric(rho) for rho in row] for row in stack]))
