"""How often the 95 % intervals of two-qubit tomography hold the truth.

Each trial draws a state, and plate, splitter and detector errors from a bench file's default
tolerances. Even trials count 36 projections with one detector per arm, and odd ones 9 bases with
two detectors per arm and their singles. Each has about 10,000 coincidences per basis.

    python benchmarks/coverage_study.py [--trials 400] [--workers 1] [--journal FILE]

With a journal, a study that was stopped goes on where it left off.
"""

import argparse
import json
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from labtomo.estimators.dispatch import estimate
from labtomo.inference.goodness import failed
from labtomo.inference.metrics import state_metrics
from labtomo.physics.states import density_matrix

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from analysed_optics import bench_data, paired_data
from samples import random_state

METRICS = ("fidelity", "purity", "concurrence")
STATES = {
    "from the prior": lambda rng: random_state(rng, 4),
    "fidelity 0.99": lambda _: (2.96 * density_matrix("phi+") + 0.01 * np.eye(4)) / 3,
    "pure, at random": lambda rng: random_state(rng, 4, rank=1),
}
# Two chains in place of four halve the cost, and sample the same posterior.
ANALYSES = {
    "bayes": {"method": "bayes", "chains": 2},
    "bayes, apparatus ignored": {"method": "bayes", "chains": 2, "apparatus": False},
    "mle": {"method": "mle"},
    "kalman": {"method": "kalman"},
}
#: Each row's states, its analysis, and its fraction of the trials.
ROWS = [
    ("from the prior", "bayes", 1.0),
    *(("from the prior", analysis, 0.25) for analysis in list(ANALYSES)[1:]),
    *(("fidelity 0.99", analysis, 0.25) for analysis in ANALYSES),
    ("pure, at random", "bayes", 0.25),
]


def trial(job: tuple[str, str, int]) -> dict:
    states, analysis, number = job
    rng = np.random.default_rng([list(STATES).index(states), number])
    rho = STATES[states](rng)
    data = paired_data(rng, rho, 250_000) if number % 2 else bench_data(rng, rho, background=2.0)
    result = estimate(data, target="phi+", seed=number, **ANALYSES[analysis])
    truth = state_metrics(rho, data.dims, result.target)
    intervals = {name: result.metrics[name].interval for name in METRICS}
    held = {
        name: low - 1e-12 <= truth[name] <= high + 1e-12 for name, (low, high) in intervals.items()
    }
    return {
        "job": job,
        **{name: bool(holds) for name, holds in held.items()},
        "misfit": failed(result.fit),
        "unconverged": result.details.get("converged") is False,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--trials", type=int, default=400, help="trials of the first row")
    parser.add_argument("--workers", type=int, default=1, help="processes to use")
    parser.add_argument("--journal", type=Path, help="a file that keeps the finished trials")
    options = parser.parse_args()

    rows = [[(s, a, n) for n in range(round(fraction * options.trials))] for s, a, fraction in ROWS]
    done = {}
    if options.journal and options.journal.exists():
        lines = options.journal.read_text(encoding="utf-8").splitlines()
        done = {tuple(record["job"]): record for record in map(json.loads, lines)}
    jobs = [job for row in rows for job in row if job not in done]
    with ProcessPoolExecutor(options.workers) as pool:
        for record in (pool.map if options.workers > 1 else map)(trial, jobs):
            done[record["job"]] = record
            if options.journal:
                with options.journal.open("a", encoding="utf-8") as journal:
                    print(json.dumps(record), file=journal)

    print("| States | Analysis | Trials | Fidelity | Purity | Concurrence | Misfit | Unconverged |")
    print("|---" * 8 + "|")
    for row in filter(None, rows):
        columns = (*METRICS, "misfit", "unconverged")
        fractions = [f"{100 * np.mean([done[job][name] for job in row]):.1f} %" for name in columns]
        print("| " + " | ".join([*row[0][:2], str(len(row)), *fractions]) + " |")


if __name__ == "__main__":
    main()
