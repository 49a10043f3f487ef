"""Simulated runs and the command line, for tests."""

import json
import subprocess
import sys
from dataclasses import dataclass
from itertools import pairwise, product
from pathlib import Path

import numpy as np
import pytest

import labtomo
from labtomo.mock_hardware import SimulatedTable
from labtomo.physics import density_matrix, trace_distance
from labtomo.store.reader import read_run

#: Entangled, complex, and changed by swapping the arms or by conjugation.
STATE = "0.6,0.3j,-0.2+0.1j,0.4-0.55j"
#: The counters that no named table has.
FURTHER_COUNTERS = ("multiharp", "hydraharp", "picoharp", "swabian-network", "manual")
QUICK = {"method": "mle", "resamples": 20, "report": False}


def sweep(table, out, procedure="two-qubit", **options):
    """A run with the cheapest analysis."""
    return labtomo.run(procedure, table, out=out, **QUICK | options)


def bright_bell_table(seed=0, **options):
    """A table whose bench has the true plates, so that they add nothing to an error."""
    table = SimulatedTable(
        seed=seed, **{"state": density_matrix("phi+"), "pair_rate_hz": 500_000} | options
    )
    for arm in table.bench["arms"]:
        for element in arm["elements"]:
            name = f"{arm['name']}.{element['name']}"
            element["zero_deg"] = table.truth.zeros_deg[name]
            element["retardance_deg"] = table.truth.retardances_deg[name]
        arm["splitter"] |= table.truth.splitters[arm["name"]]
    return table


def exactly_known_table(seed=0, **options):
    """The same, with a bench that says so."""
    table = bright_bell_table(seed, **options)
    for arm in table.bench["arms"]:
        for element in arm["elements"]:
            element |= {"zero_tolerance_deg": 0.0, "retardance_tolerance_deg": 0.0}
        arm["splitter"]["tolerance"] = 0.0
    return table


def k10cr1_table(seed=0, state=None, **options):
    """Arms A and C of `kinesis` are on K10CR1 stages; one detector each makes 36 settings."""
    pair = density_matrix("phi+") if state is None else state
    photons = np.einsum("acAC,bB->abcABC", pair.reshape(2, 2, 2, 2), np.eye(2) / 2)
    table = exactly_known_table(seed, name="kinesis", state=photons.reshape(8, 8), **options)
    first, _, third = table.bench["arms"]
    table.bench["arms"] = [arm | {"detectors": arm["detectors"][:1]} for arm in (first, third)]
    return table


def distance(result, state):
    return float(trace_distance(result.rho, density_matrix(state)))


def stored(folder):
    return read_run(Path(folder)).contents


def note_kinds(folder):
    return [note.kind for note in stored(folder).notes]


def assert_no_equivalent_is_nearer(rig, steps):
    """A quarter-wave plate is the same after half a turn, and a half-wave one after a quarter."""
    for last, step in pairwise(step.positions for step in steps):
        for quarter, half in product((-180, 0, 180), (-180, -90, 0, 90, 180)):
            shifts = {"A.qwp.rotator": quarter, "A.hwp.rotator": half}
            other = {axis: at + shifts[axis] for axis, at in step.items()}
            assert rig.travel_time_s(last, step) <= rig.travel_time_s(last, other) + 1e-3


def matrix(parts):
    return np.array(parts["real"]) + 1j * np.array(parts["imag"])


@dataclass
class Outcome:
    code: int
    out: str
    err: str

    @property
    def objects(self):
        return [json.loads(line) for line in self.out.splitlines()]


def command(capsys, *words):
    """Run the command line in this process."""
    from labtomo.cli import main

    capsys.readouterr()
    with pytest.raises(SystemExit) as stop:
        main([str(word) for word in words])
    return Outcome(stop.value.code, *capsys.readouterr())


def python(code, *arguments, **options):
    """Run code in a new interpreter, and give what it printed."""
    done = subprocess.run(
        [sys.executable, "-c", code, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=280,
        **options,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
