"""A laboratory with Python code of its own, on a simulated table."""

import re
import sys
import threading
import tomllib
from contextlib import contextmanager
from types import ModuleType

import numpy as np
import pytest
from runs import STATE
from samples import ROOT

from labtomo.drivers.bridge import modules
from labtomo.mock_hardware import SimulatedTable
from labtomo.mock_hardware.light import Recording
from labtomo.physics import density_matrix

PLATES = {
    f"{arm} {word}": f"{arm}.{name}.rotator"
    for arm in "AB"
    for word, name in (("quarter", "qwp"), ("half", "hwp"))
}


def documented(heading, language):
    """The first block in `language` under a heading of the page on the bridge."""
    page = (ROOT / "docs" / "bridge.md").read_text(encoding="utf-8")
    section = page.partition(f"\n## {heading}\n")[2]
    return re.search(rf"^```{language}\n(.*?)^```", section, re.MULTILINE | re.DOTALL)[1]


class OurTable(ModuleType):
    """The module `ourtable`. `before` maps a function's name and call number to an action."""

    def __init__(self, table):
        super().__init__("ourtable")
        self.table, self.clock, self.light = table, table.clock, table.emulators["counter"].light
        self.before, self.calls, self.counted_while_moving = {}, [], False
        self._lock = threading.Lock()

    def turn(self, plate, degrees):
        with self._called("turn"):
            arrival = self.table.stages[PLATES[plate]].move(degrees)
        self.clock.sleep(arrival - self.clock.now())

    def angle(self, plate):
        with self._called("angle"):
            return self.table.stages[PLATES[plate]].motor_position() % 360

    def count_afresh(self, seconds):
        channels = tuple(detector.channel for detector in self.light.detectors)
        singles, pairs = self.light.totals(*self._gate(seconds), [channels], 2000)
        return *singles.values(), *pairs

    def tags_afresh(self, seconds):
        start, end = self._gate(seconds)
        times, channels = Recording(self.light, start).until(end)
        return times + round(start * 1e12), np.minimum(channels, 2)

    def _gate(self, seconds):
        with self._called("count"):
            start = self.clock.now()
        self.clock.sleep(seconds)
        self.counted_while_moving |= self.light.moves_between(start, self.clock.now())
        return start, self.clock.now()

    @contextmanager
    def _called(self, name):
        with self._lock:
            self.calls.append(name)
            self.before.get((name, self.calls.count(name)), lambda: None)()
            yield


def raising(error):
    def action():
        raise error

    return action


def first_bench():
    return tomllib.loads(documented("A first table", "toml"))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty working folder. Whatever is imported from it is forgotten after the test."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry])
    yield tmp_path
    for name in modules._imported:
        sys.modules.pop(name, None)
    modules._imported.clear()


@pytest.fixture
def ourtable(folder, monkeypatch):
    """The documented `bench.toml` and `mylab.py` in the working folder, and the table behind."""
    (folder / "mylab.py").write_text(documented("A first table", "py"))
    (folder / "bench.toml").write_text(documented("A first table", "toml"))
    with SimulatedTable(state=density_matrix(STATE)) as table:
        monkeypatch.setitem(sys.modules, "ourtable", OurTable(table))
        monkeypatch.setattr("labtomo.procedures.bench.Clock", lambda: table.clock)
        yield sys.modules["ourtable"]
