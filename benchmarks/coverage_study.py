"""How often the default 95 % intervals of states hold the truth, and how wide they are.

    python benchmarks/coverage_study.py [STUDY ...] [--trials 200] [--workers 1] [--journal FILE]

The default method's values and intervals are those of `mle --correct`, as a test holds, so the
study spares itself the posterior. With a journal, a study that was stopped goes on where it was.
"""

import argparse
import json
import sys
import zlib
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from labtomo.estimators.dispatch import estimate
from labtomo.inference.likelihood import maximum_likelihood

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from sources import BELL, STATES, ghz, holds, nearly_pure, swept, true_metrics, two_qudits, whitened

METRICS = ("fidelity", "purity", "concurrence")
LAYOUTS = {
    "36 projections": {},
    "36 with singles": {"singles": True},
    "9 bases": {"ports": 2},
    "9 bases with singles": {"singles": True, "ports": 2},
}
NOISES = {
    "none": {},
    "flicker 1 %": {"flicker": 0.01},
    "flicker 3 %": {"flicker": 0.03},
    "jitter 0.2 degrees": {"jitter_deg": 0.2},
    "collection 5 %": {"collection": 0.05},
}


def two_qubits(rng, state, **table):
    rho = STATES[state](rng)
    return swept(rng, rho, **table), rho, BELL


def many_qubits(rng, qubits, fidelity, **table):
    rho = whitened(ghz(qubits), fidelity)
    return swept(rng, rho, **table), rho, ghz(qubits)


def near_boundary(rng, qubits, fidelity, **table):
    rho, ket = nearly_pure(rng, qubits, fidelity)
    return swept(rng, rho, **table), rho, ket


def behind_leaks(rng, fidelity, counts):
    rho = whitened(BELL, fidelity)
    return swept(rng, rho, counts, leak=0.01), rho, BELL


#: Each study's cells, with the function that makes a trial, and the fraction of the trials.
STUDIES = {
    "states": {
        f"{state}; {plates} plates; {counts}": (
            partial(two_qubits, state=state, counts=counts, plates=plates),
            1.0,
        )
        for counts, plates, state in product(
            (20, 300, 10_000, 1_000_000), ("default", "perfect"), STATES
        )
    },
    # Plates that are known leave the noise nothing to hide behind.
    "noise": {
        f"{noise}; {layout}; {state}; {plates} plates; {counts}": (
            partial(
                two_qubits, state=state, counts=counts, plates=plates, **LAYOUTS[layout], **options
            ),
            1.0 if plates == "default" else 0.5,
        )
        for (noise, options), layout, state, (plates, counts) in product(
            NOISES.items(),
            LAYOUTS,
            ("Bell, 0.99", "Random, mixed"),
            [("default", 10_000), ("known", 1_000_000)],
        )
        # A basis with all its ports has a flux of its own, so flicker does it no harm.
        if not ("flicker" in options and "ports" in LAYOUTS[layout])
    },
    # Here the apparatus may make the state look purer than it is.
    "nearly-pure": {
        f"{name}; {fidelity}; {counts}": (partial(make, fidelity=fidelity, counts=counts), 0.5)
        for name, make in {
            "One qubit": partial(near_boundary, qubits=1),
            "One qubit, two ports": partial(near_boundary, qubits=1, ports=2),
            "One qubit, jitter": partial(near_boundary, qubits=1, plates="known", jitter_deg=0.2),
            "Two qubits": partial(near_boundary, qubits=2),
            "Bell, stated leak": behind_leaks,
        }.items()
        for fidelity, counts in product((0.998, 0.98), (10_000, 1_000_000))
    },
    "larger": {
        **{
            f"GHZ of {qubits} qubits, {fidelity}; {plates} plates": (
                partial(many_qubits, qubits=qubits, fidelity=fidelity, plates=plates),
                1.0 if qubits == 3 else 0.5,
            )
            for qubits, fidelity, plates in product((3, 4), (0.98, 0.998), ("default", "perfect"))
        },
        "Two qutrits": (partial(two_qudits, d=3), 1.0),
        "Two ququints": (partial(two_qudits, d=5), 0.5),
    },
}


