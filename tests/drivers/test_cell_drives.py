import motion
import pytest
from motion import go

from labtomo.drivers import PassingFault
from labtomo.errors import HardwareError, InputError
from labtomo.mock_hardware.liquid_crystal import D3050Emulator
from labtomo.mock_hardware.parts import Cell

rack, rig = motion.rack, motion.rig
every_drive = pytest.mark.parametrize("kind", motion.CELL_DRIVES)
raw = bytes.fromhex


@pytest.mark.parametrize(
    ("kind", "volts", "command", "query"),
    [
        ("lcc25", 1.234, b"volt1=1.234\r", b"volt1?\r"),
        ("klc101", 2.5, raw("01 20 06 00 D0 01 01 00 01 00 C4 09"), raw("02 20 01 01 50 01")),
        ("d3050", 2.5, b"ld:1,16384\r", b"ld:1,?\r"),
        ("d5020", 2.5, b"inv:1,2500\r", b"ver:?\r"),
    ],
)
def test_bytes_of_setting_and_reading(rig, kind, volts, command, query):
    r = rig(kind).ready()
    r.sent()
    r.axis.start_move(volts)
    assert r.sent() == command
    r.axis.wait()
    assert r.sent().endswith(query)


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        ("lcc25", b"*idn?\rvolt1=0.000\rvolt1?\rextern=0\rmode=1\renable=1\r"),
        (
            "klc101",
            raw("05 00 00 00 50 01") * 3
            + raw("01 20 06 00 D0 01 01 00 01 00 00 00  02 20 01 01 50 01  40 20 01 00 50 01")
            + raw("05 20 06 00 D0 01 01 00 01 00 D0 07  16 20 01 01 50 01  10 02 01 01 50 01"),
        ),
    ],
)
def test_removes_an_old_voltage_before_enabling(rig, kind, expected):
    r = rig(kind).ready()
    assert r.sent().startswith(expected)
    assert r.part.highest_voltage_v == 0


@every_drive
def test_every_millivolt_reaches_the_cell(rig, kind):
    r = rig(kind).ready()
    for volts in (0.001, 1.234, 1.235, 2.007, 9.999):
        assert go(r.axis, volts) == pytest.approx(volts, abs=1e-4)
        assert r.part.voltage_v == pytest.approx(volts, abs=1e-4)


@every_drive
def test_a_falling_voltage_settles_for_longer(rig, kind):
    r = rig(kind, settle_falling_s=2.0).ready()
    took = []
    for volts in (5, 1):
        began = r.clock.now()
        go(r.axis, volts)
        took.append(r.clock.now() - began)
    assert took[0] < 0.5
    assert took[1] > 2


@every_drive
def test_the_limit_is_the_lower_of_the_cells_and_the_drives(rig, kind):
    assert rig(kind, max_voltage_v=5).axis.limits == (0, 5)
    assert rig(kind, max_voltage_v=99).axis.limits[1] == {"d3050": 10, "d5020": 20}.get(kind, 25)


def test_needs_the_cells_limit(rack):
    with pytest.raises(InputError, match="needs the option 'max_voltage_v'"):
        rack.device("lcc25", "sim://unused", {}, name="A.x.controller")


@pytest.mark.parametrize(
    ("kind", "switch_off"),
    [
        ("lcc25", b"enable=0\r"),
        ("lcc25", b"mode=0\r"),
        ("klc101", raw("10 02 01 02 50 01")),
        ("klc101", raw("16 20 01 00 50 01")),
    ],
)
def test_a_voltage_that_does_not_reach_the_cell_is_not_read_back(rig, kind, switch_off):
    r = rig(kind).ready()
    go(r.axis, 3)
    r.emulator.host_writes(switch_off)
    with pytest.raises(PassingFault, match="output is off"):
        r.axis.position()
    go(r.axis, 3)
    assert r.part.voltage_v == 3


@pytest.mark.parametrize("left_over", [b" ", b"> ", b"volt1?\r7.000\r> ", b"7.0"])
def test_the_lcc25_reconnects_with_stale_bytes_waiting(rig, left_over):
    r = rig("lcc25").ready()
    go(r.axis, 2)
    assert r.emulator.bytes_waiting() == 0
    r.rack.close()
    r.emulator.reply(left_over)
    r.axis.connect()
    assert r.axis.position() == 2


def test_the_lcc25_gets_over_half_a_command(rig):
    r = rig("lcc25")
    r.emulator.host_writes(b"vol")
    assert r.axis.connect().model == "LCC25"


@pytest.mark.parametrize("line_end", ["\r", "\n", "\r\n"])
@pytest.mark.parametrize("answers_sets", [True, False])
def test_meadowlark_replies_may_take_any_of_the_possible_forms(rig, line_end, answers_sets):
    r = rig("d5020")
    r.emulator.line_end, r.emulator.answers_sets = line_end, answers_sets
    assert [go(r.ready().axis, 2.5), go(r.axis, 1)] == [2.5, 1]


def test_a_klc101_that_hides_its_mode_is_asked_for_its_output(rig):
    r = rig("klc101")
    r.emulator.hides_mode = True
    assert go(r.ready().axis, 3) == r.part.voltage_v == 3
    r.emulator.host_writes(raw("16 20 01 00 50 01"))
    with pytest.raises(PassingFault, match="output is off"):
        r.axis.position()


def test_d3050_counts_are_never_sent_to_a_d5020(rig, rack):
    r = rig("d5020")
    drive = rack.device("d3050", r.emulator.address, {"max_voltage_v": 5}, name="A.x.controller")
    for attempt in (drive.connect, drive.prepare):
        with pytest.raises(HardwareError, match="not a D3050"):
            attempt()
    assert b"ld:" not in r.sent()


def test_meadowlark_channels_are_separate(rack):
    cells = {1: Cell(rack.clock), 4: Cell(rack.clock)}
    address = D3050Emulator(rack.clock, cells).address
    for channel in cells:
        options = {"channel": channel, "max_voltage_v": 8}
        drive = rack.device("d3050", address, options, name=f"A.c{channel}.controller")
        drive.connect()
        go(drive, 2.0 * channel)
    assert [cell.voltage_v for cell in cells.values()] == pytest.approx([2, 8])
