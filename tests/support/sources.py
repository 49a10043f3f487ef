"""Real sources on real tables, in Jones calculus that shares nothing with labtomo's model."""

from dataclasses import replace
from functools import reduce

import numpy as np
from analysed_optics import waveplate_arms, within_tolerances
from samples import random_state

from labtomo.data.build import from_analysers, from_operators
from labtomo.physics.mub import mub_operators

# The chance that a photon is detected.
PATH = 0.2


def pure(ket):
    return np.outer(ket, np.conj(ket)) / np.vdot(ket, ket).real + 0j


def whitened(ket, fidelity):
    """The state with so much white noise that it has this fidelity to the ket."""
    size = len(ket)
    noise = (1 - fidelity) * size / (size - 1)
    return (1 - noise) * pure(ket) + noise * np.eye(size) / size


def ghz(qubits):
    return np.r_[1, np.zeros(2**qubits - 2), 1] / 2**0.5


BELL = ghz(2)
STATES = {
    "Bell, pure": lambda _: pure(BELL),
    "Bell, 0.999": lambda _: whitened(BELL, 0.999),
    "Bell, 0.99": lambda _: whitened(BELL, 0.99),
    "Bell, dephased to 0.98": lambda _: 0.98 * pure(BELL) + 0.02 * pure([1, 0, 0, -1]),
    "Bell, 0.99, phase off by 14 degrees": lambda _: whitened(
        [1, 0, 0, np.exp(1j * np.radians(14))], 0.99
    ),
    "Bell, 0.9": lambda _: whitened(BELL, 0.9),
    "Random, pure": lambda rng: random_state(rng, 4, 1),
    "Random, mixed": lambda rng: random_state(rng, 4),
    "HH": lambda _: pure([1, 0, 0, 0]),
    "Maximally mixed": lambda _: np.eye(4) / 4 + 0j,
}


def nearly_pure(rng, qubits, fidelity):
    """A random ket's state with white noise, and the ket."""
    ket = rng.normal(size=(2**qubits, 2)) @ [1, 1j]
    ket /= np.linalg.norm(ket)
    return whitened(ket, fidelity), ket


def true_metrics(rho, ket):
    values = {"fidelity": np.vdot(ket, rho @ ket).real, "purity": np.vdot(rho, rho).real}
    if len(rho) == 4:
        weights, vectors = np.linalg.eigh(rho)
        root = vectors * np.sqrt(np.where(weights > 1e-14, weights, 0))
        flip = np.fliplr(np.diag([-1, 1, 1, -1]))
        values["concurrence"] = max(0, np.linalg.svd(root.T @ flip @ root)[1] @ [1, -1, -1, -1])
    return values


def holds(metric, truth):
    return bool(metric.interval[0] - 1e-9 <= truth <= metric.interval[1] + 1e-9)


def swept(
    rng, rho, counts=10_000, *, plates="default", ports=1, singles=False,
    flicker=0.0, jitter_deg=0.0, collection=0.0, leak=0.0,
):  # fmt: skip
    """A full sweep with about `counts` coincidences a basis, as a bench file would describe it.

    `plates` are drawn from the default tolerances, or are "perfect" though these are stated, or
    "known" to be perfect. `flicker` is the r.m.s. change of brightness from gate to gate, and
    `collection` that of each detector's efficiency between the settings of its arm. Each plate
    misses its angle by `jitter_deg` r.m.s. whenever it moves. The splitters are stated to pass a
    `leak` of the wrong polarization, so that the true one may be smaller as well as larger.
    """
    labels, stated = waveplate_arms(len(rho).bit_length() - 1, ports)
    stated = [replace(arm, splitter=abs(arm.splitter - leak)) for arm in stated]
    if plates == "known":
        stated = [_without_tolerances(arm) for arm in stated]
    true = [within_tolerances(rng, arm) if plates == "default" else arm for arm in stated]
    arms = [PATH * _operators(rng, arm, jitter_deg, collection) for arm in true]
    emitted = counts / PATH ** len(arms) * rng.normal(1, flicker, (len(labels), 1))

    def expected(operators):
        joint = reduce(_kron_each, operators)
        return emitted * np.einsum("skij,ji->sk", joint, rho).real.clip(0)

    together = expected(arms)
    found = rng.poisson(together)
    data = from_analysers(stated, found, labels=labels)
    if not singles:
        return data
    anything = np.broadcast_to(np.eye(2), (len(labels), 1, 2, 2))
    alone = expected([arms[0], anything]), expected([anything, arms[1]])
    paired = [table.reshape(-1, ports, ports) for table in (found, together)]
    clicks = [
        paired[0].sum(other) + rng.poisson((own - paired[1].sum(other)).clip(0))
        for own, other in zip(alone, (2, 1), strict=True)
    ]
    return replace(data, singles=tuple(arm.astype(float) for arm in clicks))


def two_qudits(rng, d):
    """The test of Lukens et al., New J. Phys. 22, 063038: its counts, its state and its target."""
    ket = np.eye(d).ravel() / d**0.5
    rho, arms = 0.95 * pure(ket) + 0.05 * np.eye(d * d) / d**2, mub_operators(d, d)
    probabilities = np.einsum("skij,ji->sk", _kron_each(*arms), rho).real
    return from_operators(arms, rng.multinomial(100 * d * d, probabilities)), rho, ket


def _without_tolerances(arm):
    plates = tuple(replace(plate, angle_sd=0.0, retardance_sd=0.0) for plate in arm.retarders)
    return replace(arm, retarders=plates, splitter_sd=0.0, efficiency_sd=0 * arm.efficiency_sd)


def _operators(rng, arm, jitter_deg, collection):
    jones = np.eye(2)
    for plate in arm.retarders:
        moves = np.cumsum(np.diff(plate.angle, prepend=plate.angle[0]) != 0)
        angle = plate.angle + np.radians(rng.normal(0, jitter_deg, len(moves)))[moves]
        fast = np.stack([np.cos(angle), np.sin(angle)], axis=1)
        along = fast[:, :, None] * fast[:, None, :]
        jones = (along + np.exp(1j * plate.retardance)[:, None, None] * (np.eye(2) - along)) @ jones
    angles = np.transpose([plate.angle for plate in arm.retarders])
    setting = np.unique(angles, axis=0, return_inverse=True)[1].ravel()
    efficiency = arm.efficiency * rng.normal(1, collection, (6, len(arm.splitter)))[setting]
    return np.einsum("sk,kp,spi,spj->skij", efficiency, arm.splitter, jones.conj(), jones)


def _kron_each(first, second):
    joint = np.einsum("skij,slmn->sklimjn", first, second)
    size = first.shape[-1] * second.shape[-1]
    return joint.reshape(len(joint), -1, size, size)
