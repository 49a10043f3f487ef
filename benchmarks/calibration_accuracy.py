"""How close `calibrate all` comes to a simulated table's hidden truth, and whether it knows it.

python benchmarks/calibration_accuracy.py [--seeds 50] [--other-seeds 10]
"""

import argparse
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np
from scipy.interpolate import PchipInterpolator

import labtomo
from labtomo.mock_hardware import SimulatedTable


def truths(truth):
    """The hidden figures, by the part and the name that a calibration gives them."""
    by_name = {
        "zero": truth.zeros_deg,
        "fast axis": truth.angles_deg,
        "retardance": truth.retardances_deg,
        "wedge zero": truth.zeros_mm,
        "travel per wave": truth.mm_per_wave,
        "dark rate": {f"channel {c}": rate for c, rate in truth.dark_rates_hz.items()},
        "delay": {f"channel {c}": delay for c, delay in truth.delays_ps.items()},
    }
    for name, key in (("V transmitted", "transmitted_v"), ("H reflected", "reflected_h")):
        by_name[name] = {f"{arm}.splitter": 100 * s[key] for arm, s in truth.splitters.items()}
    return {(part, name): v for name, parts in by_name.items() for part, v in parts.items()}


def errors(result, truth):
    """The name, unit, error and stated deviation of each figure; for a curve, at 30 voltages."""
    known = truths(truth)
    for finding in result.findings.values():
        for q in finding.quantities:
            if q.std and (q.part, q.name) in known:
                yield q.name, q.unit, q.value - known[q.part, q.name], q.std
    for part, true_curve in truth.curves.items():
        values = result.calibration.values[part]
        curve = PchipInterpolator(*values["curve"].values())
        for volts in np.geomspace(1.5, 20, 30):
            yield (
                "curve",
                "deg",
                curve(volts) - true_curve(volts),
                values["retardance_tolerance_deg"],
            )


def study(name, seeds):
    """Each figure's errors and deviations; each seed's trace distances and minutes at the table."""
    figures, outcomes = defaultdict(list), []
    for seed in range(seeds):
        with (
            tempfile.TemporaryDirectory() as scratch,
            SimulatedTable(name, seed=seed, miscalibrated=True) as table,
            labtomo.Bench(table) as bench,
        ):
            result = labtomo.calibrate("all", bench, out=Path(scratch, "c"), report=False)
            minutes = table.clock.now() / 60
            for figure, unit, error, std in errors(result, table.truth):
                figures[figure, unit].append((error, std))
            distances = [
                labtomo.run(
                    "one-qubit" if name == "compensator" else "two-qubit",
                    mock=name,
                    miscalibrated=True,
                    seed=seed,
                    calibration=calibration,
                    out=Path(scratch, label),
                    method="mle",
                    resamples=20,
                    report=False,
                )
                .metrics["trace_distance"]
                .value
                for label, calibration in (("before", None), ("after", result.folder))
            ]
            outcomes.append((*distances, minutes))
    return figures, np.array(outcomes)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=50)
    parser.add_argument("--other-seeds", type=int, default=10)
    options = parser.parse_args()
    tables = {
        "misaligned": options.seeds,
        "compensator": options.other_seeds,
        "liquid-crystal": options.other_seeds,
    }
    studies = {name: study(name, seeds) for name, seeds in tables.items() if seeds}
    print("| Table | Figure | Error, rms | Stated, rms | Error over stated, rms |")
    print("|---|---|---|---|---|")
    for name, (figures, _) in studies.items():
        for (figure, unit), pairs in figures.items():
            error, std = np.array(pairs).T
            rms = np.sqrt(np.mean(np.square([error, std, error / std]), axis=1))
            print(f"| {name} | {figure} | {rms[0]:.2g} {unit} | {rms[1]:.2g} | {rms[2]:.2f} |")
    print("\n| Table | Seeds | Trace distance before, least | After, median | Worst | Minutes |")
    print("|---|---|---|---|---|---|")
    for name, (_, outcomes) in studies.items():
        before, after, minutes = outcomes.T
        print(
            f"| {name} | {len(after)} | {before.min():.3f} | {np.median(after):.4f} "
            f"| {after.max():.4f} | {minutes.mean():.0f} |"
        )


if __name__ == "__main__":
    main()