def trial(job: tuple[str, str, int, int]) -> dict:
    study, cell, number, seed = job
    rng = np.random.default_rng([zlib.crc32(cell.encode()), number, seed])
    data, rho, ket = STUDIES[study][cell][0](rng)
    result = estimate(data, "mle", target=ket, seed=number, correct=True)
    truth, fidelity = true_metrics(rho, ket), result.metrics["fidelity"]
    plain = true_metrics(maximum_likelihood(data).rho, ket)["fidelity"]
    causes = result.details.get("diagnosis", {}).get("causes", ())
    record = {
        "job": job,
        **{name: holds(result.metrics[name], value) for name, value in truth.items()},
        "width": np.ptp(fidelity.interval),
        "error": fidelity.value - truth["fidelity"],
        "plain error": plain - truth["fidelity"],
        "cause": any(cause["claimed"] for cause in causes)
        or any("looks like" in warning for warning in result.warnings),
    }
    if cell.startswith("none"):
        counting = estimate(data, "mle", target=ket, seed=number, noise="counting")
        record["widening"] = fidelity.std / counting.metrics["fidelity"].std
    return record


def print_study(cells: dict[str, list[dict]]) -> None:
    print(
        "\n| Cell | Trials | Fidelity, purity, concurrence (%) | Width | Error over mle's "
        f"| Cause named (%) | Widening, median and 95 % |\n{'|---' * 7}|"
    )
    coverages = {}
    for cell, records in cells.items():
        columns = {name: np.array([record[name] for record in records]) for name in records[0]}
        held = {(cell, m): 100 * columns[m].mean() for m in METRICS if m in columns}
        coverages |= held
        error, plain = (np.linalg.norm(columns[name]) for name in ("error", "plain error"))
        widening = np.quantile(columns["widening"], [0.5, 0.95]) if "widening" in columns else ()
        print(
            f"| {cell} | {len(records)} | {', '.join(f'{value:.1f}' for value in held.values())} "
            f"| {columns['width'].mean():.4f} | {error / plain:.2f} "
            f"| {100 * columns['cause'].mean():.1f} | {', '.join(f'{w:.2f}' for w in widening)} |"
        )
    worst = min(coverages, key=coverages.get)
    print(f"\nMean {np.mean(list(coverages.values())):.1f} %. Worst {coverages[worst]} %: {worst}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", default=STUDIES, help=", ".join(STUDIES))
    parser.add_argument("--only", default="", help="text that a cell's name must hold")
    parser.add_argument("--trials", type=int, default=200, help="trials of a cell")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=1, help="processes to use")
    parser.add_argument("--journal", type=Path, help="a file that keeps the finished trials")
    options = parser.parse_args()

    done = {}
    if options.journal and options.journal.exists():
        lines = options.journal.read_text(encoding="utf-8").splitlines()
        done = {tuple(record["job"]): record for record in map(json.loads, lines)}
    for study in options.studies:
        cells = {
            cell: [(study, cell, n, options.seed) for n in range(round(share * options.trials))]
            for cell, (_, share) in STUDIES[study].items()
            if options.only in cell
        }
        jobs = [job for cell in cells.values() for job in cell if job not in done]
        with ProcessPoolExecutor(options.workers) as pool:
            for record in (pool.map if options.workers > 1 else map)(trial, jobs):
                done[record["job"]] = record
                if options.journal:
                    with options.journal.open("a", encoding="utf-8") as journal:
                        print(json.dumps(record), file=journal)
        print_study({cell: [done[job] for job in jobs] for cell, jobs in cells.items()})


if __name__ == "__main__":
    main()
