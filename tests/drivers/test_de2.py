import pytest
from counting import PAIRS_HZ, Scripted, connected, is_poisson, pair_rule, ready, sent
from hypothesis import given
from hypothesis import strategies as st

from labtomo.drivers.de2 import decode_frame
from labtomo.drivers.roles import CountingRule, PassingFault
from labtomo.errors import InputError
from labtomo.mock_hardware import Emulator

NUMBERS = [10000, 12345, 128, 127, 500, 0, 1, 300]
FRAME = bytes.fromhex(
    "104e000000 3960000000 0001000000 7f00000000 7403000000 0000000000 0100000000 2c02000000"
)


def repeating(frame):
    device = Scripted({})
    for k in range(1, 30):
        device.schedule(k / 10, lambda: device.reply(frame + b"\xff"))
    return device


def test_the_example_frame():
    device = repeating(FRAME)
    rule = CountingRule((4, 1, 2, 3), (0,) * 4, ((2, 3), (2, 1)), 4000)
    with connected("de2", device, rule, coincidences=[[1, 2], [], [3, 2]]) as counter:
        gate = counter.count(0.3)
    assert decode_frame(FRAME) == NUMBERS
    assert (gate.singles, gate.coincidences) == ((381, 30000, 37035, 384), (3, 1500))
    assert (gate.live_time_s, sent(device)) == (0.3, b"")


def test_the_emulator_sends_the_example_frame():
    with ready("de2") as (counter, made):
        singles = dict(enumerate(NUMBERS[:4], 1))
        made.emulator.light.totals = lambda *_: (singles, NUMBERS[4:])
        counter.clock.sleep(0.35)
        assert made.emulator.host_reads(999).endswith(2 * (FRAME + b"\xff"))


def test_more_coincidences_than_singles_show_wrong_wiring():
    with (
        pytest.raises(PassingFault, match="500 coincidences"),
        connected("de2", repeating(FRAME), coincidences=[[3, 4]]),
    ):
        pass


def test_a_pair_that_is_not_wired_is_refused():
    with ready("de2") as (counter, _), pytest.raises(InputError, match="option coincidences"):
        counter.configure(pair_rule((1, 3)))


@pytest.mark.parametrize("fault", ["silence", "garbled", "truncated"])
def test_a_lost_frame_fails_the_gate(fault):
    with ready("de2") as (counter, made):
        made.emulator.inject(fault, after=5)
        with pytest.raises(PassingFault):
            counter.count(1.0)


def test_frames_that_were_held_up_are_not_counted():
    with ready("de2") as (counter, made):
        made.emulator.inject("late")
        counter.clock.sleep(1.3)
        made.block_light()
        assert counter.count(1.0).coincidences == (0,)


@pytest.mark.parametrize("held_s", [0.6, 0.8, 1.0, 1.2])
def test_a_line_that_keeps_holding_frames_fails_the_gate(held_s):
    with ready("de2") as (counter, made):
        made.emulator.inject("late", None, delay_s=1.35)
        counter.clock.sleep(held_s)
        with pytest.raises(PassingFault):
            counter.count(0.5)


@pytest.mark.parametrize("after", range(2, 12))
def test_a_passing_hold_up_is_no_lost_frame(after):
    with ready("de2") as (counter, made):
        Emulator.inject(made.emulator, "late", after=after, delay_s=0.4)
        assert is_poisson(counter.count(1.0).coincidences[0], PAIRS_HZ)


def test_a_long_backlog_is_dropped():
    with ready("de2") as (counter, _):
        counter.clock.sleep(3600)
        assert is_poisson(counter.count(1.0).coincidences[0], PAIRS_HZ)


@given(st.lists(st.integers(0, 2**35 - 1), min_size=8, max_size=8), st.integers(0, 39))
def test_frames_round_trip_and_damage_shows(numbers, place):
    frame = bytes(number // 128**k % 128 for number in numbers for k in range(5))
    assert decode_frame(frame) == numbers
    assert decode_frame(frame[:place] + frame[place + 1 :]) is None
    assert decode_frame(frame[:place] + b"\x80" + frame[place + 1 :]) is None


@pytest.mark.parametrize("fault", ["silence", "garbled", "truncated", "late"])
def test_a_long_gate_survives_a_damaged_frame(fault):
    with ready("de2") as (counter, made):
        device = made.emulator
        device.schedule(device.clock.now() + 7, lambda: device.inject(fault))
        gate = counter.count(20.0)
    assert gate.live_time_s == 20
    assert is_poisson(gate.coincidences[0], 20 * PAIRS_HZ)


def test_the_design_with_fifteen_counters_is_named():
    with ready("de2") as (counter, made):
        reply = made.emulator.reply
        made.emulator.reply = lambda frame: reply(bytes(35) + frame)
        with pytest.raises(PassingFault, match="15 counters"):
            counter.count(1.0)
