"""How often the self-consistent, process and detector error bars hold the truth.

Every trial draws a new truth, and an apparatus from the tolerances that its data set states.
Give the start of a case's name to run only that case.
"""

import sys
import time
from functools import partial
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

import apparatus as lab
from samples import random_state
from sources import holds

from labtomo.estimators.dispatch import estimate
from labtomo.inference.goodness import failed
from labtomo.inference.metrics import state_metrics
from labtomo.inference.povm import povm_fidelity
from labtomo.physics.channels import choi_state, kraus_operators, pauli_transfer
from labtomo.physics.metrics import fidelity
from labtomo.physics.states import density_matrix

FLUX, BACKGROUND = 20_000, 3.0
PAIR = density_matrix("phi+")


def tilted(rng, arm):
    return lab.behind_plate(arm, rng.uniform(0, 180), rng.uniform(0, 30))


def errors(matrix, std, truth):
    """Each real and imaginary part's error in standard deviations."""
    difference = np.array([(matrix - truth).real, (matrix - truth).imag])
    spread = np.array([std.real, std.imag])
    return np.abs(difference[spread > 1e-12]) / spread[spread > 1e-12]


def self_consistent(rng, qubits, pure, tolerant, detector_model="two-port", white=0.0):
    stated = (
        [lab.compensator_arm(tolerant=tolerant)]
        if qubits == 1
        else lab.twenty_nine_settings(tolerant=tolerant)
    )
    rho = (1 - white) * random_state(rng, 2**qubits, 1 if pure else None)
    rho += white * np.eye(len(rho)) / len(rho)
    true = [tilted(rng, lab.as_built(rng, arm)) for arm in stated]
    data = lab.measure(
        rng, stated, rho, FLUX, true=true, background=BACKGROUND, heralding=0.2,
        experiment="self-consistent",
    )  # fmt: skip
    result = estimate(data, target=rho, detector_model=detector_model)
    truth = state_metrics(rho, data.dims, result.target)
    truth = {name: truth[name] for name in ("fidelity", "purity")}
    return result, truth, errors(result.rho, result.rho_std, rho)


def process(rng, prepared, dephasing, tolerant, is_perfect=False):
    gate = kraus_operators(f"random:{rng.integers(2**31)}")
    kraus = gate @ kraus_operators(f"dephasing:{dephasing}")
    stated = lab.process_arms(prepared, tolerant=tolerant)
    true = stated if is_perfect else [lab.as_built(rng, arm) for arm in stated]
    data = lab.measure(
        rng, stated, lab.through(kraus, PAIR), FLUX, true=true,
        background=BACKGROUND, experiment="process", prepared=prepared,
    )  # fmt: skip
    result = estimate(data, target=gate)
    found = (result.matrices[name] for name in ("pauli_transfer", "pauli_transfer_std"))
    truth = {"process_fidelity": fidelity(choi_state(kraus), choi_state(gate))}
    return result, truth, errors(*found, pauli_transfer(2 * choi_state(kraus)))


def detector(rng, tolerant):
    stated = [lab.preparation("HVDARL", tolerant), lab.plate_arm("A", "H" * 6)]
    true = [lab.as_built(rng, stated[0]), tilted(rng, lab.plate_arm("A", "H" * 6, leak=0.01))]
    data = lab.measure(
        rng, stated, 2 * PAIR, FLUX, true=true, background=BACKGROUND, heralding=0.2,
        experiment="detector", prepared=True,
    )  # fmt: skip
    result, clicks = estimate(data), 0.2 * true[1].effects(6)[0]
    truth = {"povm_fidelity_0": povm_fidelity(clicks, data.effects[1][0])[0], "efficiency_0": 0.198}
    return (
        result,
        truth,
        errors(result.matrices["povm"][:2], result.matrices["povm_std"][:2], clicks),
    )


