from functools import reduce
from itertools import product
from math import erf, inf, sqrt

import numpy as np
import pytest
from counting import PAIRS_HZ, is_poisson, steady_light
from samples import random_state

from labtomo.clock import VirtualClock
from labtomo.mock_hardware import Stage, mueller
from labtomo.mock_hardware.beams import Beam, Detector, Element
from labtomo.mock_hardware.light import Dimming, Light, Recording
from labtomo.physics import optics

H, D, R = np.array([[1, 1, 0, 0], [1, 0, 1, 0], [1, 0, 0, 1]])


def fixed(angle_deg, retardance_deg):
    return Element(lambda _: angle_deg, lambda _: retardance_deg)


def test_textbook_plates():
    assert mueller.stokes_tensor(np.array([[1, -1j], [1j, 1]]) / 2) == pytest.approx(R)
    assert mueller.retarder(0, 90) @ D == pytest.approx(R)
    quarter = mueller.retarder(45, 90)
    assert mueller.retarder(22.5, 180) @ quarter @ D == pytest.approx(H)
    assert mueller.retarder(0, 180) @ quarter @ R == pytest.approx(H)


def test_malus_law():
    assert (mueller.polarizer(25) @ H)[0] == pytest.approx(np.cos(np.radians(25)) ** 2)
    assert (mueller.polarizer(25) @ D)[0] == pytest.approx(np.cos(np.radians(20)) ** 2)


@pytest.mark.parametrize("photons", [1, 2, 3])
def test_counts_agree_with_jones_calculus(photons):
    rng = np.random.default_rng(photons)
    rho, response = random_state(rng, 2**photons), np.array([[0.7, 0.02], [0.05, 0.5]])
    kraus = rng.normal(size=(2, 2, 2, 2)) @ [0.25, 0.25j]
    beams, effects = [], []
    for arm in range(photons):
        plates = rng.uniform(0, 360, (3, 2))
        detectors = [Detector(2 * arm + k, mueller.port(*response[k])) for k in (0, 1)]
        beams.append(Beam(detectors, [fixed(*plate) for plate in plates]))
        unitary = optics.in_series(optics.retarder(*np.radians(plate)) for plate in plates)
        effects.append(np.einsum("pi,kp,pj->kij", unitary.conj(), response, unitary))
    beams[-1].channel = mueller.from_kraus(kraus)
    effects[-1] = sum(k.conj().T @ effects[-1] @ k for k in kraus)

    def expected(clicked):
        factors = [np.eye(2)] * photons
        for channel in clicked:
            factors[channel // 2] = effects[channel // 2][channel % 2]
        return 1e12 * np.trace(rho @ reduce(np.kron, factors)).real

    # So long a gate that the counts resolve a part in 10^5, with no window for accidentals.
    light = Light(mueller.stokes_tensor(rho), beams, 1.0, rng)
    pairs = list(product((0, 1), (2 * photons - 2, 2 * photons - 1))) if photons > 1 else []
    singles, coincidences = light.totals(0, 1e12, pairs, 5000)
    assert all(is_poisson(count, expected([channel])) for channel, count in singles.items())
    assert all(is_poisson(n, expected(pair)) for pair, n in zip(pairs, coincidences, strict=True))


def test_singles_and_coincidences_come_from_the_same_pairs():
    light = steady_light()
    gates = [light.totals(0, 0.01, [(1, 3)], 2000) for _ in range(1500)]
    counts = np.array([[singles[1], singles[3], pairs] for singles, (pairs,) in gates])
    shared = PAIRS_HZ / 100
    expected = np.array([[120, shared, shared], [shared, 80, shared], [shared] * 3])
    assert np.cov(counts.T) == pytest.approx(expected, rel=0.2)


def test_totals_and_tags_lose_the_same_share_to_jitter_and_delay():
    light = steady_light(delays_ps=(100, 400), dark_rate_hz=500)
    inside = (erf((500 - 300) / 500) + erf((500 + 300) / 500)) / 2  # Jitter of 250 ps each.
    singles, (pairs,) = light.totals(0, 10, [(1, 3)], 500)
    times, channels = Recording(light, 0).until(10)
    a, b = times[channels == 1], times[channels == 3]
    tagged = (b.searchsorted(a + 500, "right") - b.searchsorted(a - 500)).sum()
    assert is_poisson(pairs, 10 * PAIRS_HZ * inside)
    assert is_poisson(tagged, 10 * PAIRS_HZ * inside)
    assert is_poisson(singles[3], 85_000)
    assert is_poisson(len(b), 85_000)


def test_tags_stay_in_order_and_whole_across_reads():
    recording = Recording(steady_light(delays_ps=(0, 900_000), rate_hz=2e7), 5.0)
    times = np.concatenate([recording.until(5 + k * 3e-6)[0] for k in range(1, 301)])
    assert (np.diff(times) >= 0).all()
    assert 0 <= times[0] < times[-1] < 9e8
    assert abs(len(times) - 18_000) < 4 * sqrt(18_000 + 2 * 4320)  # Pairs widen the spread.


def test_counting_during_a_move_averages_over_the_path():
    stage = Stage(VirtualClock(), speed=45, acceleration=1e9)
    plate = Element(stage.true_position, lambda _: 180, [stage])
    beam = Beam([Detector(1, mueller.port(1, 0))], [plate])
    light = Light(H.astype(float), [beam], 1e6, np.random.default_rng(0))
    stage.move(22.5)
    moving = 0.5 * (0.5 + 1 / np.pi)  # The integral of cos^2 over the first half second.
    assert is_poisson(light.totals(0, 1, [], 0)[0][1], 1e6 * (moving + 0.25))
    assert light.moves_between(0, 1)
    assert not light.moves_between(0.6, 1)


def test_dimming_and_blocking_take_effect_within_a_gate():
    light = steady_light(rate_hz=1e6)
    light.dimmings.append(Dimming(1, inf, 0.5, ramp_s=2))
    light.beams[0].blocked.set(4, True)
    singles, _ = light.totals(0, 5, [], 0)
    assert is_poisson(singles[1], 0.6e6 * (1 + 1.5 + 0.5))
    assert is_poisson(singles[3], 0.4e6 * (1 + 1.5 + 1))
