"""Whether the error bars hold on other groups' measured counts.

    python benchmarks/measured_data.py FOLDER

The folder holds kwiat-examples/bell_psi_data.txt and ecmbi-psi-plus/*.csv. Each count in turn is
left out of the whole analysis, and predicted. Then the fidelities of random pairs of disjoint
halves are compared. Both figures are r.m.s. z-scores, which honest error bars make 1.
"""

import sys
from pathlib import Path

import numpy as np

import labtomo
from labtomo.inference.completeness import completeness

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from left_out import ECMBI_COLUMNS, rms_z_score
from samples import EXAMPLES

SPLITS = 20


def between_halves(data, noise):
    rng, scores = np.random.default_rng(0), []
    while len(scores) < SPLITS:
        chosen = rng.permutation(data.settings) < data.settings // 2
        halves = data.select(chosen), data.select(~chosen)
        if all(completeness(half).complete for half in halves):
            first, second = (
                labtomo.estimate(half, "mle", target="psi+", correct=True, noise=noise).metrics
                for half in halves
            )
            first, second = first["fidelity"], second["fidelity"]
            scores.append((first.value - second.value) / np.hypot(first.std, second.std))
    return np.sqrt(np.mean(np.square(scores)))


def main(folder):
    sets = {
        "Williams": labtomo.load(EXAMPLES / "williams-2017.csv"),
        "bell_psi": labtomo.load(folder / "kwiat-examples" / "bell_psi_data.txt"),
    }
    for path in sorted((folder / "ecmbi-psi-plus").glob("*.csv"), key=lambda p: int(p.stem[:-2])):
        sets[f"ECMBI, {path.stem}"] = labtomo.load(path, columns=ECMBI_COLUMNS)
    print(
        f"| Data | Left out | With counting noise | Halves | With counting noise |\n{'|---' * 5}|"
    )
    for name, data in sets.items():
        row = [f"{rms_z_score(data, with_noise=fitted):.2f}" for fitted in (True, False)]
        # Half of nine bases determine no state.
        if data.settings >= 36:
            row += [f"{between_halves(data, noise):.2f}" for noise in ("fitted", "counting")]
        print(f"| {name} | {' | '.join([*row, '', ''][:4])} |", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
