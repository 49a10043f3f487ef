import motion
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from motion import go

from labtomo.drivers import Identity, PassingFault
from labtomo.drivers.elliptec import parse_reply
from labtomo.errors import HardwareError
from labtomo.mock_hardware.elliptec import ELL14Bus
from labtomo.mock_hardware.stages import make_stage

rack, rig = motion.rack, motion.rig


def mounts_on_a_bus(rack, numbers):
    stages = {n: make_stage("ELL14", rack.clock, seed=n, position=11.0 * n) for n in numbers}
    bus = ELL14Bus(rack.clock, stages)
    mounts = {
        n: rack.device("ell14", bus.address, {"bus_address": n}, name=f"A.p{n}.rotator")
        for n in numbers
    }
    for mount in mounts.values():
        mount.connect()
        mount.prepare()
    return bus, stages, mounts


def test_bytes_on_the_wire(rig):
    r = rig("ell14", speed_percent=50)
    assert r.axis.connect() == Identity("ELL14", "11400517", "17")
    assert r.sent() == b"\r" + b"0in" * 3
    r.axis.prepare()
    assert r.sent() == b"0gs0sv320ho0"
    for angle, command in {45: b"0ma00004600", -45: b"0maFFFFBA00"}.items():
        r.axis.start_move(angle)
        assert r.sent() == command
        r.axis.wait()
        assert r.axis.position() == pytest.approx(angle, abs=0.01)
        assert r.sent() == b"0gp"  # It confirms the position that the mount announced.


def test_captured_replies():
    information = parse_reply("2IN0E1140051720231701016800023000")
    assert (information.bus_address, int(information.data[22:], 16)) == (2, 143360)
    assert parse_reply("0PO00003040").number * 360 / 143360 == pytest.approx(31.02, abs=0.005)


@given(st.integers(0, 15), st.integers(-(2**31), 2**31 - 1), st.data())
def test_a_position_is_decoded_whole_or_not_at_all(address, pulses, data):
    line = f"{address:X}PO{pulses % 2**32:08X}"
    assert (parse_reply(line).bus_address, parse_reply(line).number) == (address, pulses)
    cut = data.draw(st.integers(0, len(line) - 1))
    stranger = data.draw(st.sampled_from(" +-_xa\n\xff\xb2"))
    assert parse_reply(line[:cut] + line[cut + 1 :]) is None
    assert parse_reply(line[:cut] + stranger + line[cut + 1 :]) is None


@pytest.mark.parametrize("pulses", [143360, 262144, 136533])
def test_the_scale_comes_from_the_mount(rig, pulses):
    r = rig("ell14")
    r.emulator.pulses_per_turn = pulses
    go(r.ready().axis, 200)
    assert r.part.motor_position() == pytest.approx(200, abs=0.002)


@pytest.mark.parametrize("wraps", [False, True])
@pytest.mark.parametrize(("start", "end"), [(355, 365), (365, 355), (5, -5), (-5, 5)])
def test_crosses_a_full_turn_the_short_way(rig, start, end, wraps):
    r = rig("ell14").ready()
    r.emulator.wraps = wraps
    go(r.axis, start)
    began = r.clock.now()
    assert go(r.axis, end) == pytest.approx(end, abs=0.002)
    path = [r.part.motor_position(t) for t in np.linspace(began, r.clock.now(), 200)]
    assert np.abs(np.diff(path)).sum() == pytest.approx(10, abs=0.01)


def test_mounts_on_one_bus_move_in_turn_and_read_their_own_angles(rack):
    bus, stages, mounts = mounts_on_a_bus(rack, [0, 2, 10, 15])
    bus.announces_busy = True
    for n, mount in mounts.items():
        mount.start_move(170 - 9 * n)
    for n, mount in reversed(mounts.items()):
        mount.wait()
        assert mount.position() == pytest.approx(170 - 9 * n, abs=0.002)
        assert stages[n].motor_position() == pytest.approx(170 - 9 * n, abs=0.002)
    assert bus.collisions == 0
    assert len({mount.shared_bus for mount in mounts.values()} - {""}) == 1


def test_a_stall_is_blamed_on_the_mount_that_stalled(rack):
    _, stages, mounts = mounts_on_a_bus(rack, [0, 1])
    stages[0].stall()
    mounts[0].start_move(90)
    assert go(mounts[1], 45) == 45
    with pytest.raises(PassingFault, match=r"A\.p0\.rotator stopped at .* a mechanical time-out"):
        mounts[0].wait()


def test_a_mount_that_times_out_a_few_pulses_from_its_target_has_arrived(rig):
    r = rig("ell14").ready()
    r.emulator.times_out, r.emulator.miss_pulses = True, 3
    assert go(r.axis, 45) == pytest.approx(45 + 3 * 360 / 143360)
    with pytest.raises(PassingFault, match="reports a mechanical time-out"):
        r.axis.prepare()


@pytest.mark.parametrize("kind", ["ell16", "ell21"])
def test_the_newer_mounts_have_65536_pulses_a_turn(rig, kind):
    r = rig(kind)
    assert r.axis.connect().model == kind.upper()
    r.axis.start_move(45)
    assert r.sent().endswith(b"0ma00002000")


def test_pauses_between_moves(rig):
    r = rig("ell14")
    r.emulator.needs_pause = True
    r.ready()
    assert [go(r.axis, angle) for angle in (45, 90, 22.5)] == [45, 90, 22.5]


def test_passes_over_handset_reports(rig):
    r = rig("ell14").ready()
    go(r.axis, 45)
    r.emulator.reply(b"0BS00\r\n0BO00001000\r\n")
    assert r.axis.position() == 45


def test_an_absent_bus_address_is_named(rack):
    bus, _, mounts = mounts_on_a_bus(rack, [0])
    absent = rack.device("ell14", bus.address, {"bus_address": 3}, name="B.hwp.rotator")
    with pytest.raises(HardwareError, match=r"B\.hwp\.rotator: no reply.*bus_address 3"):
        absent.connect()
    assert go(mounts[0], 45) == 45
