import io
import struct
from types import SimpleNamespace

import motion
import pytest
from hypothesis import given
from hypothesis import strategies as st
from motion import go

from labtomo.bench.tables import DeviceSpec
from labtomo.drivers import Identity, PassingFault
from labtomo.drivers.apt import Frame, read_frame
from labtomo.errors import HardwareError, InputError
from labtomo.mock_hardware.apt import TDC001Emulator
from labtomo.mock_hardware.stages import make_stage

rack, rig = motion.rack, motion.rig
every_stage = pytest.mark.parametrize("kind", ["k10cr1", "k10cr2", "prm1z8", "tdc001", "z825b"])
raw = bytes.fromhex


def test_bytes_of_connecting_and_preparing(rig):
    r = rig("k10cr1")
    assert r.axis.connect() == Identity("K10CR1", "55000123", "1.0.3")
    assert r.sent() == raw("18 00 00 00 50 01") + raw("05 00 00 00 50 01") * 3
    r.axis.prepare()
    assert r.sent().startswith(
        raw("12 00 00 00 50 01  10 02 01 01 50 01")
        + raw("13 04 0E 00 D0 01 01 00 00 00 00 00 AC 3A 00 00 52 55 5E 04  14 04 01 00 50 01")
        + raw("40 04 0E 00 D0 01 01 00 02 00 01 00 27 7B 5E 04 55 55 08 00  41 04 01 00 50 01")
        + raw("3A 04 06 00 D0 01 01 00 55 15 02 00  3B 04 01 00 50 01")
        + raw("92 04 00 00 50 01  29 04 01 00 50 01") * 3
        + raw("43 04 01 00 50 01")
    )
    r.axis.position()
    assert r.sent() == raw("11 04 01 00 50 01") * 4
    r.axis.stop()
    assert r.sent() == raw("65 04 01 02 50 01")


@pytest.mark.parametrize(
    ("kind", "options", "target", "counts"),
    [
        ("k10cr1", {}, 45, "00 C0 5D 00"),
        ("k10cr1", {}, -45, "00 40 A2 FF"),
        ("prm1z8", {}, 45, "70 51 01 00"),
        ("tdc001", {}, 45, "70 51 01 00"),
        ("k10cr2", {}, 45, "00 C0 5D 00"),
        ("ddr25", {}, 45, "20 BF 02 00"),
        ("z825b", {}, 1, "FB 86 00 00"),
        ("z825b", {}, 0.1, "7F 0D 00 00"),
        ("z825b", {"counts_per_mm": 34304}, 1, "00 86 00 00"),
    ],
)
def test_raw_counts_of_a_move(rig, kind, options, target, counts):
    r = rig(kind, **options).ready()
    r.axis.start_move(target)
    assert r.sent().endswith(raw("53 04 06 00 D0 01 01 00" + counts))


@pytest.mark.parametrize(
    ("kind", "acceleration", "speed"),
    [("prm1z8", 10 * 14.66, 10 * 42941.66), ("z825b", 1.5 * 263.8443, 2.2 * 772981.3692)],
)
def test_servo_speeds_follow_the_published_scales(rig, kind, acceleration, speed):
    sent = rig(kind).ready().sent()
    found = struct.unpack_from("<2i", sent, sent.index(raw("13 04 0E 00 D0 01")) + 12)
    assert found == pytest.approx((acceleration, speed), abs=0.6)


@pytest.mark.parametrize(("kind", "role"), [("prm1z8", "actuator"), ("z825b", "rotator")])
def test_refuses_the_scale_of_another_stage(rig, rack, kind, role):
    address = rig(kind).emulator.address
    with pytest.raises(HardwareError, match="a KDC101 with a"):
        rack.device("kdc101", address, {}, name=f"A.x.{role}").connect()


def test_refuses_another_model(rig, rack):
    with pytest.raises(HardwareError, match="is 'KDC101', not a K10CR1"):
        rack.device("k10cr1", rig("prm1z8").emulator.address, {}, name="A.x.rotator").connect()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stage": "Z825B"}, "Z825B is no rotator"),
        ({"counts_per_mm": 34304}, "remove its option 'counts_per_mm'"),
        ({"speed_deg_per_s": 26}, "at most 25"),
    ],
)
def test_refuses_options_that_do_not_fit_the_stage(rack, options, message):
    with pytest.raises(InputError, match=message):
        rack.device("kdc101", "sim://unused", options, name="A.x.rotator")


@every_stage
@pytest.mark.parametrize("miss", [-3, -1, 2])
def test_accepts_a_move_that_ends_a_few_counts_off(rig, kind, miss):
    r = rig(kind).ready()
    go(r.axis, 1)
    r.emulator.miss_counts = miss
    scale = r.axis.settings()[f"counts_per_{r.axis.unit}"]
    assert go(r.axis, 0) * scale == pytest.approx(miss)


