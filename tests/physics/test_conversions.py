"""Results in QuTiP and Qiskit, and their objects as targets, checked with those libraries."""

import sys
from functools import cache
from itertools import product

import numpy as np
import pytest
from samples import poisson_data, random_state

import labtomo
from labtomo.data import from_operators
from labtomo.physics.channels import choi_state
from labtomo.physics.states import density_matrix, ket, projector

GATE = np.array([[0.6, 0.8j], [0.8 * np.exp(0.4j), -0.6j * np.exp(0.4j)]])
KRAUS = [GATE @ np.diag([1, 0.8]), GATE @ [[0, 0.6], [0, 0]]]
PROBE = random_state(np.random.default_rng(0), 2)
OUTPUT = sum(k @ PROBE @ k.conj().T for k in KRAUS)


@pytest.fixture
def qutip():
    return pytest.importorskip("qutip")


@pytest.fixture
def qi():
    return pytest.importorskip("qiskit.quantum_info")


def fitted(source, method="linear", **options):
    return labtomo.estimate(source, method, resamples=20, **options)


@cache
def three_qubits():
    return fitted(poisson_data(np.random.default_rng(1), density_matrix("HRA"), 1e7))


@cache
def qubit_and_qutrit():
    rng = np.random.default_rng(2)
    arms = tuple(np.array([random_state(rng, d, 1) for _ in range(90)]) for d in (2, 3))
    rho = np.kron(PROBE, np.diag([0.7, 0.2, 0.1]))
    return fitted(
        from_operators(arms, (1e9 * from_operators(arms, np.ones(90)).signal(rho)).round())
    )


@cache
def process():
    def counts(before, after):
        return round(1e8 * sum(abs(ket(after).conj() @ k @ ket(before)) ** 2 for k in KRAUS))

    pairs = product("HVDARL", repeat=2)
    return fitted([{"input": a, "label": b, "counts": counts(a, b)} for a, b in pairs], "process")


def test_the_first_arm_is_subsystem_zero_in_qutip(qutip):
    state = three_qubits().to_qutip()
    for arm, letter in enumerate("HRA"):
        np.testing.assert_allclose(state.ptrace(arm).full(), projector(ket(letter)), atol=2e-3)
    np.testing.assert_allclose(qubit_and_qutrit().to_qutip().ptrace(0).full(), PROBE, atol=1e-5)
    np.testing.assert_allclose(process().to_qutip()(qutip.Qobj(PROBE)).full(), OUTPUT, atol=1e-3)


def test_the_first_arm_is_qubit_zero_in_qiskit(qi):
    state = three_qubits().to_qiskit()
    values = [state.expectation_value(qi.Pauli(p), [arm]) for arm, p in enumerate("ZYX")]
    np.testing.assert_allclose(values, [1, 1, -1], atol=2e-3)
    mixed = qubit_and_qutrit().to_qiskit()
    assert mixed.dims() == (2, 3)
    np.testing.assert_allclose(qi.partial_trace(mixed, [1]).data, PROBE, atol=1e-5)
    np.testing.assert_allclose(density_matrix(mixed), qubit_and_qutrit().rho, atol=1e-12)
    evolved = qi.DensityMatrix(PROBE).evolve(process().to_qiskit())
    np.testing.assert_allclose(evolved.data, OUTPUT, atol=1e-3)


def test_targets_from_qutip(qutip):
    h, v = qutip.basis(2, 0), qutip.basis(2, 1)
    state = qutip.tensor(h, h + 1j * v, h - v).unit()
    for target in (state, state.dag(), state.proj()):
        assert fitted(three_qubits().data, target=target).fidelity > 0.998
    np.testing.assert_allclose(choi_state(qutip.Qobj(GATE)), choi_state(GATE), atol=1e-9)
    channel = qutip.kraus_to_super(list(map(qutip.Qobj, KRAUS)))
    np.testing.assert_allclose(choi_state(channel), choi_state(KRAUS), atol=1e-9)
    with pytest.raises(labtomo.InputError, match="one qubit to one qubit"):
        choi_state(qutip.qeye([2, 2]))


def test_targets_from_qiskit(qi):
    for channel in (qi.Kraus(KRAUS), qi.SuperOp(qi.Kraus(KRAUS)), qi.PTM(qi.Kraus(KRAUS))):
        np.testing.assert_allclose(choi_state(channel), choi_state(KRAUS), atol=1e-9)
    np.testing.assert_allclose(choi_state(qi.Operator(GATE)), choi_state(GATE), atol=1e-9)
    result = fitted(three_qubits().data, target=qi.Statevector.from_label("-r0"))
    assert result.fidelity > 0.998
    assert result.target.name == "the given Qiskit Statevector"


@pytest.mark.parametrize("order", ["reversed", "reversed-digits"])
def test_counts_from_qiskit_give_the_state_of_their_circuit(qi, order):
    from qiskit import QuantumCircuit
    from qiskit.primitives import StatevectorSampler

    circuit = QuantumCircuit(2)
    circuit.u(1.1, 0.7, 0.2, 0)
    circuit.cx(0, 1)
    circuit.rx(0.9, 1)
    counts = {}
    for basis in map("".join, product("XYZ", repeat=2)):
        turned = circuit.copy()
        for qubit, letter in enumerate(basis):
            if letter != "Z":
                turned.p(-np.pi / 2 * (letter == "Y"), qubit)
                turned.h(qubit)
        turned.measure_all()
        sampled = StatevectorSampler(seed=3).run([turned], shots=2000).result()[0]
        counts[basis[::-1] if order == "reversed" else basis] = sampled.data.meas.get_counts()
    result = fitted(counts, "mle", qubit_order=order, target=circuit)
    assert result.fidelity > 0.99
    by_qiskit = qi.state_fidelity(result.to_qiskit(), qi.Statevector(circuit))
    assert result.fidelity.value == pytest.approx(by_qiskit)


def test_a_missing_library_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "qutip", None)
    with pytest.raises(labtomo.InputError, match="pip install qutip"):
        three_qubits().to_qutip()