def photon_number(rng):
    efficiency = rng.uniform(0.4, 0.6)
    data = lab.probed(rng, np.arange(0.4, 11, 0.01) ** 2, efficiency=efficiency)
    result = estimate(data, max_photons=169)
    povm = lab.multiplexed_povm(170, efficiency=efficiency)
    truth = {"dark_click_probability": 0.0, "one_photon_click_probability": efficiency}
    return result, truth, errors(result.matrices["povm"], result.matrices["povm_std"], povm)


def photon_number_widths(results, deviation):
    povm, std = (np.array([r.matrices[name] for r in results]) for name in ("povm", "povm_std"))
    changing = (povm > 0.05) & (povm < 0.95)
    error = deviation * std[std > 1e-12]
    return (
        f"Photon number: the median sd is {np.median(std):.4f} over all entries, "
        f"{np.median(std[:, :, 1:3].max(axis=(1, 2))):.3f} at most for one or two photons, and "
        f"{np.median(std[changing]):.2f} for entries from 0.05 to 0.95. The largest error is "
        f"{error.max():.3f}."
    )


CASES = {
    "one qubit, pure, exact apparatus": (
        100,
        partial(self_consistent, qubits=1, pure=True, tolerant=False),
    ),
    "one qubit, pure": (100, partial(self_consistent, qubits=1, pure=True, tolerant=True)),
    "one qubit, 0.4 % mixed": (
        100,
        partial(self_consistent, qubits=1, pure=True, tolerant=True, white=0.004),
    ),
    "one qubit, mixed": (100, partial(self_consistent, qubits=1, pure=False, tolerant=True)),
    "one qubit, mixed, heralded": (
        100,
        partial(self_consistent, qubits=1, pure=False, tolerant=True, detector_model="heralded"),
    ),
    "two qubits, pure": (40, partial(self_consistent, qubits=2, pure=True, tolerant=True)),
    "two qubits, 0.4 % mixed": (
        40,
        partial(self_consistent, qubits=2, pure=True, tolerant=True, white=0.004),
    ),
    "two qubits, mixed": (40, partial(self_consistent, qubits=2, pure=False, tolerant=True)),
    "process, unitary, exact apparatus": (
        100,
        partial(process, prepared=True, dephasing=0, tolerant=False),
    ),
    "process, unitary": (100, partial(process, prepared=True, dephasing=0, tolerant=True)),
    "process, nearly unitary": (
        200,
        partial(process, prepared=True, dephasing=0.004, tolerant=True),
    ),
    "process, nearly unitary, perfect plates": (
        200,
        partial(process, prepared=True, dephasing=0.004, tolerant=True, is_perfect=True),
    ),
    "process, dephasing, on a pair": (
        100,
        partial(process, prepared=False, dephasing=0.3, tolerant=True),
    ),
    "detector, polarization": (100, partial(detector, tolerant=True)),
    "detector, photon number": (20, photon_number),
}

if __name__ == "__main__":
    print(
        "| Case | Trials | Each metric in its 95 % interval | Matrix entries within 1 and 2 sd "
        "| Misfit warnings | CPU seconds a fit |\n|---|---|---|---|---|---|"
    )
    for case, (trials, trial) in CASES.items():
        if not case.startswith(" ".join(sys.argv[1:])):
            continue
        rng, start = np.random.default_rng(0), time.process_time()
        results, truths, deviations = zip(*(trial(rng) for _ in range(trials)), strict=True)
        seconds = (time.process_time() - start) / trials
        held = [
            [holds(result.metrics[name], value) for name, value in truth.items()]
            for result, truth in zip(results, truths, strict=True)
        ]
        deviation = np.concatenate(deviations)
        print(
            f"| {case} | {trials} | {', '.join(f'{share:.1%}' for share in np.mean(held, axis=0))} "
            f"| {np.mean(deviation < 1):.0%}, {np.mean(deviation < 2):.0%} "
            f"| {sum(failed(result.fit) for result in results)} | {seconds:.1f} |",
            flush=True,
        )
        if trial is photon_number:
            print(f"\n{photon_number_widths(results, deviation)}")
