from math import exp, inf

import numpy as np
import pytest

from labtomo.clock import VirtualClock
from labtomo.mock_hardware.parts import Cell, Stage


@pytest.fixture
def clock():
    return VirtualClock()


def test_a_stage_follows_constant_acceleration_then_constant_speed(clock):
    stage = Stage(clock, speed=10, acceleration=5)
    assert stage.move(50) == pytest.approx(7)
    assert [stage.true_position(t) for t in (-1, 1, 2, 4, 6, 9)] == [0, 2.5, 10, 30, 47.5, 50]


def test_a_short_move_never_reaches_full_speed(clock):
    assert Stage(clock, speed=10, acceleration=5).move(-5) == pytest.approx(2)


def test_the_load_trails_the_motor_and_stands_still_in_the_play(clock):
    stage = Stage(clock, speed=10, acceleration=10, backlash=0.4)
    found = []
    for target in (5, 4.9, 3, 5):
        clock.sleep(stage.move(target) - clock.now())
        found.append(stage.true_position())
    assert found == pytest.approx([4.8, 4.8, 3.2, 4.8])


def test_each_move_ends_with_an_error_that_the_encoder_does_not_see(clock):
    stage = Stage(clock, speed=10, acceleration=10, noise=0.1)
    errors = []
    for target in range(1, 400):
        clock.sleep(stage.move(target) - clock.now())
        assert stage.motor_position() == pytest.approx(target)
        errors.append(stage.true_position() - target)
    assert np.std(errors) == pytest.approx(0.1, rel=0.15)


def test_a_stage_remembers_when_it_moved(clock):
    stage = Stage(clock, speed=10, acceleration=5)
    clock.sleep(10)
    stage.move(50, 0)
    clock.sleep(4)
    stage.halt()
    intervals = [(0, 10), (0, 10.1), (11, 12), (13.9, 99), (14, inf)]
    assert [stage.moves_between(*i) for i in intervals] == [False, True, True, True, False]
    assert stage.true_position(99) == 30


def test_a_stalled_stage_stops_half_way(clock):
    stage = Stage(clock, speed=10, acceleration=5)
    stage.stall()
    clock.sleep(stage.move(50))
    assert (stage.stalled, stage.true_position()) == (True, 25)
    assert stage.true_position(stage.move(50)) == 50
    assert not stage.stalled


def test_a_cell_follows_a_meadowlark_table(clock):
    cell = Cell(clock, wavelength_nm=630)
    table = {0: 900, 1.5: 898, 2.02: 825, 2.31: 707, 3.04: 461, 5.08: 204, 10.1: 88, 19.5: 37}
    found = [cell.steady_retardance_deg(volts) / 360 * 630 for volts in table]
    assert found == pytest.approx(list(table.values()), abs=9)


def test_a_cell_relaxes_more_slowly_than_it_is_driven(clock):
    cell = Cell(clock, rise_s=0.01, fall_s=0.05)
    high, low = cell.steady_retardance_deg(0), cell.steady_retardance_deg(5)
    cell.apply(5)
    clock.sleep(1)
    cell.apply(0)
    assert cell.true_retardance_deg(0.01) == pytest.approx(low + (high - low) * exp(-1))
    assert cell.true_retardance_deg(1.05) == pytest.approx(high - (high - low) * exp(-1))
    intervals = [(0.05, 0.06), (0.2, 1), (0.2, 1.1), (1.2, 2), (1.6, inf)]
    assert [cell.moves_between(*i) for i in intervals] == [True, False, True, True, False]
