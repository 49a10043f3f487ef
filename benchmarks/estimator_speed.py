"""Warm CPU time of the state estimators, beside Quantum-Tomography and Qiskit Experiments.

    python benchmarks/estimator_speed.py --peer-python PATH

PATH is the Python of an environment with
`pip install "numpy<2.4" Quantum-Tomography==1.2.0 qiskit-experiments cvxpy`. It runs this same
file, and each side fits the same counts on one thread.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import tracemalloc
from itertools import product
from operator import itemgetter

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import numpy as np

SHOTS, TURNS = 10_000, 4
CASES = [
    ("Two-qubit `mle`", 2, 0.95),
    ("The same, nearly pure", 2, 0.999),
    ("Four-qubit `mle`", 4, 0.95),
]


def fastest(work, repeats):
    """The least CPU time of a call, over batches long enough for the clock, and its result."""
    start, result = time.perf_counter(), work()
    batch, times = max(1, int(0.05 / (time.perf_counter() - start))), []
    for _ in range(repeats):
        start = time.process_time()
        for _ in range(batch):
            work()
        times.append((time.process_time() - start) / batch)
    return min(times), result


def quantum_tomography(counts, resamples=0):
    import QuantumTomography

    qubits = counts.shape[1].bit_length() - 1
    tomography = QuantumTomography.Tomography(qubits)
    tomography.conf["NDetectors"] = 2
    tomography.conf["Efficiency"] = np.ones(2**qubits)
    table = tomography.getTomoInputTemplate(qubits, 2)
    table[:, 2 * qubits + 1 : 2 * qubits + 1 + 2**qubits] = counts

    def fit():
        rho = tomography.StateTomography_Matrix(table.copy())[0]
        if resamples:
            tomography.getProperties(resamples)
        return rho

    return fit


def qiskit(counts):
    from qiskit_experiments.library.tomography import basis, fitters

    qubits = counts.shape[1].bit_length() - 1
    settings = np.array([setting[::-1] for setting in product(range(3), repeat=qubits)])
    table = counts[None], counts.sum(axis=1), settings, np.zeros((len(counts), 0), int)

    def fit():
        raw = fitters.cvxpy_gaussian_lstsq(*table, measurement_basis=basis.PauliMeasurementBasis())
        return fitters.postprocess_fitter(*raw, make_positive=True, trace=1)[0][0].data

    return fit


def serve():
    """The peers' side: one request on each line of input, one answer on each line of output."""
    for line in sys.stdin:
        request = json.loads(line)
        peer = {"qt": quantum_tomography, "qiskit": qiskit}[request["peer"]]
        fit = peer(np.array(request["counts"]), **request["options"])
        seconds, rho = fastest(fit, 1 if request["options"] else 3)
        print(json.dumps([seconds, rho.real.tolist(), rho.imag.tolist()]), flush=True)


def ask(process, peer, counts, **options):
    request = {"peer": peer, "counts": counts.tolist(), "options": options}
    print(json.dumps(request), file=process.stdin, flush=True)
    seconds, real, imaginary = json.loads(process.stdout.readline())
    return seconds, np.array(real) + 1j * np.array(imaginary)


def compare(process):
    from labtomo.data.build import from_labels
    from labtomo.estimators.dispatch import estimate
    from labtomo.estimators.kalman.states import StateFilter
    from labtomo.inference.likelihood import maximum_likelihood

    def sample(qubits, fidelity):
        d, labels = 2**qubits, ["".join(bases) for bases in product("ZXY", repeat=qubits)]
        ghz, noise = np.eye(d)[[0, -1]].sum(axis=0) / 2**0.5, (1 - fidelity) * d / (d - 1)
        rho = (1 - noise) * np.outer(ghz, ghz) + noise * np.eye(d) / d
        probabilities = from_labels(labels, np.ones((len(labels), d))).signal(rho + 0j)
        return labels, np.random.default_rng(0).multinomial(SHOTS, probabilities)

    def row(work, ours, *others):
        print(f"| {work} | {ours * 1e3:.3g} ms | {' | '.join(others)} |", flush=True)

    def ratio(theirs, ours):
        return f"{theirs * 1e3:,.0f} ms, {theirs / ours:.1f} times"

    print("| Work | labtomo | Quantum-Tomography | Qiskit | Log-likelihood above the better peer |")
    print("|---|---|---|---|---|")
    for work, qubits, fidelity in CASES:
        labels, counts = sample(qubits, fidelity)
        # From the bare counts, as for the peers: building the operators is part of the time.
        fit = lambda: maximum_likelihood(from_labels(labels, counts)).rho  # noqa: B023, E731
        fit()
        # The sides take turns, since a shared machine's speed changes within seconds.
        turns = [
            (
                fastest(fit, 5),
                ask(process, "qt", counts) if qubits == 2 else (0.0, None),
                ask(process, "qiskit", counts),
            )
            for _ in range(TURNS)
        ]
        (ours, rho), qt, other = (min(side, key=itemgetter(0)) for side in zip(*turns, strict=True))
        qt = qt if qubits == 2 else None
        probabilities = from_labels(labels, counts).signal(
            np.array([rho, other[1], (qt or other)[1]])
        )
        likelihoods = (counts * np.log(probabilities.clip(1e-300))).sum(axis=(1, 2))
        lead = likelihoods[0] - likelihoods[1:].max()
        row(
            work,
            ours,
            ratio(qt[0], ours) if qt else "not run",
            ratio(other[0], ours),
            f"{lead:+.2g}",
        )

    tracemalloc.start()
    fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()

    labels, counts = sample(2, 0.95)
    bootstrap = lambda: estimate(from_labels(labels, counts), "mle", resamples=100)  # noqa: E731
    bootstrap()
    ours = fastest(bootstrap, 7)[0]
    theirs = ask(process, "qt", counts, resamples=100)[0]
    row("Whole estimate with 100 bootstrap fits", ours, ratio(theirs, ours), "", "")

    data, states = from_labels(labels, counts), StateFilter((2, 2))
    states.update(data)
    update = lambda: (states.update(data.select([4])), states.posterior())  # noqa: E731
    row("Kalman update, with mean and covariance", fastest(update, 7)[0], "", "", "")
    print(f"\nThe four-qubit fit allocates {peak / 1e6:.0f} MB at its peak.")
    if sys.platform == "linux":
        import resource

        whole = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
        print(f"The whole process peaked at {whole:.0f} MB.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    sides = parser.add_mutually_exclusive_group(required=True)
    sides.add_argument("--peer-python", help="the Python that has the peers installed")
    sides.add_argument("--serve", action="store_true", help="be the peers' side")
    arguments = parser.parse_args()
    if arguments.serve:
        serve()
        return
    command = [arguments.peer_python, __file__, "--serve"]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as peers:
        compare(peers)


if __name__ == "__main__":
    main()
