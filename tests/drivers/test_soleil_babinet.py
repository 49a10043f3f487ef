import motion
import numpy as np
import pytest
from motion import go

from labtomo.drivers import PassingFault
from labtomo.drivers.soleil_babinet import SoleilBabinet
from labtomo.errors import InputError
from labtomo.testing import ActuatorConformance

rig = motion.rig


class TestWedge(ActuatorConformance):
    def make(self, clock):
        return motion.specimen("z825b", clock)

    @pytest.fixture
    def device(self, rack, specimen):
        return SoleilBabinet(None, self._add(rack, specimen), [0.2, 20]).wedge


@pytest.mark.parametrize("kind", motion.ACTUATORS)
def test_always_arrives_from_below_and_stays_within_its_limits(rig, kind):
    r = rig(kind, position=0.5).ready()
    r.part.noise, r.part.backlash = 0.0, 0.02
    wedge = SoleilBabinet(None, r.axis, [1.0, 3.0]).wedge
    wedge.connect()
    go(wedge, 2)
    began, rests_off = r.clock.now(), 0.002 if kind == "esp-linear" else 0.0
    for target in (3.0, wedge.limits[0], 1.5, 1.499, 1.499, 1.501):
        reading = go(wedge, target)
        assert reading == pytest.approx(target, abs=rests_off + 1e-4)
        assert r.part.true_position() == pytest.approx(reading - 0.01, abs=1e-4)
    path = [r.part.motor_position(t) for t in np.linspace(began, r.clock.now(), 2000)]
    assert (min(path), max(path)) == pytest.approx((1.0, 3.0), abs=rests_off + 1e-3)
    assert min(path) >= 1.0 - rests_off - 1e-4


def test_a_stall_on_the_run_up_is_not_mistaken_for_arrival(rig):
    r = rig("z825b").ready()
    wedge = SoleilBabinet(None, r.axis, [1.0, 9.0]).wedge
    go(wedge, 5)
    r.part.stall()
    with pytest.raises(PassingFault):
        go(wedge, 2)
    assert (go(wedge, 5), r.part.motor_position()) == pytest.approx((5, 5), abs=1e-4)


def test_recovers_from_a_power_cut_while_it_stays_put(rig):
    r = rig("z825b").ready()
    wedge = SoleilBabinet(None, r.axis, [1.0, 9.0]).wedge
    go(wedge, 5)
    r.emulator.power_cycle()
    with pytest.raises(PassingFault):
        go(wedge, 5)
    assert go(wedge, 5) == pytest.approx(5, abs=1e-4)


def test_refuses_limits_outside_the_actuators_travel(rig):
    with pytest.raises(InputError, match="limits_mm"):
        SoleilBabinet(None, rig("z825b").axis, [26, 30])
