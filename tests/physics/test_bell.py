import numpy as np
import pytest
from samples import random_state

from labtomo.physics import chsh_kets, density_matrix, largest_chsh


def s_at(rho, first, second):
    def observable(kets, n):
        return density_matrix(kets[n]) - density_matrix(kets[n + 2])

    pairs = [np.kron(observable(first, a), observable(second, b)) for a in (0, 1) for b in (0, 1)]
    correlations = np.einsum("ij,nji->n", rho, np.array(pairs)).real
    return np.abs(correlations.sum() - 2 * correlations).max()


@pytest.mark.parametrize("seed", range(5))
def test_the_kets_reach_the_largest_s(seed):
    rho = random_state(np.random.default_rng(seed), 4, rank=2)
    assert s_at(rho, *chsh_kets(rho)) == pytest.approx(largest_chsh(rho), rel=0.016)


@pytest.mark.parametrize("name", ["phi+", "phi-", "psi+", "psi-"])
def test_the_bell_states_get_the_textbook_angles(name):
    angles = np.degrees(
        [np.arctan((k[:, 1] / (k[:, 0] + 1e-30)).real) for k in chsh_kets(density_matrix(name))]
    )
    assert np.sort(angles.round(6) % 180) == pytest.approx(45 * np.arange(4) + [[0], [22.5]])


@pytest.mark.parametrize("state", ["1,0,0,1j", "RL", "HD"])
def test_linear_arms_get_linear_kets_that_are_told_apart(state):
    for kets in chsh_kets(density_matrix(state), linear=(True, True)):
        assert np.abs((kets[:, 0] * kets[:, 1].conj()).imag).max() < 1e-9
        assert 0.17 < abs(np.vdot(kets[0], kets[1])) < 0.985
