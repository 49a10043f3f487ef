import sys
from math import inf
from unittest.mock import MagicMock

import pytest
import pyvisa
from counting import EFFICIENCIES, RATE_HZ, Scripted, connected, sent, steady_light
from motion import on_loopback

from labtomo.clock import Clock, VirtualClock
from labtomo.drivers import Rack, ports
from labtomo.drivers.roles import PassingFault
from labtomo.errors import HardwareError, InputError
from labtomo.mock_hardware.light import Dimming
from labtomo.mock_hardware.meters import (
    VOLTS_PER_WATT,
    WATTS_PER_HZ,
    MultimeterEmulator,
    PM100Emulator,
)
from labtomo.testing import MeterConformance, MeterSpecimen

WATTS = [WATTS_PER_HZ * RATE_HZ * efficiency for efficiency in EFFICIENCIES]
QUERIES = {"1": "MEAS:VOLT? (@101)", "3": "meas:voltage:dc? (@102)"}


def pm100(clock=None):
    return PM100Emulator(clock or VirtualClock(), steady_light(), 1)


def scripted(*replies):
    device = Scripted({b"*IDN?\n": b"THURLBY THANDAR,1906,0,1.07\r\n"})
    answers, receive = iter(replies), device.receive
    device.receive = lambda data: (
        device.reply(next(answers)) if data == b"READ?\n" else receive(data)
    )
    return device


class TestConformance(MeterConformance):
    @pytest.fixture(params=["pm100", "scpi"])
    def specimen(self, request, clock):
        if request.param == "pm100":
            emulator, options, readings = pm100(clock), {"range_w": 1e-3}, {1: WATTS[0]}
        else:
            emulator = MultimeterEmulator(clock, steady_light(), [1, 3])
            options = {"unit": "mW", "scale": 1000 / VOLTS_PER_WATT, "query": QUERIES}
            readings = {1: 1000 * WATTS[0], 3: 1000 * WATTS[1]}
        with emulator:
            yield MeterSpecimen(
                driver=request.param,
                emulator=emulator,
                options=options,
                readings=readings,
                block_light=lambda: emulator.light.dimmings.append(Dimming(clock.now(), inf, 1)),
            )


def test_a_power_meter_is_put_in_watts_on_a_fixed_range_and_never_zeroed():
    device = pm100()
    with connected("pm100", device, range_w=1e-3) as meter:
        meter.configure([1], 810.0)
        assert (device.unit, device.is_auto, device.wavelength_nm) == ("W", False, 810)
        assert device.range_w == pytest.approx(5.5e-3)
        assert b"ZERO" not in sent(device)
        meter.sample(1)
        assert sent(device) == b"READ?\n"


def test_a_damaged_reply_is_asked_for_again_with_the_settings_renewed():
    device = pm100()
    with connected("pm100", device, range_w=1e-3) as meter:
        meter.configure([1], None)
        device.inject("silence")
        device.unit = "DBM"
        assert meter.sample(1) == pytest.approx(WATTS[0], rel=0.02)


def test_light_beyond_the_range_is_no_reading():
    with connected("pm100", pm100(), range_w=1e-5) as meter:
        meter.configure([1], None)
        with pytest.raises(PassingFault, match="Raise range_w"):
            meter.sample(1)


@pytest.mark.parametrize(
    ("head", "wavelength_nm", "cause"),
    [
        ("no sensor,no sensor,no sensor,0,0,0", 810, "power head"),
        ("no sensor", 810, "power head"),
        ("ES120C,1,01-Mar-2024,3,18,34", 810, "power head"),
        ("S120C,1,01-Mar-2024,1,18,289", 1550, "WAV 1550.*-222"),
    ],
)
def test_a_head_that_cannot_measure_the_light_is_refused(head, wavelength_nm, cause):
    device = pm100()
    device.head = head
    with (
        connected("pm100", device, range_w=1e-3) as meter,
        pytest.raises(HardwareError, match=cause),
    ):
        meter.configure([1], wavelength_nm)


def test_another_instrument_is_named():
    with pytest.raises(HardwareError, match="1906"), connected("pm100", scripted(), range_w=1.0):
        pass


