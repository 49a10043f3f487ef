"""How often a Bell test claims a violation, and how often intervals of S and of curves hold.

    python benchmarks/bell_and_curves.py werner-one-faults dip --runs 400

Each run has a simulated table of its own, with hidden errors drawn anew, and goes through the
runner. The truth is worked out here, from the table's true optics. Only the study `fringe-0.999`
draws its counts from a formula, because the tables' splitters leak too much for that visibility.
"""

import argparse
import time
from collections import Counter
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import labtomo
import labtomo.procedures
from labtomo.mock_hardware import SimulatedTable
from labtomo.mock_hardware.interference import FILTER_NM, WAVELENGTH_NM
from labtomo.physics import density_matrix

PAIR_RATE_HZ = 60_000
WHITE = np.eye(4) / 4
#: The faults of the tables with one detector in each arm, and of those with two.
FAULTS = {
    "elliptec": {"flicker": 0.03, "steering": 0.05},
    "kinesis": {"flicker": 0.03, "imbalance": 0.25},
}


def measure(procedure, table, **options):
    with TemporaryDirectory() as folder:
        return labtomo.run(procedure, table, out=Path(folder) / "run", report=False, **options)


def true_operators(table, positions):
    """For each arm, the operator of its first detector at each setting, shape (S, 2, 2)."""
    truth, operators = table.truth, []
    for arm in table.bench["arms"]:
        jones = np.eye(2)
        for plate in arm["elements"]:
            name = f"{arm['name']}.{plate['name']}"
            turn = np.radians(
                plate["sense"] * (positions[f"{name}.rotator"] - truth.zeros_deg[name])
            )
            axes = np.moveaxis([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]], -1, 0)
            delay = np.diag([1, np.exp(1j * np.radians(truth.retardances_deg[name]))])
            jones = axes @ delay @ axes.swapaxes(1, 2) @ jones
        ports = [port / port.trace() for port in truth.povms[arm["name"]]]
        operators.append([jones.conj().swapaxes(1, 2) @ port @ jones for port in ports])
    return operators


def chances(rho, first, second):
    return np.einsum("ikjl,sji,slk->s", rho.reshape(2, 2, 2, 2), first, second).real


def true_s(table, rho, positions):
    """The S of endless counts on steady, equal detectors. The settings are in textbook order."""
    correlations = np.zeros((2, 2))
    ports = [list(enumerate(arm)) for arm in true_operators(table, positions)]
    totals = np.zeros((2, 2))
    for (i, first), (j, second) in product(*ports):
        counts = chances(rho, first, second).reshape(2, 2, 2, 2)
        correlations += (-1) ** (i + j) * np.einsum("paqb,p,q->ab", counts, [1, -1], [1, -1])
        totals += counts.sum(axis=(0, 2))
    correlations /= totals
    return np.abs(correlations.sum() - 2 * correlations).max()


def chsh(name, state, faults, seed):
    """`state` is mixed with as much white noise as makes the measured S 2, unless it is phi+."""
    pure = density_matrix({"bell": "phi+", "werner": "phi+", "product": "HD"}.get(state, state))
    options = {"seed": seed, "counter": "tdc1", **(FAULTS[name] if faults else {})}
    with SimulatedTable(name, **options) as table, labtomo.Bench(table) as bench:
        procedure = labtomo.procedures.PROCEDURES["chsh"]
        steps = procedure(bench, analysis={"target": pure}, order="textbook").plan().steps
        positions = {
            axis: np.array([s.positions[axis] for s in steps]) for axis in steps[0].positions
        }
        weight = {"bell": 0.98, "product": 1.0}.get(state) or 2 / true_s(table, pure, positions)
    rho = weight * pure + (1 - weight) * WHITE
    with SimulatedTable(name, state=rho, **options) as table:
        result = measure("chsh", table, target=pure, order="textbook", seed=seed)
        truth = true_s(table, rho, result.data.positions)
    accidental = result.data.background.sum() / result.data.counts.sum()
    held = holds(result, bell_s=truth * (1 - accidental), bell_s_corrected=truth)
    claims = {
        "claimed": result.details["bell"]["violated"],
        "above 2": result.bell_s.interval[0] > 2,
    }
    return held | claims


def sinusoid(angles_deg, rates):
    """The visibility, and the polarizer's angle at the maximum."""
    turn = np.radians(2 * angles_deg)
    mean, z, x = np.linalg.lstsq(np.column_stack([turn**0, np.cos(turn), np.sin(turn)]), rates)[0]
    return np.hypot(z, x) / mean, (np.degrees(np.arctan2(x, z)) / 2 + 22.5) % 180 - 22.5


