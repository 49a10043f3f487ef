"""How close `calibrate all` comes to a simulated table's hidden truth, and whether it knows it.

python benchmarks/calibration_accuracy.py [TABLE] [--seeds 50]
"""

import argparse
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np
from scipy.interpolate import PchipInterpolator

import labtomo
from labtomo.mock_hardware import TABLE_NAMES, SimulatedTable

SWEPT_SEEDS = 10


def truths(truth):
    """The hidden parameters, by the part and the name that a calibration gives them."""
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
    """The name, unit, error and stated deviation of each parameter; for a curve, at 30 voltages."""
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


def sweep_distance(name, seed, calibration, out):
    """The trace distance of a sweep from the truth, or 1 if its counts are refused as noise."""
    procedure = "one-qubit" if name == "compensator" else "two-qubit"
    table = {"mock": name, "miscalibrated": True, "seed": seed, "calibration": calibration}
    try:
        result = labtomo.run(procedure, out=out, method="mle", resamples=20, report=False, **table)
    except labtomo.InputError:
        return 1.0
    return result.metrics["trace_distance"].value


def study(name, seeds):
    """Each parameter's errors and deviations; the sweeps' trace distances; minutes at the table."""
    parameters, distances = defaultdict(list), []
    for seed in range(seeds):
        with (
            tempfile.TemporaryDirectory() as scratch,
            SimulatedTable(name, seed=seed, miscalibrated=True) as table,
            labtomo.Bench(table) as bench,
        ):
            result = labtomo.calibrate("all", bench, out=Path(scratch, "c"), report=False)
            for parameter, unit, error, std in errors(result, table.truth):
                parameters[parameter, unit].append((error, std))
            if seed < SWEPT_SEEDS:
                before = sweep_distance(name, seed, None, Path(scratch, "before"))
                after = sweep_distance(name, seed, result.folder, Path(scratch, "after"))
                distances.append((before, after))
    return parameters, np.array(distances), table.clock.now() / 60


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=TABLE_NAMES, nargs="?", default="misaligned")
    parser.add_argument("--seeds", type=int, default=50)
    options = parser.parse_args()
    parameters, distances, minutes = study(options.table, options.seeds)
    print("| Figure | Error, rms | Stated, rms | Error over stated, rms |\n|---|---|---|---|")
    for (parameter, unit), pairs in parameters.items():
        error, std = np.array(pairs).T
        rms = np.sqrt(np.mean(np.square([error, std, error / std]), axis=1))
        print(f"| {parameter} | {rms[0]:.2g} {unit} | {rms[1]:.2g} | {rms[2]:.2f} |")
    before, after = distances.T
    print("\n| Sweeps | Trace distance before, least | After, median | After, worst | Minutes |")
    print("|---|---|---|---|---|")
    print(
        f"| {len(after)} | {before.min():.3f} | {np.median(after):.4f} | {after.max():.4f} "
        f"| {minutes:.0f} |"
    )


if __name__ == "__main__":
    main()
