"""A sweep with moves of 0.2 s on the real clock: a laboratory's functions against the drivers."""

import tempfile
import time
from contextlib import ExitStack, chdir
from pathlib import Path
from statistics import median

import labtomo
from labtomo.mock_hardware import SimulatedTable, Stage
from labtomo.mock_hardware.elliptec import ELL14Bus
from labtomo.store.reader import read_run

MOVE_S, DWELL_S, ROUNDS = 0.2, 0.1, 3
MYLAB = f"""
import time

angles = {{}}

def move(plate, degrees):
    time.sleep({MOVE_S})
    angles[plate] = degrees

def position(plate):
    return angles[plate]

def count(seconds):
    time.sleep(seconds)
    return {{1: 2000, 3: 2000, (1, 3): 200}}
"""


class SteadyStage(Stage):
    """Every move takes `MOVE_S`, however far it goes."""

    def move(self, target, **_):
        return super().move(target, speed=max(abs(target - self.motor_position()), 1e-9) / MOVE_S)


def with_drivers(table, held):
    """An ELL14 on a port of its own for each plate, so that they too move together."""
    for name in table.stages:
        stage = SteadyStage(table.clock, speed=1e6, acceleration=1e9)
        bus = held.enter_context(ELL14Bus(table.clock, {0: stage}))
        table.replace_device(name, "ell14", bus.address)


def with_functions(table, threads):
    for name in table.stages:
        functions = {"move": "mylab:move", "read": "mylab:position", "threads": threads}
        table.replace_device(name, "python", args=[name], **functions)
    table.bench["counter"] = {"driver": "python", "count": "mylab:count", "half_window_ps": 2000}


def seconds(equip, order, folder):
    """From the call, with its connecting, to the end of the last gate."""
    with SimulatedTable(realtime=True) as table, ExitStack() as held:
        equip(table, held)
        began = time.time()
        options = {"dwell": DWELL_S, "order": order, "method": "linear", "report": False}
        labtomo.run("two-qubit", table, out=folder, **options)
    rows = read_run(folder).contents.rows
    assert len(rows) == 36
    return rows[-1].end_unix_s - began, rows[-1].end_unix_s - rows[0].start_unix_s


def compare(order):
    ways = {
        "Built-in drivers": with_drivers,
        "Python functions": lambda table, _: with_functions(table, True),
        "The same, `threads = false`": lambda table, _: with_functions(table, False),
    }
    times = {way: [] for way in ways}
    with tempfile.TemporaryDirectory() as name, chdir(name):
        Path("mylab.py").write_text(MYLAB)
        for round_ in range(ROUNDS):
            for number, (way, equip) in enumerate(ways.items()):
                times[way].append(seconds(equip, order, Path(f"run-{round_}-{number}")))
    print(f"\n| `--order {order}` | Whole run (s) | First to last gate (s) | Ratio | Worst ratio |")
    print("|---|---|---|---|---|")
    peers = [sweep for _, sweep in times["Built-in drivers"]]
    for way, measured in times.items():
        whole, sweeps = zip(*measured, strict=True)
        ratios = [sweep / peer for sweep, peer in zip(sweeps, peers, strict=True)]
        figures = f"{median(whole):.1f} | {median(sweeps):.1f} | {median(ratios):.2f}"
        print(f"| {way} | {figures} | {max(ratios):.2f} |")


if __name__ == "__main__":
    compare("fastest")
    compare("textbook")
