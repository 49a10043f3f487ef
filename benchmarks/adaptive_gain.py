"""Adaptive runs beside fixed settings, through the runner, on simulated tables.

python benchmarks/adaptive_gain.py [time] [state] [coverage] [--runs N]
"""

import argparse
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np

import labtomo
from labtomo.mock_hardware import SimulatedTable
from labtomo.physics import fidelity
from labtomo.procedures.adaptive_stage import Stage

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
from runs import exactly_known_table, k10cr1_table
from samples import random_state
from sources import BELL, holds, true_metrics, whitened

WAITS = []


def measured(table, calibration=None, **options):
    """The default method's values and error bars, and the time on the table."""
    with table, tempfile.TemporaryDirectory() as scratch:
        how = {"method": "mle", "correct": True, "report": False, "calibration": calibration}
        procedure = "one-qubit" if len(table.truth.state) == 2 else "two-qubit"
        result = labtomo.run(procedure, table, out=Path(scratch, "run"), **how | options)
        return result, table.clock.now()


def timed_choice(stage, choose=Stage.gates):
    began, gates = time.thread_time(), choose(stage)
    WAITS.append(time.thread_time() - began)
    return gates


def spread(values):
    return f"{np.mean(values):.2f} (worst {np.max(values):.2f})"


def time_study(runs):
    two_ports = partial(exactly_known_table, name="kinesis")
    cases = [
        ("`elliptec`", exactly_known_table, 0.97, 10_000, 0.00055, 1),
        ("`elliptec`", exactly_known_table, 0.99, 10_000, 0.0003, 1),
        ("K10CR1, dim", k10cr1_table, 0.98, 1000, 0.00062, 10),
        ("Two detectors an arm", two_ports, 0.98, 10_000, 0.00045, 1),
    ]
    print("| Table | Fidelity | Fixed run (s) | Counting time, adaptive over fixed | Whole time |")
    print("|---|---|---|---|---|")
    for name, make, truth, rate, goal, dwell in cases:
        times = np.zeros((runs, 2, 2))
        for seed, adaptive in np.ndindex(runs, 2):
            table = make(seed, state=whitened(BELL, truth), pair_rate_hz=rate)
            options = {"precision": goal, "dwell": dwell, "time_limit": 20_000}
            result, whole = measured(table, target="phi+", adaptive=bool(adaptive), **options)
            assert result.metrics["fidelity"].std <= goal, result.warnings
            times[seed, adaptive] = result.data.live_time_s.sum(), whole
        counting, whole = (times[:, 1] / times[:, 0]).T
        fixed = times[:, 0, 1].mean()
        print(
            f"| {name} | {truth} | {fixed:.0f} | {spread(counting)} | {spread(whole)} |", flush=True
        )


def with_default_tolerances(seed, **options):
    """Errors of 0.5 degrees in each zero and 2 in each retardance, as a bench file assumes."""
    table, rng = exactly_known_table(seed, **options), np.random.default_rng([seed, 3])
    for element in (element for arm in table.bench["arms"] for element in arm["elements"]):
        del element["zero_tolerance_deg"], element["retardance_tolerance_deg"]
        element["zero_deg"] += rng.normal(0, 0.5)
        element["retardance_deg"] += rng.normal(0, 2)
    return table


def without_leaks(seed, **options):
    """The table's splitters otherwise pass 0.1 % of V, which is a floor under every dark count."""
    perfect = {"_LEAKAGE_V": 0.0, "_LEAKAGE_H": 0.0, "_SPLITTER_TOLERANCE": 0.0}
    with patch.multiple("labtomo.mock_hardware.assembly", **perfect):
        return exactly_known_table(seed, **options)


def miscalibrated(seed, **options):
    return SimulatedTable(seed=seed, miscalibrated=True, **options)


def calibration_of(seed, folder):
    with miscalibrated(seed) as table, labtomo.Bench(table) as bench:
        return labtomo.calibrate("all", bench, out=folder, report=False).folder


