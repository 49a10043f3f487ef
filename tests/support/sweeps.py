"""Counts from wave-plate analysers, and the papers' tables, for tests of the state estimators."""

from dataclasses import replace
from itertools import product

import numpy as np
from samples import EXAMPLES

from labtomo.data.apparatus import Analyser, Retarder
from labtomo.data.build import from_analysers
from labtomo.formats.counts import read_counts

# The quarter-wave and half-wave angles, in degrees, that send each state to the transmitted port.
ANGLES = {"H": (0, 0), "V": (0, 45), "D": (45, 22.5), "A": (45, -22.5), "R": (45, 0), "L": (45, 45)}


def table(name, handedness="plus"):
    return read_counts(EXAMPLES / f"{name}.csv", handedness=handedness)


def werner(ket, weight):
    ket = np.asarray(ket, dtype=complex) / np.linalg.norm(ket)
    return weight * np.outer(ket, ket.conj()) + (1 - weight) * np.eye(len(ket)) / len(ket)


def analyser(letters, ports=1, offsets=(0, 0), waves=(0.25, 0.5), efficiency=(1, 1), sd=0.0):
    """`offsets`, in degrees, are added to the plates' angles; `sd` is their tolerance."""
    angles = np.radians(np.array([ANGLES[letter] for letter in letters]) + offsets)
    plates = tuple(
        Retarder(name, angle, np.full(len(letters), 2 * np.pi * wave), np.radians(sd))
        for name, angle, wave in zip(("QWP", "HWP"), angles.T, waves, strict=True)
    )
    gains = np.array(efficiency[:ports], dtype=float)
    return Analyser("arm", plates, np.eye(2)[:ports], 0.0, gains, np.zeros(ports))


def plate_sweep(letters="HVDARL", passes=1, ports=1, first=None, **optics):
    """An empty two-qubit sweep whose passes alternate in direction. `first` alters arm 1 only."""
    once = ["".join(pair) for pair in product(letters, repeat=2)]
    labels = [label for n in range(passes) for label in once[:: (-1) ** n]]
    arms = [
        analyser([label[arm] for label in labels], ports, **(optics | own))
        for arm, own in enumerate((first or {}, {}))
    ]
    data = from_analysers(arms, np.zeros((len(labels), ports**2)), labels=labels)
    times = np.arange(len(labels), dtype=float)
    return replace(data, times_s=times, passes=np.repeat(np.arange(passes), len(once)))


def counted(rng, stated, rho, flux=10_000, true=None):
    """`stated` with the counts that the apparatus `true` gives. `flux` may vary by row."""
    true = true or stated
    expected = np.reshape(flux, (-1, 1)) * np.maximum(true.signal(rho), 0) + true.background
    return replace(stated, counts=rng.poisson(expected).astype(float))
