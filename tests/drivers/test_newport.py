import re

import motion
import pytest
from hypothesis import given
from hypothesis import strategies as st
from motion import go

from labtomo.drivers import Identity, PassingFault
from labtomo.drivers.newport import NUMBER, decimal
from labtomo.errors import HardwareError, InputError
from labtomo.mock_hardware.newport import ESP301Emulator, SMC100Chain
from labtomo.mock_hardware.parts import Stage
from labtomo.mock_hardware.stages import make_stage

rack, rig = motion.rack, motion.rig


def commands(data, terminator):
    """The commands in `data`, with each run of a repeated query as one."""
    *lines, rest = data.decode().split(terminator)
    assert rest == ""
    return [line for k, line in enumerate(lines) if lines[k - 1 : k] != [line]]


def test_bytes_of_the_esp(rig):
    r = rig("esp301", speed_deg_per_s=10)
    assert r.axis.connect() == Identity("ESP301", firmware="1.1.1 16/01/14")
    figures = ["1SL?", "1SR?", "1VA?", "1AC?"]
    at_rest = ["1MD?", "TE?", "1MO?"]
    assert commands(r.sent(), "\r") == ["VE?", "1ID?", "1SN?", *figures]
    r.axis.prepare()
    expected = ["1ST", "TE?", "1MO", "1VA10.0", *at_rest, *figures, "1OR1", *at_rest]
    assert commands(r.sent(), "\r") == expected
    go(r.axis, 45)
    assert commands(r.sent(), "\r") == ["1TP", "1PA45.0", *at_rest, "1TP"]
    r.axis.start_move(123.45678)
    assert r.sent() == b"1PA123.45678\r"


def test_bytes_of_the_smc100(rig):
    r = rig("smc100")
    assert r.axis.connect().firmware == "SMC - Controller-driver version 1.00r"
    assert commands(r.sent(), "\r\n") == ["1VE", "1TS"]
    r.axis.prepare()
    expected = ["1TS", "1TE", "1OR", "1TS", "1TE", "1SL?", "1SR?", "1VA?", "1AC?"]
    assert commands(r.sent(), "\r\n") == expected
    go(r.axis, 5.25)
    assert commands(r.sent(), "\r\n") == ["1TP", "1PA5.25", "1TE", "1TS", "1TP"]
    r.axis.stop()
    assert r.sent() == b"1ST\r\n"


@given(st.floats(-1e5, 1e5))
def test_numbers_keep_six_decimals_and_no_exponent(value):
    assert re.fullmatch(r"-?\d+\.\d{1,6}", decimal(value))
    assert float(re.fullmatch(NUMBER, decimal(value))[1]) == pytest.approx(value, abs=5.1e-7)


@given(st.from_regex(re.compile(NUMBER, re.ASCII), fullmatch=True))
def test_whatever_passes_as_a_number_is_finite(text):
    assert abs(float(text)) < float("inf")


@pytest.mark.parametrize(
    ("driver", "emulator", "key"),
    [("esp301", ESP301Emulator, "axis"), ("smc100", SMC100Chain, "bus_address")],
)
def test_axes_on_one_port_move_together_and_keep_their_own_faults(rack, driver, emulator, key):
    stages = {n: make_stage("PR50CC", rack.clock, position=n) for n in (1, 2, 3)}
    address = emulator(rack.clock, stages).address
    axes = {n: rack.device(driver, address, {key: n}, name=f"A.p{n}.rotator") for n in stages}
    for axis in axes.values():
        axis.connect()
        axis.prepare()
    stages[2].stall()
    began = rack.clock.now()
    for n, axis in axes.items():
        axis.start_move(100 + n)
    for n in (1, 3):
        axes[n].wait()
        assert axes[n].position() == 100 + n
    assert rack.clock.now() - began < 1.2 * axes[3].travel_time_s(0, 103)
    with pytest.raises(PassingFault, match=r"A\.p2\.rotator.*following error"):
        axes[2].wait()
    assert go(axes[2], 102) == pytest.approx(stages[2].motor_position())


