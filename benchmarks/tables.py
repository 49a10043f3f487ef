"""How well and how cheaply each simulated table gives back a random pure two-qubit state."""

import tempfile
import time
from pathlib import Path

import numpy as np

import labtomo
from labtomo.mock_hardware import TABLE_NAMES, SimulatedTable

SEEDS = 5
# These give no such state until they have been calibrated or tuned.
TABLES = [name for name in TABLE_NAMES if name not in ("misaligned", "fibre")]


def trace_distance(name, seed, folder):
    ket = np.random.default_rng(seed).normal(size=(4, 2)) @ [1, 1j]
    rho = np.outer(ket, ket.conj()) / np.vdot(ket, ket).real
    with SimulatedTable(name, state=rho, seed=seed) as table:
        result = labtomo.run("two-qubit", table, out=folder, method="mle")
        assert not table.counted_while_moving
    return abs(np.linalg.eigvalsh(result.rho - rho)).sum() / 2


def main():
    print("| Table | Median trace distance | Largest | Median CPU s per run |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        for name in TABLES:
            distances, spent = [], []
            for seed in range(SEEDS):
                start = time.process_time()
                distances.append(trace_distance(name, seed, Path(scratch, f"{name}-{seed}")))
                spent.append(time.process_time() - start)
            print(
                f"| `{name}` | {np.median(distances):.3f} | {max(distances):.3f} "
                f"| {np.median(spent):.1f} |"
            )


if __name__ == "__main__":
    main()