def state_study(runs):
    # At this rate a fixed run with gates of 1 s gives about 100,000 coincidences.
    rate = 26_000
    cases = [
        ("Known exactly", exactly_known_table, 4, 0.01, 1),
        ("Known exactly", exactly_known_table, 4, 0.0, 10),
        ("The same, splitters without leaks", without_leaks, 4, 0.0, 10),
        ("Known exactly", exactly_known_table, 4, 0.8, 1),
        ("Known exactly", exactly_known_table, 2, 0.0, 1),
        ("After `calibrate all`", miscalibrated, 4, 0.01, 1),
        ("After `calibrate all`", miscalibrated, 4, 0.0, 10),
        ("Default tolerances", with_default_tolerances, 4, 0.01, 1),
        ("Default tolerances", with_default_tolerances, 4, 0.0, 10),
    ]
    print("| Optics | Qubits | White noise | Counts | Fixed, mean | Gain | Worst of each |")
    print("|---|---|---|---|---|---|---|")
    for optics, make, size, mixed, dwell in cases:
        # Calibrating is slow, and the last cases are only for orientation.
        losses, counts = (
            np.zeros((runs if make in (exactly_known_table, without_leaks) else runs // 3, 2)),
            [],
        )
        for seed in range(len(losses)):
            pure = random_state(np.random.default_rng([seed, 4]), size, rank=1)
            state = (1 - mixed) * pure + mixed * np.eye(size) / size
            with tempfile.TemporaryDirectory() as scratch:
                folder = calibration_of(seed, Path(scratch, "c")) if make is miscalibrated else None
                for adaptive in (False, True):
                    table = make(seed, state=state, pair_rate_hz=rate)
                    result, _ = measured(
                        table, folder, dwell=dwell, adaptive=adaptive, resamples=20
                    )
                    losses[seed, int(adaptive)] = 1 - fidelity(result.rho, state)
                    counts += [] if adaptive else [result.data.counts.sum()]
        fixed, adapted = losses.mean(axis=0)
        print(
            f"| {optics} | {size // 2} | {mixed:.0%} | {np.mean(counts):,.0f} | {fixed:.1e} "
            f"| {fixed / adapted:.2f} | {losses[:, 0].max():.1e}, {losses[:, 1].max():.1e} |",
            flush=True,
        )


def coverage_study(runs):
    """The tables have errors within their tolerances. Every run ends by its own stopping rule."""
    print("| Run | Runs | Goal met | Fidelity, purity, concurrence held (%) |\n|---|---|---|---|")
    for aim in ("fidelity", "state"):
        held, met = [], 0
        for seed in range(runs):
            rng = np.random.default_rng([seed, 5])
            ket = rng.normal(size=(4, 2)) @ [1, 1j] if seed % 2 else BELL
            ket = ket / np.linalg.norm(ket)
            state = whitened(ket, rng.choice([0.9, 0.97, 0.99, 0.999]))
            table = SimulatedTable(seed=seed, state=state, pair_rate_hz=5000)
            goal = (
                {"target": ket, "precision": 0.002} if aim == "fidelity" else {"precision": 0.003}
            )
            result, _ = measured(table, adaptive=True, seed=seed, **goal)
            met += any("meets the goal" in text for text in result.data.origin.record["events"])
            if aim == "state":
                result = labtomo.estimate(result.data, target=ket)
            held.append([holds(result.metrics[n], v) for n, v in true_metrics(state, ket).items()])
        shares = ", ".join(f"{share:.1f}" for share in 100 * np.mean(held, axis=0))
        print(f"| For the {aim} | {runs} | {met} | {shares} |", flush=True)


STUDIES = {"time": (time_study, 6), "state": (state_study, 30), "coverage": (coverage_study, 200)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", default=STUDIES, help=", ".join(STUDIES))
    parser.add_argument("--runs", type=int, help="runs of each case")
    options = parser.parse_args()
    Stage.gates = timed_choice
    for study, runs in (STUDIES[name] for name in options.studies):
        study(options.runs or runs)
        print()
    print(f"A choice took {np.median(WAITS):.2f} s of CPU in the median, {max(WAITS):.2f} at most.")


if __name__ == "__main__":
    main()