def fringe(faults, dwell, seed):
    rho = 0.97 * density_matrix("0.72,0.1,-0.05,0.6+0.3j") + 0.03 * WHITE
    with SimulatedTable(state=rho, seed=seed, **(FAULTS["elliptec"] if faults else {})) as table:
        result = measure("fringe", table, dwell=dwell, seed=seed)
        data, efficiency = result.data, np.prod([*table.truth.efficiencies.values()])
        (first,), (second,) = true_operators(table, data.positions)
    rates = PAIR_RATE_HZ * efficiency * chances(rho, first, second)
    truths, angles = {}, np.linspace(0, 180, 25)
    for letter, rows in (("h", slice(0, 25)), ("d", slice(25, 50))):
        raw = rates[rows] + data.background[rows, 0] / data.live_time_s[rows]
        truths[f"visibility_{letter}"], truths[f"phase_{letter}_deg"] = sinusoid(angles, raw)
        truths[f"visibility_{letter}_corrected"] = sinusoid(angles, rates[rows])[0]
    # The fidelity to the nearest maximally entangled state.
    magic = np.array([[1, 0, 0, 1], [1j, 0, 0, -1j], [0, 1j, 1j, 0], [0, 1, -1, 0]]) / 2**0.5
    fidelity = np.linalg.eigvalsh((magic.conj() @ rho @ magic.T).real)[-1]
    return holds(result, **truths) | {"bound below": result.fidelity_bound.interval[0] <= fidelity}


def fringe_by_formula(visibility, peak, flicker, seed):
    rng, angles = np.random.default_rng(seed), np.linspace(0, 180, 25)
    phase = rng.uniform(-4, 4)
    means = [
        peak / 2 * (1 + visibility * np.cos(np.radians(2 * (angles - a - phase)))) for a in (0, 45)
    ]
    counts = rng.poisson(np.ravel(means) * rng.lognormal(0, flicker, 50))
    table = {
        "polarizer_a": np.repeat([0, 45], 25),
        "polarizer_b": np.tile(angles, 2),
        "counts": counts,
    }
    result = labtomo.estimate(table, seed=seed)
    return holds(result, visibility_h=visibility, visibility_d=visibility, phase_h_deg=phase)


def dip(overlap, flicker, dwell, seed):
    with SimulatedTable(motors=["delay"], overlap=overlap, flicker=flicker, seed=seed) as table:
        result = measure("dip", table, dwell=dwell, seed=seed)
        baseline = PAIR_RATE_HZ / 2 * np.prod([*table.truth.efficiencies.values()])
        baseline *= np.prod([arm["transmitted_h"] for arm in table.truth.splitters.values()])
        centre = table.equal_paths_mm
    accidentals = result.data.background[:, 0] / result.data.live_time_s
    deepest = np.abs(result.data.positions["delay.position_mm"] - centre).argmin()
    raw = 1 - (baseline * (1 - overlap) + accidentals[deepest]) / (
        baseline + np.median(accidentals)
    )
    # For Gaussian filters and a narrow pump.
    width_mm = 2 * 2**0.5 * np.log(2) / np.pi * WAVELENGTH_NM**2 / FILTER_NM * 1e-6
    return holds(
        result, visibility=raw, visibility_corrected=overlap, centre_mm=centre, width_mm=width_mm
    )


def holds(result, **truths):
    intervals = {
        name: getattr(result.metrics.get(name), "interval", (np.inf, 0)) for name in truths
    }
    return {name: intervals[name][0] <= truths[name] <= intervals[name][1] for name in truths}


POLARIZED = "0.9,0,0,0.436"
STUDIES = {
    **{
        f"{study}-{word}{ending}": [(chsh, name, state, bool(ending))]
        for ending in ("", "-faults")
        for word, name in (("one", "elliptec"), ("two", "kinesis"))
        for study, state in (
            ("bell", "bell"), ("product", "product"), ("werner", "werner"), ("polarized", POLARIZED)
        )
    },
    "fringe": [(fringe, False, 1.0)],
    "fringe-faults": [(fringe, True, 1.0)],
    "fringe-0.999": [
        (fringe_by_formula, 0.999, peak, flicker)
        for peak, flicker in ((300, 0), (12_000, 0), (12_000, 0.03), (1_000_000, 0))
    ],
    "dip": [(dip, 0.96, 0.0, 1.0), (dip, 0.96, 0.03, 1.0)],
    "dip-0.999": [(dip, 0.999, 0.0, 1.0)],
    "dip-faint": [(dip, 0.5, 0.0, 0.02)],
}  # fmt: skip


def shares(case, seeds):
    """The share of the runs in which each of a case's statements is true."""
    trial, *arguments = case
    tally = Counter()
    for seed in seeds:
        tally.update({name: int(holds) for name, holds in trial(*arguments, seed).items()})
    return {name: count / len(seeds) for name, count in tally.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=STUDIES, nargs="+")
    parser.add_argument("--runs", type=int, default=400)
    parser.add_argument("--first-seed", type=int, default=0)
    given = parser.parse_args()
    for study in given.study:
        for case in STUDIES[study]:
            began = time.process_time()
            found = shares(case, range(given.first_seed, given.first_seed + given.runs))
            listed = ", ".join(f"{name} {100 * share:.1f} %" for name, share in found.items())
            print(f"{study} {case[1:]}: {listed} ({time.process_time() - began:.0f} s)", flush=True)
