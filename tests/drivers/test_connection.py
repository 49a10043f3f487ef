import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import motion
import pytest
import serial
from motion import go
from serial.tools.list_ports_common import ListPortInfo

from labtomo.clock import Cancelled, Clock, VirtualClock
from labtomo.drivers import Identity, Line, Options, PassingFault, PortDriver, Rack, Site
from labtomo.drivers.connection import Connection
from labtomo.errors import HardwareError
from labtomo.mock_hardware.emulator import LineEmulator

rack, rig = motion.rack, motion.rig
needs_pty = pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")


class Parrot(LineEmulator):
    latency_s = 1e-4

    def execute(self, line):
        self.reply(line.encode() + b"\n")


class ParrotDriver(PortDriver):
    line = Line(9600, "\n", "\n")
    loudness = PortDriver.measurement("12.5", "Get a PyMeasure property.")

    def identify(self):
        return Identity(self.query("parrot", "parrot")[0])


def parrots(clock, address, count=1):
    connection = Connection(address, ParrotDriver.line, clock)
    site = Site("bird", address, clock, print, lambda line: connection)
    drivers = [ParrotDriver(site, Options()) for _ in range(count)]
    drivers[0].connect()
    return drivers


@pytest.fixture(params=["address", "visa_address"])
def parrot(request):
    with Parrot(VirtualClock()) as emulator:
        (driver,) = parrots(emulator.clock, getattr(emulator, request.param))
        yield driver, emulator
        driver.adapter.close()


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("silence", "no reply from .* within 1 s"),
        ("late", "no reply"),
        ("truncated", "incomplete"),
        ("garbled", "cannot understand|incomplete"),
    ],
)
def test_a_bad_reply_is_a_fault_and_the_next_query_is_in_step(parrot, fault, message):
    driver, emulator = parrot
    emulator.inject(fault)
    with pytest.raises(PassingFault, match=message):
        driver.query("12.5", r"\d+\.\d")
    assert [driver.ask(word) for word in "abc"] == list("abc")


def test_pymeasure_properties_are_as_strict(parrot):
    driver, emulator = parrot
    assert driver.loudness == 12.5
    emulator.inject("truncated")
    with pytest.raises(PassingFault):
        driver.loudness  # noqa: B018


def test_endless_chatter_does_not_extend_the_deadline(parrot):
    driver, emulator = parrot

    def chatter():
        emulator.reply(b".")
        emulator.schedule(emulator.now + 0.02, chatter)

    emulator.inject("truncated")
    emulator.schedule(emulator.clock.now(), chatter)
    began = emulator.clock.now()
    with pytest.raises(PassingFault), driver.exchange():
        driver.read()
    assert emulator.clock.now() - began < 1.2


def test_a_waiting_reply_counts_after_the_process_was_held_up(parrot):
    driver, emulator = parrot
    with driver.exchange():
        driver.write("here")
        emulator.clock.sleep(60)
        assert driver.read() == "here"


def test_connect_reopens_a_port_that_was_lost_unnoticed(parrot):
    driver, emulator = parrot
    emulator.inject("disconnect")
    assert driver.connect() == Identity("parrot")


def test_a_port_in_use_or_missing_says_what_to_do(parrot):
    driver, emulator = parrot
    with pytest.raises(HardwareError, match=r"bird: cannot open .* in use\. Close"):
        parrots(emulator.clock, driver.address)
    emulator.close()
    with pytest.raises(HardwareError, match="no such port"):
        parrots(emulator.clock, driver.address)


def test_closing_one_visa_port_leaves_the_others_open():
    with Parrot(clock := VirtualClock()) as one, Parrot(clock) as other:
        (first,), (second,) = parrots(clock, one.visa_address), parrots(clock, other.visa_address)
        first.adapter.close()
        assert second.ask("alive") == "alive"


def test_the_address_that_visa_makes_on_windows_is_served():
    with (
        Parrot(VirtualClock()) as emulator,
        serial.serial_for_url(f"COM{emulator.address}") as port,
    ):
        port.write(b"hello\n")
        assert port.read(6) == b"hello\n"


def test_threads_that_share_a_connection_get_their_own_replies():
    def talk(number):
        words = [f"{number}-{k}" for k in range(50)]
        return [drivers[number].ask(word) for word in words] == words

    with Parrot(Clock()) as emulator, ThreadPoolExecutor(4) as pool:
        drivers = parrots(emulator.clock, emulator.address, 4)
        assert all(pool.map(talk, range(4)))


def test_another_thread_cancels_a_read_in_real_time():
    with Parrot(Clock()) as emulator:
        (driver,) = parrots(emulator.clock, emulator.address)
        threading.Timer(0.02, emulator.clock.cancel).start()
        with pytest.raises(Cancelled), driver.exchange(60):
            driver.read()
        assert driver.ask("again") == "again"


@pytest.mark.slow
@needs_pty
@pytest.mark.parametrize(("kind", "form"), [("ell14", "{}"), ("klc101", "ASRL{}::INSTR")])
def test_a_driver_runs_over_a_pseudo_terminal_and_has_it_to_itself(kind, form):
    made = motion.specimen(kind, clock := Clock())
    with (
        motion.on_pseudo_terminal(made.emulator) as path,
        Rack(clock, print) as rack,
        Rack(clock, print) as rival,
    ):
        arguments = made.driver, form.format(path), made.options
        axis = rack.device(*arguments, name=motion.name_of(kind))
        axis.connect()
        with pytest.raises(HardwareError, match="in use"):
            rival.device(*arguments, name=motion.name_of(kind)).connect()
        assert go(axis, 4.5) == pytest.approx(4.5, abs=0.002)


@pytest.mark.slow
def test_a_driver_runs_over_a_loopback_visa_socket():
    made = motion.specimen("esp301", clock := Clock(), position=0.5)
    with motion.on_loopback(made.emulator) as port, Rack(clock, print) as rack:
        axis = rack.device("esp301", f"TCPIP::127.0.0.1::{port}::SOCKET", {}, name="A.x.rotator")
        assert axis.connect().model == "ESP301"
        assert go(axis, 1.25) == 1.25 == made.part.motor_position()


@needs_pty
def test_a_missing_port_says_how_to_find_the_right_one(rack, tmp_path, monkeypatch):
    ports = [ListPortInfo(name, skip_link_detection=True) for name in ("COM10", "COM4")]
    ports[0].description = "FT230X"
    monkeypatch.setattr("labtomo.drivers.ports.comports", lambda: ports)
    with pytest.raises(HardwareError, match=r"no such port.*are COM4, COM10 \(FT230X\)\.$"):
        rack.device("ell14", str(tmp_path / "ttyUSB9"), {}, name="A.x.rotator").connect()
