"""Faults that any axis on a port can meet."""

from contextlib import suppress

import motion
import pytest
from motion import go

from labtomo.drivers import PassingFault

rig = motion.rig


@pytest.mark.parametrize("kind", motion.AXES)
@pytest.mark.parametrize("delay_s", [1.02, 2.5, 6.0])
def test_a_late_reply_never_answers_a_later_query(rig, kind, delay_s):
    r = rig(kind).ready()
    go(r.axis, 1)
    r.emulator.inject("late", delay_s=delay_s)
    with suppress(PassingFault):
        r.axis.position()
    with suppress(PassingFault):
        assert go(r.axis, 2) == pytest.approx(2, abs=0.003)
    r.clock.sleep(delay_s)
    assert go(r.axis, 2) == pytest.approx(2, abs=0.003)


@pytest.mark.parametrize("kind", [k for k in motion.MOTORS if not k.startswith(("ell", "ddr"))])
def test_a_controller_that_falls_silent_is_still_told_to_stop(rig, kind):
    r = rig(kind, position=1.0).ready()
    far = 24 if r.axis.unit == "mm" else 300
    r.axis.start_move(far)
    r.emulator.inject("silence", None)
    with pytest.raises(PassingFault, match="no reply"):
        r.axis.wait()
    r.clock.sleep(100)
    assert r.part.motor_position() < 0.8 * far


@pytest.mark.parametrize(
    "kind", ["k10cr1", "k10cr2", "ddr25", "tdc001", "z825b", "smc100", "conex-cc"]
)
@pytest.mark.parametrize("notice", [lambda axis: axis.position(), lambda axis: go(axis, 4)])
def test_a_power_cut_is_noticed_and_cured_by_homing(rig, kind, notice):
    r = rig(kind).ready()
    go(r.axis, 3)
    r.emulator.power_cycle()
    with pytest.raises(PassingFault, match="no longer"):
        notice(r.axis)
    go(r.axis, 4)
    assert r.part.motor_position() == pytest.approx(4, abs=0.001)


@pytest.mark.parametrize("kind", motion.MOTORS)
def test_the_position_is_read_and_not_remembered(rig, kind):
    r = rig(kind).ready()
    go(r.axis, 3)
    r.clock.sleep(r.part.move(5) - r.clock.now())
    assert r.axis.position() == pytest.approx(5, abs=0.003)


@pytest.mark.parametrize(("kind", "count"), [("conex-cc", 0.0005), ("smc100", 0.01)])
def test_a_servo_may_hunt_by_one_count(rig, kind, count):
    r = rig(kind).ready()
    r.emulator.hunts_by = count
    assert go(r.axis, 15.01) == pytest.approx(15.01, abs=1.01 * count)
