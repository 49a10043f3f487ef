"""Simulated counts for the self-consistent, process and detector estimators.

The counts come from Jones matrices of the true optics; the data sets describe the stated ones.
"""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy.stats import binom, poisson

from labtomo.data.apparatus import Analyser, Retarder
from labtomo.data.build import from_analysers, from_operators
from labtomo.physics.states import PAULI

#: Table V of Stephens et al. as plate angles and the compensator's retardance, in degrees.
TEN_SETTINGS = np.array(
    [
        [90, 90, 90, 90, 90, 135, 135, 112.5, 90, 135],
        [45, 45, 45, 0, 0, 45, 45, 22.5, 22.5, 67.5],
        [0, 90, 180, 180, 90, 90, 180, 180, 180, 180],
        [0, 0, 0, 0, 0, 45, 45, 22.5, 0, 45],
    ]
).T
#: The rows of TEN_SETTINGS that measure z, x and y.
BASIS_ROWS = (0, 1, 5)
#: Quarter- and half-wave plate angles that send each state to the transmitted port.
PLATES = {"H": (0, 0), "V": (0, 45), "D": (45, 22.5), "A": (45, 67.5), "R": (45, 0), "L": (45, 45)}


def bloch_state(vector):
    return np.tensordot([1, *vector], PAULI, 1) / 2


def random_axis(rng):
    axis = rng.normal(size=3)
    return axis / np.linalg.norm(axis)


def element(name, angle_deg, retardance_deg, tolerant=False, movable=True):
    angle, retardance = np.radians(np.broadcast_arrays(angle_deg, retardance_deg))
    return Retarder(name, angle, retardance, *np.radians([0.5, 2.0]) * tolerant, movable)


def analyser(name, retarders, ports=2, tolerant=False, efficiency=(1, 1), leak=0.0):
    """With `tolerant`, the tolerances are those of a bench file that states none."""
    splitter = np.array([[1 - leak, leak], [leak, 1 - leak]])[:ports]
    efficiency = np.array(efficiency[:ports], dtype=float)
    return Analyser(
        name, tuple(retarders), splitter, 0.002 * tolerant, efficiency, 0.05 * tolerant * efficiency
    )


def compensator_arm(name="A", rows=range(10), tolerant=False, **detectors):
    first, axis, retardance, second = TEN_SETTINGS[list(rows)].T
    plates = [("in", first, 90), ("sbc", axis, retardance), ("out", second, 90)]
    return analyser(name, [element(*p, tolerant) for p in plates], tolerant=tolerant, **detectors)


def twenty_nine_settings(**options):
    pairs = [(n, 0) for n in range(10)] + [(0, n) for n in range(10)]
    first, second = zip(*pairs, *product(BASIS_ROWS, repeat=2), strict=True)
    return [compensator_arm("A", first, **options), compensator_arm("B", second, **options)]


def plate_arm(name, letters, tolerant=False, **detectors):
    quarter, half = np.array([PLATES[letter] for letter in letters]).T
    plates = [element("qwp", quarter, 90, tolerant), element("hwp", half, 180, tolerant)]
    return analyser(name, plates, tolerant=tolerant, **detectors)


def preparation(letters, tolerant=False):
    """Gives the transposes of the named states."""
    arm = plate_arm("input", letters.translate(str.maketrans("RL", "LR")), tolerant, ports=1)
    return replace(arm, splitter_sd=0.0, efficiency_sd=np.zeros(1))


def behind_plate(arm, angle_deg, retardance_deg):
    """The arm with a fixed plate before its splitter, which tilts the detector."""
    angles = np.full(len(arm.retarders[0].angle), angle_deg)
    plate = element("fixed", angles, retardance_deg, movable=False)
    return replace(arm, retarders=(*arm.retarders, plate))


def as_built(rng, arm):
    """An arm whose every parameter is off by a draw from its tolerance."""
    retarders = tuple(
        replace(
            r,
            angle=r.angle + rng.normal() * r.angle_sd,
            retardance=r.retardance + rng.normal() * r.retardance_sd,
        )
        for r in arm.retarders
    )
    splitter = np.abs(arm.splitter + arm.splitter_sd * rng.normal(size=arm.splitter.shape))
    efficiency = arm.efficiency + arm.efficiency_sd * rng.normal(size=len(arm.efficiency))
    return replace(arm, retarders=retarders, splitter=splitter, efficiency=efficiency)


def measure(rng, stated, rho, flux, *, true=None, background=0.0, heralding=None, **fields):
    """Counts of `rho` through the `true` arms, without noise if `rng` is None.

    `flux` is pairs per setting. With `heralding`, the probability that a heralded photon gets to
    the arm, there are as many more heralds as that takes.
    """
    settings, ports = len(stated[0].retarders[0].angle), [len(a.splitter) for a in stated]
    blank = np.zeros((settings, int(np.prod(ports))))
    signal = np.maximum(from_analysers(true or stated, blank).signal(rho), 0) * flux
    draw = (lambda mean: mean) if rng is None else rng.poisson
    counts = draw(signal + background).astype(float)
    if heralding:
        missed = np.ravel(flux) / heralding - (signal + background).sum(axis=1)
        fields["heralds"] = counts.sum(axis=1) + draw(missed)
    return replace(from_analysers(stated, counts, background=background), **fields)


def process_arms(prepared, ports=2, tolerant=False):
    """Six inputs, or the first arm of a pair, against every basis or projection of the last."""
    outputs = "HDR" if ports == 2 else "HVDARL"
    first, last = map(
        "".join, zip(*product("HVDARL" if prepared else outputs, outputs), strict=True)
    )
    analysed = plate_arm("B", last, tolerant, ports=ports)
    if prepared:
        return [preparation(first, tolerant), analysed]
    return [plate_arm("A", first, tolerant, ports=ports), analysed]


def through(kraus, pair):
    """A two-qubit state after a channel on its second half; loss lowers the trace."""
    return sum(np.kron(np.eye(2), k) @ pair @ np.kron(np.eye(2), k).conj().T for k in kraus)


def multiplexed_povm(photon_numbers, bins=8, efficiency=0.48, dark_click=0.0):
    """The probability that k bins click for n photons, by adding one photon at a time."""
    clicks = np.arange(bins + 1)
    columns = [binom.pmf(clicks, bins, dark_click)]
    fresh = efficiency * (1 - clicks / bins)
    while len(columns) < photon_numbers:
        columns.append(columns[-1] * (1 - fresh) + np.roll(columns[-1] * fresh, 1))
    return np.array(columns).T


def probe_counts(means, counts):
    counts = np.asarray(counts, dtype=float)
    blank = from_operators(np.ones((*counts.shape, 1, 1)), counts)
    return replace(blank, mean_photons=np.asarray(means, dtype=float), experiment="photon-number")


def probed(rng, means, pulses=38_084, **detector):
    """Counts of coherent probes on a `multiplexed_povm`."""
    numbers = np.arange(int(2 * means.max()) + 60)
    probabilities = (
        poisson.pmf(numbers, means[:, None]) @ multiplexed_povm(len(numbers), **detector).T
    )
    return probe_counts(
        means, rng.multinomial(pulses, probabilities / probabilities.sum(axis=1)[:, None])
    )
