import json
from dataclasses import replace

import apparatus as lab
import numpy as np
import pytest
from samples import random_state

from labtomo.errors import InputError
from labtomo.estimators.dispatch import check_options, estimate
from labtomo.inference.goodness import failed
from labtomo.physics.channels import choi_state, kraus_operators
from labtomo.physics.states import PAULI, density_matrix

PAIR = density_matrix("phi+")
#: Lossy, noisy and with no symmetry.
KRAUS = np.random.default_rng(0).normal(size=(2, 2, 2, 2)) @ [0.2, 0.2j]


def run(seed, channel, stated=None, flux=20_000, source=PAIR, **options):
    stated = stated or lab.process_arms(prepared=True)
    rng = None if seed is None else np.random.default_rng(seed)
    state = lab.through(kraus_operators(channel), source)
    prepared = stated[0].name == "input"
    return lab.measure(rng, stated, state, flux, experiment="process", prepared=prepared, **options)


def test_prepared_inputs_give_the_transfer_matrix_of_a_lossy_channel():
    data = run(None, KRAUS, flux=1e6, background=500.0)
    outputs = [sum(k @ pauli @ k.conj().T for k in KRAUS) for pauli in PAULI]
    transfer = np.einsum("iab,jba->ij", PAULI, outputs).real
    # The simulation's inputs really are the states that they are named after.
    arriving = sum(k @ density_matrix("R") @ k.conj().T for k in KRAUS)
    assert data.counts[12, 0] - 500 == pytest.approx(5e5 * arriving[0, 0].real)
    result = estimate(data)
    assert result.matrices["pauli_transfer"] == pytest.approx(transfer / transfer[0, 0], abs=1e-4)
    assert result.matrices["choi"] == pytest.approx(2 * result.rho)
    assert np.linalg.eigvalsh(result.rho).min() >= 0
    assert "dimmer source" in result.details["scale"]


@pytest.mark.parametrize("ports", [1, 2])
def test_a_known_imperfect_source_is_not_charged_to_the_channel(tmp_path, ports):
    noise = random_state(np.random.default_rng(1), 4)
    source = 0.8 * density_matrix("0.2,0.7j,0.6,-0.1") + 0.2 * noise
    np.save(tmp_path / "source.npy", source)
    data = run(None, KRAUS, lab.process_arms(False, ports), 1e6, source)
    result = estimate(data, input_state=str(tmp_path / "source.npy"))
    assert result.rho == pytest.approx(choi_state(KRAUS), abs=2e-4)


def test_the_default_source_is_stated():
    result = estimate(run(2, "hadamard", lab.process_arms(False)), target="hadamard")
    assert result.metrics["process_fidelity"].value > 0.99
    assert result.details["input_state"] == "phi+"
    assert "charged to the channel" in result.warnings[0]


@pytest.mark.parametrize("channel", ["random:7", "dephasing:0.3"])
def test_a_channel_is_found_at_a_process_fidelity_of_99_percent(channel):
    result = estimate(run(3, channel, background=2.0), target=channel)
    assert result.metrics["process_fidelity"].value > 0.99
    assert (result.fit.dof, result.warnings) == (20, ())
    assert ("average_gate_fidelity" in result.metrics) == channel.startswith("random")


def test_the_fidelities_of_depolarizing_noise_are_the_closed_forms():
    data = run(4, "depolarizing:0.2")
    result = estimate(data, target="identity", seed=1)
    for name, truth in {"process_fidelity": 0.85, "average_gate_fidelity": 0.9}.items():
        assert abs(result.metrics[name].value - truth) < 3 * result.metrics[name].std < 0.01
    again = estimate(data, target="identity", seed=1)
    assert json.dumps(again.to_dict(), allow_nan=False) == json.dumps(result.to_dict())


def test_a_partial_polarizer_has_a_diattenuation_and_no_gate_fidelity():
    metrics = estimate(run(None, "polarizer:0.5"), target="identity").metrics
    assert metrics["diattenuation"].value == pytest.approx(1 / 3, abs=1e-3)
    assert metrics["process_fidelity"].value == pytest.approx((1 + 0.5**0.5) ** 2 / 3, abs=1e-3)
    assert "average_gate_fidelity" not in metrics


def test_errors_within_the_tolerances_widen_the_bars_and_raise_no_alarm():
    rng, tolerant = np.random.default_rng(5), lab.process_arms(True, tolerant=True)
    true = [lab.as_built(rng, arm) for arm in tolerant]
    allowed, denied = (
        estimate(run(5, KRAUS, arms, 2e6, true=true), noise="counting") for arms in (tolerant, None)
    )
    assert not failed(allowed.fit)
    assert "do not fit" in denied.warnings[0]
    error = np.abs(allowed.rho - choi_state(KRAUS))
    assert (error < 3 * np.abs(allowed.rho_std)).all()
    assert (error > 5 * np.abs(denied.rho_std)).any()


def test_a_drifting_source_is_a_misfit():
    data = run(6, "x", lab.process_arms(True, tolerant=True), np.linspace(2e4, 3e4, 18)[:, None])
    assert failed(estimate(data).fit)


def test_missing_inputs_are_reported():
    result = estimate(run(7, "identity").select(np.arange(12)), target="identity")
    assert "no Y on arm 1" in result.warnings[0]


def test_what_cannot_determine_a_channel_is_refused():
    for source, message in [("HH", "cannot determine"), ("H", "two qubits"), ("?", "not a state")]:
        with pytest.raises(InputError, match=message):
            check_options("process", (2, 2), None, None, {"input_state": source})
    data = run(8, "x")
    with pytest.raises(InputError, match="Leave --input-state out"):
        estimate(data, input_state="phi+")
    one_arm = run(8, "x", lab.process_arms(True, ports=1))
    with pytest.raises(InputError, match="one qubit in and one out"):
        estimate(replace(one_arm, effects=one_arm.effects[1:], analysers=None))
