"""Steady light, one emulated example of every counter, and devices that follow a script."""

import struct
from contextlib import contextmanager
from math import inf

import numpy as np
import pytest

from labtomo.clock import VirtualClock
from labtomo.drivers import Rack
from labtomo.drivers.roles import CountingRule
from labtomo.mock_hardware import mueller
from labtomo.mock_hardware.abacus import AbacusEmulator
from labtomo.mock_hardware.beams import Beam, Detector
from labtomo.mock_hardware.de2 import DE2Emulator
from labtomo.mock_hardware.emulator import Emulator
from labtomo.mock_hardware.light import Dimming, Light
from labtomo.mock_hardware.picoquant import PicoQuantEmulator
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
    "swabian-control": ("swabian", lambda c, li: SwabianEmulator(c, li, "control"), {}, (7, 2)),
    "swabian-listen": ("swabian", lambda c, li: SwabianEmulator(c, li, "listen"), {}, (1, 8)),
    "multiharp": ("multiharp", PicoQuantEmulator, {}, (8, 0)),
    "hydraharp": ("hydraharp", lambda c, li: PicoQuantEmulator(c, li, "hydraharp"), {}, (1, 4)),
    "picoharp": ("picoharp", lambda c, li: PicoQuantEmulator(c, li, "picoharp"), {}, (1, 0)),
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


def write_ptu(path, records, kind=0x01010204, mode=2, tick_s=5e-12, claimed=None):
    def tag(name, value):
        code, form = (0x20000008, "d") if isinstance(value, float) else (0x10000008, "q")
        return struct.pack(f"<32siI{form}", name.encode(), -1, code, value)

    tags = {
        "Measurement_Mode": mode,
        "Measurement_SubMode": 0,
        "TTResultFormat_TTTRRecType": kind,
        "TTResultFormat_BitsPerRecord": 32,
        "MeasDesc_GlobalResolution": tick_s,
        "MeasDesc_Resolution": tick_s,
        "TTResult_NumberOfRecords": claimed or len(records) // 4,
    }
    header = b"PQTTTR\0\0" + b"1.0.00\0\0" + b"".join(tag(*item) for item in tags.items())
    path.write_bytes(header + struct.pack("<32siIq", b"Header_End", -1, 0xFFFF0008, 0) + records)
    return path


def decoded_by_ptufile(path):
    """The clicks of a T2 file: ticks, and channels with 0 for the sync input."""
    with pytest.importorskip("ptufile").PtuFile(path) as file:
        records = file.read_records()
        decoded = file.decode_records(records)
        is_picoharp = file.tags["TTResultFormat_TTTRRecType"] == 0x00010203
    # ptufile gives the sync input and the first input the same number.
    channels = decoded["channel"] + (0 if is_picoharp else records >> 31 == 0)
    is_click = decoded["channel"] >= 0
    return decoded["time"][is_click].astype(np.int64), channels[is_click]


def is_poisson(count, mean):
    return abs(count - mean) <= 4.5 * np.sqrt(mean)
