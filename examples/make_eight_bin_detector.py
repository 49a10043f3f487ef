"""Write eight-bin-detector.csv: simulated counts of a time-multiplexed detector.

Each photon is lost, or else lands in one of eight equally likely bins. The outcome is the number
of bins that click. The probes are coherent pulses.
"""

from math import comb
from pathlib import Path

import numpy as np

BINS, EFFICIENCY, DARK_CLICK = 8, 0.48, 1e-4
PULSES = 38_084


def outcome_chances(mean_photons: np.ndarray) -> np.ndarray:
    """Shape (probes, 9). A coherent pulse fills the bins independently, so this is binomial."""
    silent = (1 - DARK_CLICK) * np.exp(-EFFICIENCY * mean_photons[:, None] / BINS)
    clicks = np.arange(BINS + 1)
    ways = np.array([comb(BINS, k) for k in clicks])
    return ways * (1 - silent) ** clicks * silent ** (BINS - clicks)


if __name__ == "__main__":
    means = np.round(np.linspace(0.1, 6, 60) ** 2, 4)
    counts = np.random.default_rng(0).multinomial(PULSES, outcome_chances(means))
    lines = ["mean_photons," + ",".join(f"n{k}" for k in range(BINS + 1))]
    lines += [f"{m:g}," + ",".join(map(str, row)) for m, row in zip(means, counts, strict=True)]
    table = Path(__file__).with_name("eight-bin-detector.csv")
    table.write_text("\n".join(lines) + "\n", encoding="utf-8", newline="\n")
