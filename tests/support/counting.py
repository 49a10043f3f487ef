"""Steady light, one emulated example of every counter, and devices that follow a script."""

from contextlib import contextmanager
from math import inf

import numpy as np

from labtomo.clock import VirtualClock
from labtomo.drivers import Rack
from labtomo.drivers.roles import CountingRule
from labtomo.mock_hardware import mueller
from labtomo.mock_hardware.abacus import AbacusEmulator
from labtomo.mock_hardware.beams import Beam, Detector
from labtomo.mock_hardware.de2 import DE2Emulator
from labtomo.mock_hardware.emulator import Emulator
from labtomo.mock_hardware.light import Dimming, Light
from labtomo.mock_hardware.swabian import SwabianEmulator
from labtomo.mock_hardware.tdc1 import TDC1Emulator
from labtomo.testing import CounterSpecimen

RATE_HZ = 20_000
EFFICIENCIES = (0.6, 0.4)
PAIRS_HZ = RATE_HZ * EFFICIENCIES[0] * EFFICIENCIES[1]

# Driver, emulator, options, and the inputs of the two detectors.
COUNTERS = {
    "tdc1": ("tdc1", TDC1Emulator, {}, (2, 3)),
    "tdc1-timestamp": ("tdc1", TDC1Emulator, {"mode": "timestamp"}, (4, 1)),
    "swabian": ("swabian", SwabianEmulator, {}, (7, 2)),
    "abacus": ("abacus", AbacusEmulator, {}, (4, 2)),
    "abacus-16-bit": ("abacus", lambda c, li: AbacusEmulator(c, li, "AB1002"), {}, (1, 2)),
    "abacus-8-inputs": ("abacus", lambda c, li: AbacusEmulator(c, li, "AB2508"), {}, (3, 8)),
    "de2": ("de2", DE2Emulator, {"coincidences": [[1, 2], [1, 4], [2, 3], [3, 4]]}, (3, 2)),
}


def steady_light(channels=(1, 3), delays_ps=(0, 0), rate_hz=RATE_HZ, dark_rate_hz=0.0):
    """Pairs on two detectors that ignore polarization."""
    beams = [
        Beam([Detector(channel, mueller.port(efficiency, efficiency), dark_rate_hz, delay)])
        for channel, efficiency, delay in zip(channels, EFFICIENCIES, delays_ps, strict=True)
    ]
    return Light(mueller.stokes_tensor(np.eye(4) / 4), beams, rate_hz, np.random.default_rng(5))


def pair_rule(channels=(1, 3), delays_ps=(0, 0), half_window_ps=4000):
    return CountingRule(channels, delays_ps, (channels,), half_window_ps)


def specimen(kind, clock, delays_ps=(0, 0), **light):
    driver, make_emulator, options, channels = COUNTERS[kind]
    source = steady_light(channels, delays_ps, **light)
    return CounterSpecimen(
        driver=driver,
        emulator=make_emulator(clock, source),
        options=options,
        rule=pair_rule(channels, delays_ps, 2000 if kind == "tdc1" else 4000),
        block_light=lambda: source.dimmings.append(Dimming(clock.now(), inf, 1)),
    )


@contextmanager
def connected(driver, emulator, rule=None, **options):
    """The driver on `emulator`, configured if there is a rule. Closes both."""
    with emulator, Rack(emulator.clock, print) as rack:
        counter = rack.device(driver, emulator.address, options, name="counter")
        counter.connect()
        if rule:
            counter.configure(rule)
        yield counter


@contextmanager
def ready(kind, **light):
    """A configured counter of that kind, and its specimen."""
    made = specimen(kind, VirtualClock(), **light)
    with connected(made.driver, made.emulator, made.rule, **made.options) as counter:
        yield counter, made


def sent(emulator):
    """What the host has sent since this was last called."""
    data = bytes(emulator.received)
    emulator.received.clear()
    return data


class Scripted(Emulator):
    """Answers each write that is a key of `script` with its bytes, or with (delay, bytes)."""

    def __init__(self, script):
        super().__init__(VirtualClock())
        self.script = script

    def receive(self, data):
        answer = self.script.get(data, b"")
        delay_s, reply = answer if isinstance(answer, tuple) else (0, answer)
        self.schedule(self.now + delay_s, lambda: self.reply(reply))


def is_poisson(count, mean):
    return abs(count - mean) <= 4.5 * np.sqrt(mean)