@pytest.mark.parametrize(
    ("reply", "value"),
    [
        (b"+1.78912E-1 VDC\r\n", 0.178912),
        (b"-.5\n", -0.5),
        (b" 12\r\n", 12),
        (b"1.5E+0MADC\n", 1.5),
    ],
)
def test_the_ways_to_write_a_reading(reply, value):
    with connected("scpi", scripted(reply), unit="V") as meter:
        assert meter.sample(1) == value


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        (b"9.9E37\n", "over its range"),
        (b"-9.91E+37\n", "over its range"),
        (b"+OVERLOAD  VDC\r\n", "over its range"),
        (b"1.5,2.5\n", "cannot understand"),
        (b"nan\n", "cannot understand"),
        (b"1.5E\n", "unit changed"),
        (b"812.3 mV\n", "unit changed"),
    ],
)
def test_what_is_no_reading(reply, cause):
    with connected("scpi", scripted(b"0.9 V\n", *[reply] * 3), unit="V") as meter:
        meter.sample(1)
        with pytest.raises(PassingFault, match=cause):
            meter.sample(1)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"query": "FETC?"}, "old reading"),
        ({"query": "READ?\n*RST"}, "one line"),
        ({"setup": ["VOLT:RANG?"]}, "must not be a query"),
        ({"scale": 0.0}, "cannot be 0"),
    ],
)
def test_options_that_would_give_wrong_readings_are_refused(options, cause):
    with Rack(VirtualClock(), print) as rack, pytest.raises(InputError, match=cause):
        rack.device("scpi", "COM3", {"unit": "V", **options}, name="counter")


def test_a_mistyped_set_up_command_is_named():
    device = MultimeterEmulator(VirtualClock(), steady_light(), [1])
    options = {"unit": "V", "setup": ["CONF:VOLT 10", "VOLT:NPCL 1"], "error_query": "SYST:ERR?"}
    with connected("scpi", device, **options) as meter, pytest.raises(HardwareError, match="NPCL"):
        meter.configure([1], None)


def test_usb_is_read_in_whole_messages_and_only_after_a_query(monkeypatch):
    device, adapter = pm100(), MagicMock()

    def read_message():
        device.clock.sleep(0.2)
        assert adapter.connection.timeout > 200
        return device.host_reads(999) or pytest.fail("a read that nothing asked for")

    adapter.write_bytes, adapter.connection.read_raw = device.host_writes, read_message
    monkeypatch.setattr(ports, "_SharedManagerAdapter", lambda *_, **__: adapter)
    address = "USB0::0x1313::0x8078::P0000001::INSTR"
    with device, Rack(device.clock, print) as rack:
        meter = rack.device("pm100", address, {"range_w": 1e-3}, name="counter")
        meter.connect()
        meter.configure([1], 810.0)
        assert meter.sample(1) == pytest.approx(WATTS[0], rel=0.02)
        rack.close()
        missing = pyvisa.errors.VisaIOError(pyvisa.constants.StatusCode.error_resource_not_found)
        monkeypatch.setattr(ports, "_SharedManagerAdapter", MagicMock(side_effect=missing))
        with pytest.raises(HardwareError, match="TLPM"):
            meter.connect()


@pytest.mark.skipif(sys.platform == "win32", reason="serves the emulator with select")
@pytest.mark.filterwarnings("ignore:It is not known whether this device support SCPI")
def test_pymeasures_client_reads_the_emulator():
    from pymeasure.instruments.thorlabs import ThorlabsPM100USB

    with pm100(Clock()) as device, on_loopback(device) as port:
        device.unit, device.is_auto, device.range_w = "W", False, 1.0
        ends = {"read_termination": "\n", "write_termination": "\n", "timeout": 10_000}
        client = ThorlabsPM100USB(f"TCPIP::127.0.0.1::{port}::SOCKET", visa_library="@py", **ends)
        client.wavelength = 810
        assert (client.sensor_name, client.wavelength) == ("S120C", 810)
        assert client.power == pytest.approx(WATTS[0], rel=0.04)
        client.adapter.connection.close()
    assert not device.errors


@pytest.mark.skipif(sys.platform == "win32", reason="serves the emulator with select")
def test_qmis_client_reads_the_emulator():
    library = pytest.importorskip("qmi.instruments.thorlabs.pm100d")
    with pm100(Clock()) as device, on_loopback(device) as port:
        device.unit = "W"
        client = library.Thorlabs_PM100D(MagicMock(), "meter", f"tcp:127.0.0.1:{port}")
        client.open()
        try:
            client.set_range(1e-3)
            client.set_wavelength(810)
            assert (client.get_idn().model, client.get_sensor_info().name) == ("PM100D", "S120C")
            assert (client.get_autorange(), client.get_wavelength()) == (False, 810)
            assert client.get_power() == pytest.approx(WATTS[0], rel=0.04)
        finally:
            client.close()
