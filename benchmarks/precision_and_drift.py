"""Whether `--precision` meets its goal with honest intervals, and what passes do for drift."""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

import labtomo
from labtomo.mock_hardware import SimulatedTable
from labtomo.physics import concurrence, fidelity, purity

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
from runs import bright_bell_table, distance
from samples import random_state

GOAL = 0.004


def precise_run(seed, folder):
    """A state from the default prior; the table draws its hidden errors from its tolerances."""
    rng = np.random.default_rng(seed)
    state = random_state(rng, 4)
    target = np.linalg.eigh(state)[1][:, -1]
    with SimulatedTable(state=state, seed=seed) as table:
        options = {"dwell": 0.1, "precision": GOAL, "target": target, "seed": seed}
        result = labtomo.run("two-qubit", table, out=folder, report=False, **options)
    truth = {
        "fidelity": fidelity(state, result.target.matrix),
        "purity": purity(state),
        "concurrence": concurrence(state),
    }
    intervals = {name: result.metrics[name].interval for name in truth}
    held = [low <= truth[name] <= high for name, (low, high) in intervals.items()]
    return result.metrics["fidelity"].std, result.data.settings // 36, *held


def faded_run(seed, passes, order, folder):
    """The source loses a fifth of its light from the first count to the last."""
    options = {"passes": passes, "dwell": 6 / passes, "order": order, "report": False}
    with bright_bell_table(seed) as steady:
        labtomo.run("two-qubit", steady, out=folder / "steady", method="linear", **options)
    with bright_bell_table(seed) as table:
        table.inject("fade", at_s=0, depth=0.2, duration_s=steady.clock.now(), lasting=True)
        result = labtomo.run("two-qubit", table, out=folder / "fading", method="mle", **options)
    return distance(result, "phi+"), any("drift" in text.lower() for text in result.warnings)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    runs = parser.parse_args().runs
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        print("| Order | Error, 1 pass | Error, 6 passes | Ratio | Drift reported |")
        print("|---|---|---|---|---|")
        for order in ("fastest", "textbook"):
            one, six = (
                np.mean([faded_run(s, n, order, scratch / f"{order}{n}-{s}") for s in range(5)], 0)
                for n in (1, 6)
            )
            ratio = one[0] / six[0]
            print(
                f"| {order} | {one[0]:.4f} | {six[0]:.4f} | {ratio:.1f} | {six[1]:.0%} |",
                flush=True,
            )
        if not runs:
            return
        jobs = (delayed(precise_run)(seed, scratch / str(seed)) for seed in range(runs))
        std, passes, *held = np.array(Parallel(n_jobs=-1)(jobs)).T
    print(
        f"\n{(std <= GOAL).sum()} of {runs} runs met {GOAL}, "
        f"in {passes.min():.0f} to {passes.max():.0f} passes;"
    )
    print(f"the median standard deviation was {np.median(std):.4f}.")
    for metric, hits in zip(("fidelity", "purity", "concurrence"), held, strict=True):
        print(f"The 95 % interval of the {metric} held the truth in {hits.mean():.1%} of them.")


if __name__ == "__main__":
    main()
