"""Waveplate analysers with tolerances, and counts from optics that err within them."""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy.stats import truncnorm

from labtomo.data.apparatus import Analyser, Retarder
from labtomo.data.build import from_analysers

PLATES_DEG = {
    "H": (0, 0), "V": (0, 45), "D": (45, 22.5), "A": (45, 67.5), "R": (45, 0), "L": (45, 45),
}  # fmt: skip


def waveplate_arms(qubits, ports, passes=1):
    """Labels and analysers of a full sweep, with the default tolerances of a bench file."""
    rows = list(product("HVDARL" if ports == 1 else "HDR", repeat=qubits)) * passes
    arms = []
    for name, letters in zip("ABCD", zip(*rows, strict=True), strict=False):
        angles = np.radians([PLATES_DEG[letter] for letter in letters]).T
        plates = tuple(
            Retarder(plate, angle, np.full(len(rows), waves * 2 * np.pi), *np.radians([0.5, 2]))
            for plate, angle, waves in zip(("qwp", "hwp"), angles, (0.25, 0.5), strict=True)
        )
        arms.append(
            Analyser(name, plates, np.eye(2)[:ports], 0.002, np.ones(ports), np.full(ports, 0.05))
        )
    as_bases = str.maketrans("HDR", "ZXY") if ports == 2 else {}
    return ["".join(row).translate(as_bases) for row in rows], arms


def within_tolerances(rng, arm):
    """The arm as it might really be."""
    plates = tuple(
        replace(
            plate,
            angle=plate.angle + rng.normal(0, plate.angle_sd),
            retardance=plate.retardance + rng.normal(0, plate.retardance_sd),
        )
        for plate in arm.retarders
    )
    low, high = -arm.splitter / arm.splitter_sd, (1 - arm.splitter) / arm.splitter_sd
    splitter = truncnorm.rvs(low, high, arm.splitter, arm.splitter_sd, low.shape, random_state=rng)
    efficiency = rng.normal(arm.efficiency, arm.efficiency_sd)
    return replace(arm, retarders=plates, splitter=splitter, efficiency=efficiency)


def bench_data(rng, rho, ports=1, flux=10_000, *, passes=1, errors=True, background=0.0):
    """Counts of `rho` as the stated optics describe them; `flux` may be one number a setting."""
    labels, stated = waveplate_arms(len(rho).bit_length() - 1, ports, passes)
    actual = [within_tolerances(rng, arm) if errors else arm for arm in stated]
    blank = np.zeros((len(labels), ports ** len(stated)))
    signal = from_analysers(actual, blank).signal(rho).clip(0) * np.reshape(flux, (-1, 1))
    counts = rng.poisson(signal + background)
    return from_analysers(stated, counts, background=background, labels=labels)


def paired_data(rng, rho, pairs=200_000, path=0.2, *, errors=True, stray=0.0, dark_hz=300.0):
    """Two qubits with singles. `stray` is the unpolarized light per photon of a pair, by port."""
    labels, stated = waveplate_arms(2, 2)
    actual = [within_tolerances(rng, arm) if errors else arm for arm in stated]
    first, second = (path * arm.effects(9) for arm in actual)
    blocks, flux = rho.reshape(2, 2, 2, 2), np.reshape(pairs, (-1, 1, 1))
    both = flux * np.einsum("sica,sjdb,abcd->sij", first, second, blocks).real.clip(0)
    clicks = [np.einsum("sica,abcb->si", first, blocks), np.einsum("sjdb,abad->sj", second, blocks)]
    counts = rng.poisson(both)
    singles = tuple(
        counts.sum(axis)
        + rng.poisson(flux[:, 0] * (own.real + path * stray / 2) - both.sum(axis) + dark_hz)
        for own, axis in zip(clicks, (2, 1), strict=True)
    )
    return replace(
        from_analysers(stated, counts.reshape(9, 4), labels=labels),
        singles=tuple(arm.astype(float) for arm in singles),
        dark_rates_hz=(np.full(2, dark_hz),) * 2,
    )