@every_stage
def test_refuses_a_move_that_ends_far_off(rig, kind):
    r = rig(kind).ready()
    r.emulator.miss_counts = 20000
    with pytest.raises(PassingFault, match=r"stopped at .* instead of 3"):
        go(r.axis, 3)


@every_stage
def test_needs_no_report_of_homing_or_arrival(rig, kind):
    r = rig(kind)
    r.emulator.ends_silently = True
    go(r.ready().axis, 3)
    assert r.part.motor_position() == pytest.approx(3, abs=0.001)


@every_stage
def test_homing_that_does_not_happen_is_a_fault(rig, kind):
    r = rig(kind)
    r.emulator.ignores_homing = True
    with pytest.raises(PassingFault, match="did not home"):
        r.ready()


@every_stage
def test_a_stage_that_moves_at_zero_speed_is_given_up(rig, kind, monkeypatch):
    r = rig(kind)
    monkeypatch.setattr(r.axis, "_store", lambda *parameters: None)
    with pytest.raises(PassingFault, match="homing did not end in time"):
        r.ready()
    assert r.clock.now() < 130
    assert r.sent().endswith(raw("65 04 01 02 50 01"))


@pytest.mark.parametrize(
    ("kind", "worst", "slow"),
    [("k10cr1", 355.9, {"speed_deg_per_s": 2}), ("z825b", 25.0, {"speed_mm_per_s": 0.2})],
)
def test_deadlines_grow_with_distance_and_slowness(rig, kind, worst, slow):
    r = rig(kind, position=worst, **slow).ready()
    assert r.clock.now() > 25
    assert go(r.axis, worst) == pytest.approx(worst, abs=0.001)
    assert r.clock.now() > 150


def home_by_another_program(r, offset_counts):
    parameters = struct.pack("<3H2i", 1, 2, 1, 50_000_000, offset_counts)
    r.emulator.host_writes(raw("10 02 01 01 50 01  40 04 0E 00 D0 01") + parameters)
    r.emulator.host_writes(raw("43 04 01 00 50 01"))
    r.clock.sleep(100)


@pytest.mark.parametrize(
    ("kind", "offset"), [("k10cr1", 2252800), ("tdc001", 31674), ("ddr25", 66000), ("z825b", 40000)]
)
@pytest.mark.parametrize("hides_it", [False, True])
def test_a_zero_that_another_program_left_is_not_used(rig, kind, offset, hides_it):
    r = rig(kind)
    home_by_another_program(r, offset)
    assert r.part.motor_position() > 0.5
    if hides_it:  # The stored parameters are now labtomo's, but the counter was set by hand.
        go(r.ready().axis, 3)
        r.rack.close()
        r.emulator.host_writes(raw("10 04 06 00 D0 01 01 00 00 00 00 00"))
    go(r.ready().axis, 15)
    assert r.part.motor_position() == pytest.approx(15, abs=0.001)


def test_an_old_homed_bit_does_not_pass_for_homing(rig):
    r = rig("k10cr1")
    home_by_another_program(r, 2252800)
    r.emulator.ignores_homing = True
    with pytest.raises(PassingFault, match="did not home"):
        r.ready()


def test_a_direct_drive_keeps_its_own_way_of_homing(rig):
    sent = rig("ddr25").ready().sent()
    assert raw("13 04 0E 00 D0 01 01 00 00 00 00 00 54 13 00 00 BC 74 93 00") in sent
    assert raw("40 04 0E 00 D0 01 01 00 01 00 04 00 5E BA 49 00 00 00 00 00") in sent


def test_a_counter_that_wraps_just_below_zero_has_arrived(rig):
    r = rig("ddr25").ready()
    go(r.axis, 90)
    assert go(r.axis, 0) == pytest.approx(-1 / 4000)


def test_a_controller_gets_time_after_enabling_and_its_parameters_are_read_back(rig):
    patient, hung = rig("prm1z8"), rig("prm1z8")
    patient.emulator.deaf_s, hung.emulator.deaf_s = 0.15, 0.204
    assert go(patient.ready().axis, 10) == pytest.approx(10, abs=0.001)
    with pytest.raises(PassingFault, match=r"keeps the parameters \(0, 0, 0\)"):
        hung.ready()


def test_replies_may_come_from_source_zero(rig):
    r = rig("k10cr1")
    r.emulator.source = r.emulator.source_of_reports = 0
    assert go(r.ready().axis, 45) == 45
    assert r.sent().count(raw("05 00 00 00 50 01")) == 3  # It never had to resynchronise.


def test_a_limit_switch_that_holds_the_stage_is_named(rig):
    r = rig("prm1z8").ready()
    go(r.axis, 20)
    r.emulator.claims_limit = True
    with pytest.raises(PassingFault, match=r"instead of 10\. It reports a limit switch"):
        go(r.axis, 10)


