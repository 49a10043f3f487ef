"""Gives every part of a table its emulated controller, and says how a bench reaches it."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

from labtomo.clock import Clock
from labtomo.mock_hardware.abacus import AbacusEmulator
from labtomo.mock_hardware.apt import K10CR1Emulator, KDC101Emulator
from labtomo.mock_hardware.counter import CounterEmulator
from labtomo.mock_hardware.de2 import DE2Emulator
from labtomo.mock_hardware.designs import Design
from labtomo.mock_hardware.elliptec import ELL14Bus
from labtomo.mock_hardware.emulator import Emulator
from labtomo.mock_hardware.light import Light
from labtomo.mock_hardware.liquid_crystal import KLC101Emulator, LCC25Emulator
from labtomo.mock_hardware.meters import VOLTS_PER_WATT, MultimeterEmulator, PM100Emulator, offset_w
from labtomo.mock_hardware.newport import ESP301Emulator, SMC100Chain
from labtomo.mock_hardware.parts import Cell, Stage
from labtomo.mock_hardware.picoquant import MODELS, PicoQuantEmulator
from labtomo.mock_hardware.swabian import SwabianEmulator
from labtomo.mock_hardware.tdc1 import TDC1Emulator
from labtomo.mock_hardware.typist import Typist

Entry = dict[str, Any]

ROTATOR_MODELS = {
    "ell14": "ELL14",
    "k10cr1": "K10CR1",
    "kdc101": "PRM1Z8",
    "esp301": "PR50CC",
    "smc100": "PR50CC",
}
# Controllers of several stages, with the option that tells those apart and its first value.
_SHARED: dict[str, tuple[Callable[[Clock, dict[int, Stage]], Emulator], str, int]] = {
    "ell14": (ELL14Bus, "bus_address", 0),
    "esp301": (ESP301Emulator, "axis", 1),
    "smc100": (SMC100Chain, "bus_address", 1),
}


class Wiring:
    """Parts and emulators by device name, such as `A.hwp.rotator` or `counter`."""

    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        self.stages: dict[str, Stage] = {}
        self.cells: dict[str, Cell] = {}
        self.emulators: dict[str, Emulator] = {}
        self._waiting: dict[str, dict[str, Entry]] = defaultdict(dict)

    def add_stage(self, name: str, driver: str, stage: Stage) -> Entry:
        """The stage's entry in the bench. A shared controller gets its address in `finish`."""
        self.stages[name] = stage
        if driver in _SHARED:
            _, key, first = _SHARED[driver]
            entry = {"driver": driver, "address": "", key: first + len(self._waiting[driver])}
            self._waiting[driver][name] = entry
            return entry
        unit = len(self.stages)  # Gives each controller a serial number of its own.
        if driver == "k10cr1":
            return self._plug_in(name, driver, K10CR1Emulator(self.clock, stage, unit))
        if name.endswith(".actuator"):
            return self._plug_in(name, driver, KDC101Emulator(self.clock, stage, "Z825B", unit))
        return self._plug_in(name, driver, KDC101Emulator(self.clock, stage, "PRM1Z8", unit))

    def add_cell(self, name: str, driver: str, cell: Cell) -> Entry:
        self.cells[name] = cell
        kind = LCC25Emulator if driver == "lcc25" else KLC101Emulator
        return self._plug_in(name, driver, kind(self.clock, cell))

    def add_counter(self, design: Design, light: Light) -> tuple[CounterEmulator, Entry]:
        driver = design.counter.partition("-")[0]
        entry: Entry = {"half_window_ps": design.half_window_ps}
        counter: CounterEmulator
        if driver == "swabian":
            access = "listen" if design.counter == "swabian-network" else ""
            counter = SwabianEmulator(self.clock, light, access)
        elif driver in MODELS:
            counter = PicoQuantEmulator(self.clock, light, driver)
        elif driver == "manual":
            counter = Typist(self.clock, light, design.half_window_ps)
        elif driver == "abacus":
            counter = AbacusEmulator(self.clock, light)
        elif driver == "de2":
            counter = DE2Emulator(self.clock, light, design.half_window_ps)
            entry["coincidences"] = [list(pair) for pair in counter.pairs]
        else:
            counter = TDC1Emulator(self.clock, light, design.half_window_ps)
            entry["mode"] = "timestamp" if design.applies_delays else "pairs"
        return counter, self._plug_in("counter", driver, counter) | entry

    def add_meters(
        self, driver: str, light: Light, detectors: list[Entry], seed: int
    ) -> tuple[CounterEmulator, Entry]:
        """A power meter for each detector, or one multimeter for all. Rewrites their entries."""
        channels = [detector["channel"] for detector in detectors]
        per_watt = 1.0 if driver == "pm100" else VOLTS_PER_WATT
        for detector in detectors:
            del detector["delay_ps"]
            if dark_rate_hz := detector.pop("dark_rate_hz"):
                detector["dark_reading"] = per_watt * offset_w(dark_rate_hz)
        if driver == "scpi":
            multimeter = MultimeterEmulator(self.clock, light, channels, seed)
            queries = {str(c): f"MEAS:VOLT? (@{101 + n})" for n, c in enumerate(channels)}
            options = {"unit": "V", "query": queries, "setup": ["CONF:VOLT:DC 10"]}
            return multimeter, self._plug_in("counter", driver, multimeter) | options
        first, *others = (PM100Emulator(self.clock, light, c, seed) for c in channels)
        for detector, meter in zip(detectors[1:], others, strict=True):
            detector["address"] = self._plug_in("A1.counter", driver, meter)["address"]
        return first, self._plug_in("counter", driver, first) | {"range_w": 0.005}

    def finish(self) -> None:
        """Make the controllers that several stages share."""
        for driver, entries in self._waiting.items():
            kind, key, _ = _SHARED[driver]
            stages = {entry[key]: self.stages[name] for name, entry in entries.items()}
            emulator = kind(self.clock, stages)
            for name, entry in entries.items():
                self.emulators[name] = emulator
                entry["address"] = emulator.visa_address if driver == "esp301" else emulator.address

    def _plug_in(self, name: str, driver: str, emulator: Emulator) -> Entry:
        self.emulators[name] = emulator
        return {"driver": driver, "address": emulator.address}
