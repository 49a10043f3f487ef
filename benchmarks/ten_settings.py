"""The 310-trial study of Stephens et al. (2021): a random state and detector from ten settings.

The counts come from the paper's Bloch rotations (Table V, Eqs. 3 and A1), with an independent
error on each of their three angles at each setting. The fit sees only the plate angles of Eq. A3.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from labtomo.data.apparatus import Analyser, Retarder
from labtomo.data.build import from_analysers
from labtomo.estimators.self_consistent import method
from labtomo.inference.povm import povm_fidelity
from labtomo.physics.metrics import fidelity, stokes
from labtomo.physics.states import PAULI

COUNTS, HERALDING = 20_000, 0.04
POLAR, AZIMUTH, TURN = np.array(
    [[0, 0, 0, 2, 2, 2, 2, 2, 1, 1], [0, 0, 0, 0, 0, 2, 2, 1, 0, 2], [0, 2, 4, 4, 2, 2, 4, 4, 4, 4]]
) * (np.pi / 4)


def random_arm(rng, ports):
    """The three elements that rotate, then two fixed plates that aim the detector anywhere."""
    quarter, ones = np.full(10, np.pi / 2), np.ones(10)
    latitude = np.arcsin(rng.uniform(-1, 1))
    retarders = (
        Retarder("first", AZIMUTH / 2 + np.pi / 2, quarter),
        Retarder("compensator", np.pi / 4 + (AZIMUTH - POLAR) / 2, TURN),
        Retarder("second", AZIMUTH / 2, quarter),
        Retarder("half", rng.uniform(0, np.pi) * ones, 2 * quarter, movable=False),
        Retarder("quarter", latitude / 2 * ones, quarter, movable=False),
    )
    return Analyser("A", retarders, np.eye(2)[:ports], 0.0, np.ones(ports), np.zeros(ports))


def trial(rng, angle_error, detector_model, ports):
    """Fidelities of the state, the axis, the mean port and the worse port, then the distance."""
    arm = random_arm(rng, ports)
    detector = arm.effects(10)[0]
    bloch = rng.normal(size=3)
    bloch *= rng.choice([1, 1, 0.8, 0.6]) / np.linalg.norm(bloch)

    polar, azimuth, turn = [POLAR, AZIMUTH, TURN] + angle_error * rng.normal(size=(3, 10))
    axes = [np.sin(polar) * np.sin(azimuth), np.cos(polar), np.sin(polar) * np.cos(azimuth)]
    turned = Rotation.from_rotvec((turn * axes).T).apply(bloch)
    probability = ((1 + turned @ stokes(detector[0])[1:]) / 2).clip(0, 1)
    counts = rng.poisson(COUNTS * np.column_stack([probability, 1 - probability]))
    heralds = counts.sum(axis=1) + rng.poisson(COUNTS / HERALDING - COUNTS, 10)
    data = replace(from_analysers([arm], counts[:, :ports]), heralds=heralds.astype(float))

    model = method.build_model(data, detector_model)
    best, _, _ = method.best_fit(model)
    fitted = best[:, model.parts[0]]
    overlaps = povm_fidelity(model.detectors[0].povms(fitted)[0, :ports], detector)
    expected = model.expected(best, model.counts[None])[0]
    return (
        fidelity(model.states(best)[0], np.tensordot([1, *bloch], PAULI, 1) / 2),
        (1 + model.detectors[0].alignment(fitted)[0]) / 2,
        overlaps.mean(),
        overlaps.min(),
        method.total_variation_distance(model.counts, expected),
    )


def study(trials, angle_error, detector_model, ports, seed=0):
    """The five numbers of `trial`, shape (5, trials)."""
    rng = np.random.default_rng(seed)
    return np.array([trial(rng, angle_error, detector_model, ports) for _ in range(trials)]).T


if __name__ == "__main__":
    print(
        "| Model | Detectors | Angle error (rad) | State | Detector's axis | POVM, mean of ports "
        "| POVM, worse port | Total variation distance |\n|---|---|---|---|---|---|---|---|"
    )
    for name, ports in (("two-port", 2), ("heralded", 2), ("heralded", 1)):
        for error in (0.05, 0.0):
            *fidelities, distances = study(310, error, name, ports)
            fractions = " | ".join(
                f"{100 * np.mean(values >= 0.98):.1f} %" for values in fidelities
            )
            print(
                f"| {name} | {ports} | {error:g} | {fractions} "
                f"| {distances.mean():.4f} ± {distances.std():.4f} |"
            )