def cube_with(rack, stage, role, /, **options):
    emulator = TDC001Emulator(rack.clock, make_stage("Z825B", rack.clock), stage)
    with emulator:
        axis = rack.device("tdc001", emulator.address, options, name=f"A.x.{role}")
        axis.connect()
    return axis


@pytest.mark.parametrize(
    ("stage", "travel"), [("Z806", 6), ("Z812B", 12), ("MTS25-Z8", 25), ("MTS50-Z8", 50)]
)
def test_the_stage_code_gives_the_travel_and_the_role(rack, stage, travel):
    assert cube_with(rack, stage, "actuator").limits == (0, travel)
    with pytest.raises(HardwareError, match=f"with a {stage}', not one that moves in deg"):
        cube_with(rack, stage, "rotator")


@pytest.mark.parametrize(
    ("stage", "role", "options", "message"),
    [
        ("CR1-Z7", "rotator", {}, "CR1-Z7, whose scale labtomo does not know"),
        ("Z725", "actuator", {}, "Z725, whose scale labtomo does not know"),
        ("Z806", "actuator", {"stage": "Z825B"}, "with a Z806, not a Z825B"),
    ],
)
def test_a_stage_of_another_scale_or_travel_is_refused(rack, stage, role, options, message):
    with pytest.raises(HardwareError, match=message):
        cube_with(rack, stage, role, **options)


def test_a_cube_is_found_by_its_serial_number_and_no_other_port_is_opened(rig, rack, monkeypatch):
    wanted, other = rig("tdc001").emulator, rig("prm1z8").emulator
    ports = [
        SimpleNamespace(device="sim://modem", serial_number=None),
        SimpleNamespace(device=other.address, serial_number="27000457"),
        SimpleNamespace(device=wanted.address, serial_number="83000321A"),
    ]
    monkeypatch.setattr("labtomo.drivers.ports.comports", lambda: ports)
    address = DeviceSpec(driver="tdc001", address=83000321).address
    assert rack.device("tdc001", address, {}, name="A.x.rotator").connect().serial == "83000321"
    assert not other.received
    with pytest.raises(HardwareError, match=r"83000999 \(there are: 27000457, 83000321\)"):
        rack.device("tdc001", "83000999", {}, name="A.y.rotator").connect()
    with pytest.raises(HardwareError, match="'number 27000456', not number 27000457"):
        rack.device("kdc101", "27000457", {}, name="A.z.rotator").connect()


@every_stage
def test_travel_time_is_right_to_three_percent(rig, kind):
    r = rig(kind).ready()
    start = 0
    for end in (22.5, 1, 2, 1, 20):
        began = r.clock.now()
        r.axis.start_move(end)
        r.axis.wait()
        assert r.axis.travel_time_s(start, end) == pytest.approx(r.clock.now() - began, rel=0.03)
        start = end


@pytest.mark.parametrize(
    "report",
    [
        "64 04 0E 00 81 50 01 00 11 22 33 00 00 00 00 00 00 04 00 80",
        "66 04 0E 00 81 50 01 00 11 22 33 00 00 00 00 00 00 04 00 80",
        "91 04 0E 00 80 50 01 00 12 04 06 00 81 50 00 00 00 04 00 80",
        "64 04 01 00 01 50",
        "44 04 01 00 00 50",
    ],
)
def test_a_report_may_come_before_any_reply(rig, report):
    r = rig("k10cr1")
    reply = r.emulator.reply
    r.emulator.reply = lambda data: reply(raw(report) + data)
    assert go(r.ready().axis, 45) == 45
    assert r.sent().count(raw("05 00 00 00 50 01")) == 3  # It never had to resynchronise.


def test_a_reported_fault_fails_the_move(rig):
    r = rig("prm1z8").ready()
    r.axis.start_move(10)
    r.emulator.send_long(0x0081, raw("53 04 01 00") + b"Motor overheated".ljust(64, b"\0"))
    with pytest.raises(PassingFault, match="Motor overheated"):
        r.axis.wait()
    assert go(r.axis, 10) == pytest.approx(10, abs=0.001)


def test_keeps_the_controller_reporting(rig):
    r = rig("k10cr1").ready()
    r.axis.start_move(100)
    r.sent()
    r.axis.wait()
    assert r.sent().count(raw("92 04 00 00 50 01")) >= r.axis.travel_time_s(0, 100)


@given(st.integers(0, 0xFFFF), st.binary(max_size=255), st.binary(max_size=8))
def test_a_frame_is_read_to_its_end_and_no_further(ident, payload, rest):
    stream = io.BytesIO(struct.pack("<HH", ident, len(payload)) + b"\x81\x50" + payload + rest)
    assert read_frame(stream.read) == Frame(ident, payload)
    assert stream.read() == rest


@given(st.binary(min_size=6, max_size=6).filter(lambda header: header[5] not in (0, 0x50)))
def test_noise_is_no_frame(header):
    assert read_frame(io.BytesIO(header + bytes(300)).read) is None