@pytest.mark.parametrize("fault", ["silence", "late"])
@pytest.mark.parametrize("after", range(8))
def test_a_lost_reply_repeats_the_query_and_never_the_move(rig, fault, after):
    r = rig("esp301").ready()
    go(r.axis, 10)
    r.sent()
    r.emulator.inject(fault, after=after)
    assert go(r.axis, 15) == 15
    assert re.findall(rb"P[AR][\d.]+", r.sent()) == [b"PA15.0"]


@pytest.mark.parametrize("kind", ["esp-linear", "conex-cc"])
def test_the_controllers_limits_hold_from_the_first_move(rig, kind):
    r = rig(kind)
    r.axis.connect()
    with pytest.raises(InputError, match="limits are 0 to 25"):
        r.axis.start_move(26)
    assert b"PA" not in r.sent()


@pytest.mark.parametrize(
    ("kind", "message"), [("esp301", "speed too high"), ("smc100", "refused its speed")]
)
def test_a_refused_speed_is_reported(rig, kind, message):
    with pytest.raises(HardwareError, match=message):
        rig(kind, speed_deg_per_s=500).ready()


def test_an_unlisted_error_code_is_reported_by_number(rig):
    r = rig("esp301").ready()
    r.emulator.errors += [133]
    with pytest.raises(PassingFault, match="error 133"):
        go(r.axis, 5)


def test_the_esp_refuses_an_empty_axis_and_the_wrong_units(rig, rack):
    with pytest.raises(HardwareError, match="no stage is plugged into axis 2"):
        rig("esp301", axis=2).axis.connect()
    with pytest.raises(HardwareError, match="not set to deg"):
        rack.device("esp301", rig("esp-linear").emulator.address, {}, name="A.x.rotator").connect()


@pytest.mark.parametrize("options", [{}, {"tolerance_mm": 0.002}])
def test_a_healthy_linear_stage_may_rest_two_micrometres_off(rig, options):
    r = rig("esp-linear", **options).ready()
    misses = [abs(go(r.axis, target) - target) for target in range(14, 21)]
    assert max(misses) == pytest.approx(0.002)


def test_a_miss_names_the_tolerance(rig):
    with pytest.raises(PassingFault, match=r"raise its tolerance_mm from 0\.0001"):
        go(rig("esp-linear", tolerance_mm=0.0001).ready().axis, 5)


@pytest.mark.parametrize("during_a_run", [False, True])
def test_the_keypads_jogging_state_is_left(rig, during_a_run):
    r = rig("smc100").ready()
    r.emulator.use_keypad(1)
    if during_a_run:
        with pytest.raises(PassingFault, match="no reply"):
            go(r.axis, 20)
    r.axis.connect()
    assert go(r.axis, 20) == r.part.motor_position() == 20


def test_a_slow_stage_has_time_to_home_before_its_speed_is_known(rack):
    stage = Stage(rack.clock, speed=4, acceleration=16, position=350)
    with SMC100Chain(rack.clock, {1: stage}) as chain:
        axis = rack.device("smc100", chain.address, {}, name="A.x.rotator")
        axis.connect()
        assert go(axis, 5) == stage.motor_position() == 5


def test_an_actuator_without_a_home_switch_is_told_its_mode(rig):
    usual, told = rig("esp-linear"), rig("esp-linear", home_mode=4)
    usual.emulator.lacks_home_switch = told.emulator.lacks_home_switch = True
    with pytest.raises(PassingFault, match=r"homing aborted.* needs home_mode = 4"):
        usual.ready()
    assert told.ready().part.motor_position() == 0


def test_an_esp_may_echo_and_may_be_an_esp302(rig):
    r = rig("esp301")
    r.emulator.echoes, r.emulator.version = True, "ESP302 Snapshot N15000"
    assert r.axis.connect().model == "ESP302"
    assert go(r.axis, -45.5) == r.part.motor_position() == -45.5
    assert r.sent().count(b"VE?") == 1  # It never had to resynchronise.


def test_a_silent_esp_names_the_baud_rate(rig):
    with pytest.raises(PassingFault, match=r"no reply.*921600 over USB"):
        rig("esp301", baud_rate=921600).axis.connect()


def test_a_conex_may_end_its_replies_with_cr_alone(rig):
    r = rig("conex-cc")
    r.emulator.line_end = "\r"
    assert go(r.ready().axis, 5) == 5
