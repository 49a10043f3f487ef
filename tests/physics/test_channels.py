import numpy as np
import pytest
from samples import random_state

from labtomo.errors import InputError
from labtomo.physics.channels import chi_matrix, choi_state, kraus_operators, pauli_transfer
from labtomo.physics.states import PAULI, density_matrix

HALF = np.sqrt(0.5)


def apply(channel, rho):
    return sum(k @ rho @ k.conj().T for k in kraus_operators(channel))


@pytest.mark.parametrize(
    ("channel", "expected"),
    [
        ("identity", np.eye(4)),
        ("Y", np.diag([1, -1, 1, -1])),
        ("hadamard", [[1, 0, 0, 0], [0, 0, 0, 1], [0, 0, -1, 0], [0, 1, 0, 0]]),
        ("s", [[1, 0, 0, 0], [0, 0, -1, 0], [0, 1, 0, 0], [0, 0, 0, 1]]),
        ("t", [[1, 0, 0, 0], [0, HALF, -HALF, 0], [0, HALF, HALF, 0], [0, 0, 0, 1]]),
        ("dephasing:0.3", np.diag([1, 0.7, 0.7, 1])),
        ("depolarizing:0.1", np.diag([1, 0.9, 0.9, 0.9])),
        ("damping:0.36", [[1, 0, 0, 0], [0, 0.8, 0, 0], [0, 0, 0.8, 0], [0.36, 0, 0, 0.64]]),
        ("polarizer:1", [[1, 0, 0, 1], [0, 0, 0, 0], [0, 0, 0, 0], [1, 0, 0, 1]]),
    ],
)
def test_named_channels_have_their_textbook_transfer_matrices(channel, expected):
    assert pauli_transfer(2 * choi_state(channel)) == pytest.approx(np.array(expected), abs=1e-12)


def test_a_comma_list_is_read_row_by_row_and_cannot_amplify():
    assert apply("0,0,2i,0", density_matrix("H")) == pytest.approx(density_matrix("V"))
    assert np.trace(apply("0.5,0,0,0.5", density_matrix("R"))) == pytest.approx(0.25)


def test_random_unitaries_depend_on_the_seed_alone():
    (first,), (again,), (other,) = (kraus_operators(f"random:{seed}") for seed in (3, 3, 4))
    assert first @ first.conj().T == pytest.approx(np.eye(2))
    assert np.array_equal(first, again)
    assert not np.allclose(first, other)


def test_kraus_and_choi_files_give_the_same_channel(tmp_path):
    rng = np.random.default_rng(0)
    kraus = rng.normal(size=(3, 2, 2, 2)) @ [1, 1j]
    pair = density_matrix("phi+")
    choi = sum(np.kron(np.eye(2), k) @ pair @ np.kron(np.eye(2), k).conj().T for k in kraus)
    np.save(tmp_path / "kraus.npy", kraus)
    np.save(tmp_path / "choi.npy", choi)
    rho = random_state(rng, 2)
    assert choi_state(tmp_path / "kraus.npy") == pytest.approx(choi / np.trace(choi))
    assert apply(tmp_path / "choi.npy", rho) == pytest.approx(apply(kraus, rho))


@pytest.mark.parametrize(
    ("channel", "message"),
    [
        ("cnot", "not a channel"),
        ("1,0,0", "not a channel"),
        ("random:-1", "not a channel"),
        ("dephasing", "strength from 0 to 1"),
        ("damping:1.5", "strength from 0 to 1"),
        ("damping:nan", "strength from 0 to 1"),
        ("0,0,0,0", "not all zero"),
        ("absent.npy", "absent.npy"),
        (np.eye(3), "shape"),
        (np.eye(4)[[0, 2, 1, 3]], "Hermitian and positive"),
        ([["a", "b"], ["c", "d"]], "numbers"),
    ],
)
def test_what_is_no_channel_is_refused(channel, message):
    with pytest.raises(InputError, match=message):
        kraus_operators(channel)


def test_chi_gives_the_channel_back():
    kraus = kraus_operators(np.random.default_rng(5).normal(size=(3, 2, 2, 2)) @ [1, 1j])
    rho, chi = density_matrix("0.6,0.3+0.7j"), chi_matrix(2 * choi_state(kraus))
    wanted = np.einsum("kij,jl,kml->im", kraus, rho, kraus.conj()) * 2 / (abs(kraus) ** 2).sum()
    assert np.einsum("mn,mij,jk,nkl->il", chi, PAULI, rho, PAULI) == pytest.approx(wanted)
