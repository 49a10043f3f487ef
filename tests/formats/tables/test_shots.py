"""Frequencies and expectation values give the counts, and so the errors, of their shots."""

import numpy as np
import pytest
from counts_files import BASES, BY_BASIS, CLEAN_BASES, SHOTS, assert_same_model, read, refusal
from samples import random_state

import labtomo
from labtomo.inference.completeness import completeness
from labtomo.physics.states import pauli_basis, pauli_labels


def csv(header, *columns):
    rows = np.column_stack([np.array(column, dtype=object) for column in columns])
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (csv("basis,00,01,10,11", BASES, BY_BASIS / SHOTS), {"shots": SHOTS}),
        (csv("basis,p00,p01,p10,p11", BASES, BY_BASIS / SHOTS * 100), {"shots": SHOTS}),
        (csv("basis,P(HH),P(HV),P(VH),P(VV),shots", BASES, BY_BASIS / SHOTS, [SHOTS] * 9), {}),
        (csv("basis,00,01,10,11,total counts", BASES, BY_BASIS, [SHOTS] * 9), {}),
    ],
)
def test_frequencies_with_their_shots(tmp_path, text, options):
    data = read(tmp_path, text, **options)
    assert_same_model(data, CLEAN_BASES)
    assert data.origin.warnings == ()


def test_rounded_frequencies_give_whole_counts_only_if_the_shots_allow_them(tmp_path):
    text = "basis,c0,c1\nZ,0.333,0.667"
    assert read(tmp_path, text, shots=1024).counts.tolist() == [[341, 683]]
    assert "not whole numbers" in read(tmp_path, text, shots=10).origin.warnings[0]


def test_projections_with_unequal_shots(tmp_path):
    data = read(tmp_path, "label,probability,shots\nH,0.8,1000\nV,0.2,4000\nD,0.5,10\nR,0.5,10")
    assert data.counts.ravel().tolist() == [800, 800, 5, 5]
    assert labtomo.estimate(data, "linear", resamples=20).rho[0, 0] == pytest.approx(0.8)


def test_frequencies_without_shots_and_shots_without_frequencies(tmp_path):
    (warning,) = read(tmp_path, "basis,c0,c1\nZ,0.25,0.75").origin.warnings
    assert "one shot" in warning
    assert "--shots N" in warning
    assert "no frequencies" in refusal(tmp_path, "basis,c0,c1\nZ,250,750", shots=1000)
    assert read(tmp_path, "label,total counts\nH,25\nV,75").counts.sum() == 100


def expectations(qubits, shots, seed=0):
    """Each Pauli product of an asymmetric state, measured on shots of its own."""
    rng = np.random.default_rng(seed)
    rho = 0.7 * random_state(rng, 2**qubits, 1) + 0.3 * np.eye(2**qubits) / 2**qubits
    true = np.einsum("pij,ji->p", pauli_basis(qubits), rho).real
    return pauli_labels(qubits), 2 * rng.binomial(shots, (1 + true.clip(-1, 1)) / 2) / shots - 1


@pytest.mark.parametrize("qubits", [1, 2, 3])
def test_expectation_values_invert_as_in_the_textbook(tmp_path, qubits):
    labels, values = expectations(qubits, 4000)
    data = read(tmp_path, csv("pauli,expectation", labels, values), shots=4000)
    result = labtomo.estimate(data, "linear", resamples=20)
    textbook = np.tensordot(values, pauli_basis(qubits), 1) / 2**qubits
    np.testing.assert_allclose(result.rho, textbook, atol=1e-9)
    assert result.fit.dof == 0
    assert "shots of its own" in result.warnings[0]


@pytest.mark.parametrize("known", ["shots", "std_err"])
def test_their_error_bar_is_the_binomial_one(tmp_path, known):
    labels, values = (part[1:] for part in expectations(2, 4000))
    errors = np.sqrt((1 - values**2) / 4000)
    text = csv(
        f"pauli,<value>,{known}", labels, values, errors if known != "shots" else [4000] * 15
    )
    result = labtomo.estimate(read(tmp_path, text), "linear", target="HD", resamples=1000)
    closed = np.linalg.norm(errors[[labels.index(name) for name in ("ZI", "IX", "ZX")]]) / 4
    assert result.fidelity.std == pytest.approx(closed, rel=0.15)


@pytest.mark.parametrize("ending", ["csv", "json", "npz"])
def test_exported_expectation_values_read_back(tmp_path, ending):
    data = labtomo.load(
        dict(zip(*expectations(2, 400), strict=True)), shots=400, handedness="minus"
    )
    labtomo.export(data, tmp_path / f"again.{ending}")
    assert_same_model(labtomo.load(tmp_path / f"again.{ending}"), data)


def test_a_correlation_does_not_measure_its_marginals():
    data = labtomo.load({"XX": 0.9, "YY": -0.8, "ZZ": 0.85}, shots=1000)
    measured = completeness(data)
    assert measured.rank == 4
    assert {"XI", "IZ"} <= set(measured.names)
    result = labtomo.estimate(data, "mle", target="phi+", resamples=20)
    assert result.fidelity.value == pytest.approx((1 + 0.9 + 0.8 + 0.85) / 4, abs=1e-4)


def test_values_that_no_state_has_are_diagnosed():
    values = dict.fromkeys(pauli_labels(2)[1:], 0) | dict.fromkeys(("XX", "YY", "ZZ"), 0.95)
    result = labtomo.estimate(values, "mle", shots=2000, columns="expectation=2", resamples=20)
    assert any("--relabel handedness:" in warning for warning in result.warnings)


def test_errors_that_contradict_the_shots(tmp_path):
    data = read(tmp_path, "pauli,expval,error,shots\nX,0.6,0.08,10000\nZ,0,0.1,10000")
    assert "10 times those of the shots" in data.origin.warnings[0]


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("pauli,expectation\nXX,0.5\nIZ,0.1", {}, "Give --shots N, or a column"),
        (
            "pauli,expectation\nXX,1.02\nIZ,0.1",
            {"shots": 9},
            "row 2, column 2 ('expectation'): 1.02",
        ),
        ("pauli,expectation\nII,900\nXX,0.5\nIZ,0.1", {"shots": 9}, "the identity must have"),
        ("pauli,expectation\nXX,0.5\nZ,0.1", {"shots": 9}, "'Z' is not a Pauli product like"),
        ("pauli,expectation,std\nXX,1,0\nIZ,0.1,0.1", {}, "no number of shots gives"),
        ("basis,y\nX,0.5\nZ,0.9", {"shots": 9}, '--columns "expectation=NUMBER"'),
        ("basis,c00,c01,c10,c11\nIZ,1,2,3,4", {}, "leaves a qubit unmeasured"),
        ("pauli,expectation,shots\nXX,0.5,9", {"shots": 9}, "--shots does not apply"),
    ],
)
def test_refusals(tmp_path, text, options, expected):
    assert expected in refusal(tmp_path, text, **options)
