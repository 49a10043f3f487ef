import numpy as np
import pytest

from labtomo.errors import InputError
from labtomo.physics.states import density_matrix, ket, pauli_basis, pauli_labels


def test_the_first_letter_is_the_left_factor_and_r_is_h_plus_iv():
    assert ket("VR") == pytest.approx(np.array([0, 0, 1, 1j]) / 2**0.5)
    assert ket("R", "minus") == pytest.approx(ket("L"))
    assert density_matrix("R")[0, 1] == pytest.approx(-0.5j)


@pytest.mark.parametrize(
    ("text", "amplitudes"),
    [
        ("phi+", [1, 0, 0, 1]),
        ("PHI-", [1, 0, 0, -1]),
        ("psi+", [0, 1, 1, 0]),
        (" psi- ", [0, 1, -1, 0]),
        ("ghz3", [1, 0, 0, 0, 0, 0, 0, 1]),
        ("da", [1, -1, 1, -1]),
        ("0.6,0,0,0.8j", [3, 0, 0, 4j]),
        ("1, 1 - 2i, -i", [1, 1 - 2j, -1j]),
        ("1e200,1e200j", [1, 1j]),
    ],
)
def test_written_states(text, amplitudes):
    outer = np.outer(amplitudes, np.conj(amplitudes))
    assert density_matrix(text) == pytest.approx(outer / np.trace(outer))


def test_a_ket_and_its_matrix_in_files(tmp_path):
    np.save(tmp_path / "ket.npy", [[0.6], [0.8j]])
    np.save(tmp_path / "matrix.npy", 5 * np.array([[0.36, -0.48j], [0.48j, 0.64]]))
    assert density_matrix(tmp_path / "ket.npy") == pytest.approx(
        density_matrix(tmp_path / "matrix.npy")
    )


@pytest.mark.parametrize(
    ("state", "message"),
    [
        ("HX", "not a state"),
        ("", "not a state"),
        ("1", "shape"),
        ("0,0", "not all zero"),
        ("nan,1", "finite"),
        ("absent.npy", "Cannot read"),
        (np.ones((2, 3)), "shape"),
        ([[1, 1], [0, 1]], "not Hermitian"),
        ([[1, 0], [0, -0.1]], "negative eigenvalue"),
    ],
)
def test_what_is_no_state_is_refused(state, message):
    with pytest.raises(InputError, match=message):
        density_matrix(state)


def test_the_pauli_basis_is_orthogonal_and_in_the_order_of_its_labels():
    basis = pauli_basis(2)
    assert np.einsum("aij,bji->ab", basis, basis) == pytest.approx(4 * np.eye(16))
    assert basis[pauli_labels(2).index("ZY")] @ ket("VR") == pytest.approx(-ket("VR"))


@pytest.mark.parametrize(
    ("text", "amplitudes"),
    [
        ("HH+VV", [1, 0, 0, 1]),
        ("(|HV> - |VH>)/sqrt(2)", [0, 1, -1, 0]),
        ("-0.6 HV + 0.8i*VV", [0, -0.6, 0, 0.8j]),
        ("R+iV", [1, 1j + 2**0.5 * 1j]),
    ],
)
def test_a_sum_of_kets(text, amplitudes):
    np.testing.assert_allclose(density_matrix(text), density_matrix(amplitudes), atol=1e-12)


@pytest.mark.parametrize("text", ["HH+V", "HH+", "HH2VV", "HH-HH", "(HH+VV)/sqrt2+HV"])
def test_what_only_looks_like_a_sum(text):
    with pytest.raises(InputError, match="state"):
        density_matrix(text)
