"""One emulated example of every motion and retarder driver, and real ports to reach them by."""

import os
import select
import socket
import threading
from contextlib import ExitStack, contextmanager

import pytest

from labtomo.clock import Clock, VirtualClock
from labtomo.drivers import Rack
from labtomo.mock_hardware.apt import (
    K10CR1Emulator,
    K10CR2Emulator,
    KBD101Emulator,
    KDC101Emulator,
    TDC001Emulator,
)
from labtomo.mock_hardware.elliptec import ELL14Bus
from labtomo.mock_hardware.liquid_crystal import (
    D3050Emulator,
    D5020Emulator,
    KLC101Emulator,
    LCC25Emulator,
)
from labtomo.mock_hardware.newport import ConexCCEmulator, ESP301Emulator, SMC100Chain
from labtomo.mock_hardware.parts import Cell
from labtomo.mock_hardware.stages import make_stage
from labtomo.testing import AxisSpecimen

_CELL = {"max_voltage_v": 9.9996}
# Driver, stage or None for a cell, emulator, and options.
ROTATORS = {
    "ell14": ("ell14", "ELL14", lambda c, s: ELL14Bus(c, {0: s}), {}),
    "k10cr1": ("k10cr1", "K10CR1", K10CR1Emulator, {}),
    "ell16": ("ell16", "ELL14", lambda c, s: ELL14Bus(c, {0: s}, model=16), {}),
    "ell21": ("ell21", "ELL14", lambda c, s: ELL14Bus(c, {0: s}, model=21), {}),
    "k10cr2": ("k10cr2", "K10CR2", K10CR2Emulator, {}),
    "ddr25": ("kbd101", "DDR25", KBD101Emulator, {"stage": "DDR25"}),
    "tdc001": ("tdc001", "PRM1Z8", lambda c, s: TDC001Emulator(c, s, "PRM1Z8"), {}),
    "prm1z8": ("kdc101", "PRM1Z8", lambda c, s: KDC101Emulator(c, s, "PRM1Z8"), {}),
    "esp301": ("esp301", "PR50CC", lambda c, s: ESP301Emulator(c, {1: s}), {}),
    "smc100": ("smc100", "PR50CC", lambda c, s: SMC100Chain(c, {1: s}), {}),
}
ACTUATORS = {
    "z825b": ("kdc101", "Z825B", lambda c, s: KDC101Emulator(c, s, "Z825B"), {}),
    "tdc001-mts": ("tdc001", "Z825B", lambda c, s: TDC001Emulator(c, s, "MTS25-Z8"), {}),
    "esp-linear": ("esp300", "TRA25CC", lambda c, s: ESP301Emulator(c, {1: s}, linear=(1,)), {}),
    "conex-cc": ("conex-cc", "TRA25CC", lambda c, s: ConexCCEmulator(c, {1: s}, linear=(1,)), {}),
}
CELL_DRIVES = {
    "lcc25": ("lcc25", None, LCC25Emulator, _CELL),
    "klc101": ("klc101", None, KLC101Emulator, _CELL),
    "d3050": ("d3050", None, lambda c, cell: D3050Emulator(c, {1: cell}), _CELL),
    "d5020": ("d5020", None, lambda c, cell: D5020Emulator(c, {1: cell}), _CELL),
}
MOTORS = ROTATORS | ACTUATORS
AXES = MOTORS | CELL_DRIVES


def specimen(kind, clock, position=7.0):
    driver, stage, make_emulator, options = AXES[kind]
    part = make_stage(stage, clock, position=position) if stage else Cell(clock)
    emulator = make_emulator(clock, part)
    return AxisSpecimen(driver=driver, emulator=emulator, part=part, options=options)


def name_of(kind):
    role = "rotator" if kind in ROTATORS else "actuator" if kind in ACTUATORS else "controller"
    return f"A.element.{role}"


class Rig:
    """One driver in a rack, with its emulator and the part that it moves."""

    def __init__(self, kind, position=7.0, **options):
        self.clock = VirtualClock()
        made = specimen(kind, self.clock, position)
        self.emulator, self.part = made.emulator, made.part
        self.rack = Rack(self.clock, print)
        options = {**made.options, **options}
        self.axis = self.rack.device(
            made.driver, self.emulator.address, options, name=name_of(kind)
        )

    def ready(self):
        self.axis.connect()
        self.axis.prepare()
        return self

    def sent(self):
        """What the driver has sent since this was last called."""
        data = bytes(self.emulator.received)
        self.emulator.received.clear()
        return data


def go(axis, target):
    axis.start_move(target)
    axis.wait()
    return axis.position()


class HastyClock(Clock):
    """Runs 200 times as fast as real time, for emulators that another program talks to."""

    def now(self):
        return 200 * super().now()


@contextmanager
def _serving(emulator, open_line):
    done = threading.Event()

    def relay():
        line, receive, send = open_line()
        while not done.is_set():
            if select.select([line], [], [], 0.002)[0]:
                if not (data := receive(4096)):
                    return
                emulator.host_writes(data)
            if reply := emulator.host_reads(4096):
                send(reply)

    thread = threading.Thread(target=relay, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join(5)
        emulator.close()


@contextmanager
def on_pseudo_terminal(emulator):
    """The path of a new pseudo-terminal with `emulator` at its far end."""
    import tty

    far, near = os.openpty()
    tty.setraw(near)
    try:
        with _serving(
            emulator, lambda: (far, lambda n: os.read(far, n), lambda b: os.write(far, b))
        ):
            yield os.ttyname(near)
    finally:
        os.close(far)
        os.close(near)


@contextmanager
def on_loopback(emulator):
    """The number of a new loopback port that serves `emulator` to one client."""
    clients = []

    def accept():
        clients.append(client := server.accept()[0])
        return client, client.recv, client.sendall

    with socket.create_server(("127.0.0.1", 0)) as server, _serving(emulator, accept):
        yield server.getsockname()[1]
    for client in clients:
        client.close()


@pytest.fixture
def rig():
    """Makes `Rig`s, and closes them after the test."""
    with ExitStack() as stack:

        def make(kind, **options):
            made = Rig(kind, **options)
            stack.enter_context(made.emulator)
            stack.enter_context(made.rack)
            return made

        yield make


@pytest.fixture
def rack():
    """An empty rack, whose virtual clock is `rack.clock`."""
    clock = VirtualClock()
    with Rack(clock, print) as made:
        made.clock = clock
        yield made
