"""Scans of retarders behind a polarizer, by the simulated table's own Mueller calculus."""

from dataclasses import dataclass

import numpy as np

from labtomo.calibration.chain import Element, Scan, ScanLine
from labtomo.mock_hardware import mueller

NOMINAL = {"quarter-wave": 90.0, "half-wave": 180.0}
LEAK_V, LEAK_H, RATIO, DARK_HZ = 0.01, 0.03, 0.8, 500.0


@dataclass
class Plate:
    """The truth about a plate whose bench states a zero of 0, a sense of 1 and its `kind`."""

    name: str
    kind: str
    zero: float
    retardance: float
    sense: int = 1
    backlash: float = 0.0
    is_stuck: bool = False

    def matrix(self, reading, direction):
        place = 0.0 if self.is_stuck else reading - direction * self.backlash / 2
        return mueller.retarder(self.sense * (place - self.zero), self.retardance)


def usual_plates(**changes):
    """`changes` apply to the quarter-wave plate."""
    quarter = {"zero": 4.0, "retardance": 93.0} | changes
    return [Plate("qwp", "quarter-wave", **quarter), Plate("hwp", "half-wave", -6.0, 173.0)]


def plate_scan(
    rng,
    plates,
    *,
    ports=("transmitted",),
    light_deg=(0, 45),
    flux=20_000,
    brightness=None,
    polarized=1,
):
    """Twelve lines of twelve gates. `brightness` is a function of the time from 0 to 1."""
    gates = np.arange(144).reshape(12, 12)
    readings = np.repeat(rng.uniform(0, 180, (12, len(plates))), 12, axis=0)
    for number, line in enumerate(gates):
        points = 15 * (np.arange(12) + rng.uniform())
        readings[line, number % len(plates)] = points[:: (-1) ** (number // len(plates))]
    directions = np.zeros_like(readings)
    for gate in range(1, 144):
        moves = np.sign(readings[gate] - readings[gate - 1])
        directions[gate] = np.where(moves, moves, directions[gate - 1])
    polarizer_of, times = np.repeat([0, 1], [96, 48]), np.linspace(0, 1, 144)
    rows = {
        "transmitted": mueller.port(1 - LEAK_H, LEAK_V),
        "reflected": RATIO * mueller.port(LEAK_H, 1 - LEAK_V),
    }
    fractions = []
    for gate, number in enumerate(polarizer_of):
        stokes = mueller.polarizer(light_deg[number]) @ [2, 0, 0, 0] * [1, *[polarized] * 3]
        for plate, reading, direction in zip(plates, readings[gate], directions[gate], strict=True):
            stokes = plate.matrix(reading, direction) @ stokes
        fractions.append([rows[port] @ stokes for port in ports])
    rates = flux * np.array(fractions) * (brightness(times)[:, None] if brightness else 1)
    elements = [
        Element(
            p.name,
            p.kind,
            0.0,
            1,
            readings[:, n],
            directions[:, n],
            None,
            np.full(144, NOMINAL[p.kind]),
        )
        for n, p in enumerate(plates)
    ]
    return Scan(
        elements=elements,
        lines=[ScanLine(elements[n % len(plates)], True, line) for n, line in enumerate(gates)],
        polarizers_deg=(0.0, 45.0),
        polarizer_of=polarizer_of,
        ports=ports,
        counts=rng.poisson(rates + DARK_HZ).astype(float),
        live_time_s=np.ones(144),
        times_s=times,
        dark_rates_hz=np.full(len(ports), DARK_HZ),
        dark_std_hz=np.ones(len(ports)),
    )
