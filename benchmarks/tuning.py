"""How near `tune` comes to the best that the source of the table `fibre` allows, and how fast.

python benchmarks/tuning.py [--seeds 100] [--search]
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

import labtomo
from labtomo.mock_hardware import SimulatedTable

BELL = np.array([1, 0, 0, 1]) / np.sqrt(2)
# The source has 2 % of white noise.
BEST = 0.985
TOMOGRAM_S = 36


def tuned(seed, **options):
    with SimulatedTable("fibre", seed=seed) as table, tempfile.TemporaryDirectory() as scratch:
        # These are the default method's values and error bars.
        how = {"method": "mle", "correct": True, "report": False, "seed": seed} | options
        tuning = labtomo.tune(table, target="phi+", out=Path(scratch, "tuning"), **how)
        truth, found = (BELL @ table.arriving_state() @ BELL).real, tuning.after.metrics["fidelity"]
        runs = (labtomo.load(tuning.folder / name) for name in ("before", "steps", "after"))
        counted = sum(run.live_time_s.sum() for run in runs) / TOMOGRAM_S
        held = found.interval[0] <= truth <= found.interval[1]
        return BEST - truth, found.value - truth, held, counted, table.clock.now()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--search", action="store_true", help="treat the plates as unknown")
    options = parser.parse_args()
    results = [tuned(seed, search=options.search) for seed in range(options.seeds)]
    short, error, held, counted, whole = np.transpose(results)
    print(f"Within 0.005 of the best: {(short <= 0.005).sum()} of {len(short)}.")
    print(f"Short of it by {np.median(short):.5f} in the median, and {short.max():.5f} at worst.")
    print(f"Reported less true: {error.mean():.5f} +/- {error.std() / len(error) ** 0.5:.5f}.")
    print(f"The interval held the truth in {held.mean():.0%} of the tunings.")
    print(f"Counting, in tomograms: {counted.mean():.2f} on average, {counted.max():.2f} at most.")
    print(f"On the table: {whole.mean():.0f} s on average, {whole.max():.0f} s at most.")


if __name__ == "__main__":
    main()
