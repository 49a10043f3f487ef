import subprocess
import sys

import motion
import pytest

from labtomo.clock import VirtualClock
from labtomo.drivers import Rack
from labtomo.errors import HardwareError, InputError

rack, rig = motion.rack, motion.rig


@pytest.mark.parametrize(
    ("driver", "address", "options", "message"),
    [
        ("el14", "sim://a", {}, "no driver 'el14'. Did you mean 'ell14'"),
        (
            "ell14",
            "sim://a",
            {"bus_adress": 1},
            "no option 'bus_adress'. Did you mean 'bus_address'",
        ),
        ("ell14", "sim://a", {"bus_address": 16}, "rotator.bus_address cannot be 16"),
        ("ell14", "sim://a", {"bus_address": "1"}, "bus_address cannot be '1'"),
        ("ell14", "sim://a", {"bus_address": True}, "bus_address cannot be True"),
        ("ell14", "sim://a", {"tolerance_deg": float("nan")}, "tolerance_deg cannot be nan"),
        ("lcc25", "sim://a", {"max_voltage": 5}, "Did you mean 'max_voltage_v'"),
        ("ell14", " ", {}, "needs an address"),
        ("ell14", "hwgrep://nothing", {}, "is not a port"),
        ("ell14", "spy://sim://a?file=out.txt", {}, "is not a port"),
        ("esp301", "ASRLspy://sim://a::INSTR", {}, "is not a port"),
        ("ell14", "sim://a\0", {}, "is not a port"),
    ],
)
def test_bad_arguments_are_named(rack, driver, address, options, message):
    with pytest.raises(InputError, match=message) as caught:
        rack.device(driver, address, options, name="A.hwp.rotator")
    assert str(caught.value).startswith("A.hwp.rotator")


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (("ell14", "COM3", {}), ("ell14", "com3", {"bus_address": 0})),
        (("esp300", "COM3", {"axis": 2}), ("esp301", "ASRL3::INSTR", {"axis": 2})),
        (("k10cr1", "COM12", {}), ("kdc101", r"\\.\COM12", {})),
    ],
)
def test_refuses_one_axis_under_two_names(rack, first, second):
    rack.device(*first, name="A.hwp.rotator")
    with pytest.raises(InputError, match=r"A\.qwp\.rotator and A\.hwp\.rotator are the same"):
        rack.device(*second, name="A.qwp.rotator")


def test_refuses_two_protocols_on_one_port(rack):
    rack.device("ell14", "sim://a", {}, name="A.hwp.rotator")
    with pytest.raises(InputError, match="already used with another driver"):
        rack.device("smc100", "sim://a", {}, name="A.qwp.rotator")


def test_closes_its_ports_after_a_failure(rig):
    emulator = rig("ell14").emulator

    def fail():
        with Rack(VirtualClock(), print) as rack:
            rack.device("ell14", emulator.address, {"bus_address": 5}, name="A.x.rotator").connect()

    with pytest.raises(HardwareError):
        fail()
    assert emulator.received
    assert not emulator.in_use


def test_roles_and_the_plugin_import_no_instrument_library():
    code = (
        "import sys, labtomo.drivers.roles, labtomo.testing.plugin;"
        "print(*{'pymeasure', 'pyvisa', 'serial', 'numba', 'scipy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


@pytest.mark.parametrize(
    ("driver", "name", "offered", "withheld"),
    [
        ("tdc01", "A.x.rotator", "'tdc001'", "'tdc1'"),
        ("tdc001x", "counter", "'tdc1'", "'tdc001'"),
        ("smc200", "counter", "swabian", "smc100"),
        ("xps", "A.x.actuator", "esp301", "ell14"),
        ("kdc10", "A.x.controller", "'klc101'", "kdc101"),
    ],
)
def test_an_unknown_driver_is_met_with_those_of_its_role(rack, driver, name, offered, withheld):
    with pytest.raises(InputError, match='driver = "python"') as caught:
        rack.device(driver, "COM3", {}, name=name)
    assert offered in str(caught.value)
    assert withheld not in str(caught.value)
