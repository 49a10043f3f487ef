"""The samplers against PyMC, plain numpy and each other, in CPU time on one thread.

python benchmarks/sampler_speed.py [nuts] [pcn] [pseudo]

The PyMC model needs the extra `pymc`. Compiling it takes minutes, which are not counted.
"""

import os
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from labtomo.data.build import from_operators
from labtomo.estimators.bayes import mub_operators, pymc_model
from labtomo.estimators.dispatch import estimate
from labtomo.formats.counts import read_counts
from labtomo.inference.posterior.layout import poisson_model
from labtomo.inference.posterior.priors import Prior
from labtomo.inference.posterior.pseudo import build_pseudo
from labtomo.inference.samplers import pcn
from labtomo.inference.samplers.convergence import quiet_import
from labtomo.inference.threads import one_blas_thread
from labtomo.physics.states import density_matrix

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT / "tests" / "support"))
from analysed_optics import bench_data  # noqa: E402


def timed(function):
    """The result and the CPU seconds, with those of the compiler that PyMC starts."""
    start = time.process_time() + sum(os.times()[2:4])
    result = function()
    return result, time.process_time() + sum(os.times()[2:4]) - start


def nuts_rows():
    bell = density_matrix("phi+")
    data = bench_data(np.random.default_rng(0), 0.97 * bell + 0.0075 * np.eye(4), background=2.0)
    estimate(data, "bayes", target="phi+")
    runs = [timed(lambda s=s: estimate(data, "bayes", target="phi+", seed=s)) for s in (1, 2, 3)]
    effective = [r.details["convergence"]["fidelity"]["effective_samples"] for r, _ in runs]
    ours = sum(seconds for _, seconds in runs) * 1000 / sum(effective)

    # PyMC at its best: compiled beforehand with numba, and sampled by nutpie, as labtomo's is.
    nutpie, arviz = quiet_import("nutpie"), quiet_import("arviz")
    compiled, compiling = timed(lambda: nutpie.compile_pymc_model(pymc_model(data)))
    how = {"draws": 500, "tune": 400, "chains": 4, "cores": 1, "progress_bar": False}
    traces = [timed(lambda s=s: nutpie.sample(compiled, seed=s, **how)) for s in (1, 2, 3)]
    drawn = [(t.posterior["rho_real"].values * bell.real).sum(axis=(2, 3)) for t, _ in traces]
    theirs = sum(seconds for _, seconds in traces) * 1000 / sum(map(arviz.ess, drawn))
    mine = (runs[0][0].draws.real * bell.real).sum(axis=(1, 2))
    print(
        f"Posterior fidelity: labtomo {mine.mean():.4f} ± {mine.std():.4f}, PyMC "
        f"{np.mean(drawn):.4f} ± {np.std(drawn):.4f}, which compiled for {compiling:.0f} s",
        file=sys.stderr,
    )
    yield "Two qubits and apparatus, 1,000 effective samples (s)", ours, "PyMC with nutpie", theirs


def step_us(likelihood, rho, steps):
    """The best of five timings of a compiled step, under the prior alpha = 1."""
    rng, size = np.random.default_rng(0), len(rho)
    walker = pcn.start_walker(Prior("alpha"), rho, np.zeros(0), np.zeros((0, 0)), rng)
    walker.sizes[0] = 0.2 / size
    output = np.empty((1, size, size), complex), np.empty((1, 0))
    runs = [timed(lambda: pcn.walk(walker, *likelihood, steps, rng, *output)) for _ in range(5)]
    return min(seconds for _, seconds in runs) / steps * 1e6


def numpy_pcn(data, steps, beta=0.05):
    """Algorithm 1 of Lukens et al., with the probabilities from one matrix product."""
    rng, size = np.random.default_rng(0), data.dimension
    design, counts = data.operators.reshape(-1, size**2).conj(), data.counts.ravel()
    y, z = np.ones(size), rng.normal(size=(size, size)) + 1j * rng.normal(size=(size, size))
    height = -np.inf
    for _ in range(steps):
        new_y = y * np.exp(beta * rng.normal(size=size))
        noise = rng.normal(size=(size, size)) + 1j * rng.normal(size=(size, size))
        new_z = np.sqrt(1 - beta**2) * z + beta * noise
        kets = new_z / np.linalg.norm(new_z, axis=0)
        rho = (kets * (new_y / new_y.sum())) @ kets.conj().T
        new = counts @ np.log((design @ rho.ravel()).real) + np.sum(np.log(new_y) - new_y)
        if np.log(rng.random()) < new - height:
            y, z, height = new_y, new_z, new


def pcn_rows():
    data = read_counts(ROOT / "examples" / "lu-2018.csv")
    rho = 0.9 * density_matrix("psi+") + 0.025 * np.eye(4)
    ours = step_us((poisson_model(data).arrays, None), rho, 100_000)
    theirs = min(timed(lambda: numpy_pcn(data, 4000))[1] for _ in range(5)) / 4000 * 1e6
    yield "pCN step, two qubits (µs)", ours, "numpy", theirs


def pseudo_rows():
    rho = 0.95 * density_matrix(np.eye(7).ravel()) + 0.05 * np.eye(49) / 49
    blank = from_operators(mub_operators(7, 7), np.zeros((64, 49)))
    data = replace(blank, counts=np.random.default_rng(0).poisson(4900 * blank.signal(rho)) * 1.0)
    ours = step_us((None, build_pseudo(data)), rho, 1000)
    joint = from_operators(data.operators, data.counts)
    for peer, counted, steps in ("joint operators", joint, 10), ("arm by arm", data, 300):
        theirs = step_us((poisson_model(counted).arrays, None), rho, steps)
        yield "Pseudo-likelihood step, two qudits of 7 (µs)", ours, f"full, {peer}", theirs


def main():
    parts = {"pcn": pcn_rows, "pseudo": pseudo_rows, "nuts": nuts_rows}
    print("| Work | labtomo | Against | Its time | Ratio |\n|---|---|---|---|---|")
    with one_blas_thread():
        for name in sys.argv[1:] or parts:
            for work, ours, peer, theirs in parts[name]():
                print(
                    f"| {work} | {ours:.3g} | {peer} | {theirs:.4g} | {theirs / ours:.1f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
