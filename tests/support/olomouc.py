"""The waveplate data of Starek, Bielak and Jezek (arXiv:2407.13011) as data sets."""

from dataclasses import replace

import h5py
import numpy as np

from labtomo.bench.optics import analyser
from labtomo.data.build import as_readings, from_analysers, from_labels
from labtomo.formats.bench_file import parse_bench
from labtomo.inference.likelihood import maximum_likelihood

PROBES = "olomouc-waveplate-selfcal/wp_3_4_13_14_cal_8qwp.h5"
CHECK = "olomouc-waveplate-selfcal/wp_3_4_13_14_check_58.h5"


def bench_tables():
    # The authors' angles are those of what labtomo calls the slow axis.
    plate = {"rotator": {"driver": "manual"}, "zero_deg": 90.0}
    arm = {
        "name": "A",
        "elements": [
            {"name": "hwp", "kind": "half-wave", **plate},
            {"name": "qwp", "kind": "quarter-wave", **plate},
        ],
        "detectors": [{"channel": 1}, {"channel": 2, "port": "reflected"}],
    }
    return {"counter": {"driver": "tdc1", "address": "COM1"}, "arms": [arm]}


def tomograms(path, iteration=0, bench=None):
    """One data set for each state, from the recorded angles and both photodiodes."""
    arm = (bench or parse_bench(bench_tables(), "Olomouc")).arms[0]
    with h5py.File(path) as file:
        signals = file[f"iter_{iteration}_int"][()].reshape(-1, 6, 2)
        angles = file[f"iter_{iteration}_move"][()].reshape(-1, 6, 4)
    return [
        as_readings(
            from_analysers(
                [analyser(arm, {"A.hwp.rotator": moves[:, 2], "A.qwp.rotator": moves[:, 3]}, 6)],
                np.zeros((6, 2)),
            ),
            volts,
            "V",
        )
        for volts, moves in zip(signals, angles, strict=True)
    ]


def tables(path, iteration=0, scale=1.0, unit="V"):
    """Each state as the columns of a table, with the authors' labels."""
    with h5py.File(path) as file:
        signals = scale * file[f"iter_{iteration}_int"][()].astype(float).reshape(-1, 6, 2)
    return [
        {"label": list("HVDARL"), f"transmitted ({unit})": t, f"reflected ({unit})": r}
        for t, r in signals.transpose(0, 2, 1)
    ]


def as_labelled(data):
    """A tomogram as the authors fit it: T / (T + R) as ideal projections."""
    return from_labels("HVDARL", data.counts[:, 0] / data.counts.sum(axis=1))


def scores(check_tomograms):
    """The mean fidelity to the 58 states that were meant, and the lowest purity."""
    # The authors' likelihood is that of counts; their scale does not move the maximum.
    as_counts = [replace(t, counts=1e5 * t.counts, analogue=None) for t in check_tomograms]
    return scores_of(np.array([maximum_likelihood(data).rho for data in as_counts]))


def scores_of(rho):
    kets = _check_states()
    fidelities = np.einsum("ni,nij,nj->n", kets.conj(), rho, kets).real
    return fidelities.mean(), np.einsum("nij,nji->n", rho, rho).real.min()


def _check_states():
    directions = [(0, 0)]
    directions += [(p, a) for p in np.arange(1, 8) * 22.5 for a in np.arange(-135, 181, 45)]
    polar, azimuth = np.radians([*directions, (180, 0)]).T
    return np.stack([np.cos(polar / 2), np.exp(1j * azimuth) * np.sin(polar / 2)], axis=1)
