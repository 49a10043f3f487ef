"""How often the intervals from analogue readings hold the truth.

Every trial draws a new state and new samples, with the noise of `tests/support/readings.py`. The
estimate and its error bars are those of the default method. Give a number of trials to change it.
"""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

from readings import LAYOUTS, metered
from samples import random_state

from labtomo.estimators.dispatch import estimate
from labtomo.inference.goodness import failed
from labtomo.physics.metrics import fidelity, purity

NOISES = {
    "scatter of 30 samples": {},
    "scatter of 5 samples": {"samples": 5},
    "scatter, and 1 % flicker": {"flicker": 0.01},
    "no scatter": {"with_scatter": False},
    "no scatter, 1 % flicker": {"with_scatter": False, "flicker": 0.01},
}


def trial(rng, layout, noise, is_pure):
    dimension = 2 ** len(LAYOUTS[layout][0])
    rho = random_state(rng, dimension, 1 if is_pure else None)
    target = rho if is_pure else random_state(rng, dimension, 1)
    data = metered(rng, layout, rho, **noise)
    result = estimate(data, "mle", target=target, correct=True, resamples=200)
    truths = {"fidelity": fidelity(rho, target), "purity": purity(rho)}
    held = [
        result.metrics[name].interval[0] - 1e-7 <= truth <= result.metrics[name].interval[1] + 1e-7
        for name, truth in truths.items()
    ]
    return *held, failed(result.fit), result.fidelity - truths["fidelity"], result.fidelity.std


def main(trials=100):
    print("| Settings | Noise | Pure: fidelity, purity | Mixed: fidelity, purity ", end="")
    print("| Mixed: error bar over error | Fits failed |\n|---|---|---|---|---|---|")
    for row, layout in enumerate(LAYOUTS):
        for column, (name, noise) in enumerate(NOISES.items()):
            if "flicker" in noise and "bases" in layout:  # Both ports flicker together.
                continue
            rng = np.random.default_rng([row, column])
            pure, mixed = (
                np.array([trial(rng, layout, noise, is_pure) for _ in range(trials)])
                for is_pure in (True, False)
            )
            held = [
                f"{100 * own[:, 0].mean():.0f}, {100 * own[:, 1].mean():.0f}"
                for own in (pure, mixed)
            ]
            width = np.median(mixed[:, 4]) / np.sqrt(np.mean(mixed[:, 3] ** 2))
            misfits = 50 * (pure[:, 2].mean() + mixed[:, 2].mean())
            print(
                f"| {layout} | {name} | {held[0]} | {held[1]} | {width:.1f} | {misfits:.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
