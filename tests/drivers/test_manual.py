import pytest
from motion import go

from labtomo.clock import VirtualClock
from labtomo.drivers import Rack
from labtomo.errors import InputError
from labtomo.requests import Request


def manual(name, operator):
    return Rack(VirtualClock(), operator).device("manual", "", {}, name=name)


def test_asks_for_a_value_that_a_person_can_set_and_records_that_value():
    asked = []
    plate = manual("A.hwp.rotator", asked.append)
    plate.start_move(22.5432)
    assert asked == []
    plate.wait()
    arguments = {"name": "A.hwp.rotator", "value": 22.5, "unit": "deg"}
    assert asked == [Request("Turn A.hwp to 22.5 degrees.", "set", arguments)]
    assert plate.position() == 22.5


def test_does_not_ask_twice_for_the_same_value():
    asked = []
    plate = manual("A.hwp.rotator", asked.append)
    assert [go(plate, angle) for angle in (45, 45.01, 0)] == [45, 45, 0]
    assert len(asked) == 2


def test_asks_again_after_an_interrupted_request():
    asked = []

    def operator(request):
        asked.append(request.arguments["value"])
        if len(asked) == 2:
            raise KeyboardInterrupt

    wedge = manual("A.sbc.actuator", operator)
    go(wedge, 1)
    with pytest.raises(KeyboardInterrupt):
        go(wedge, 2)
    go(wedge, 1)
    assert asked == [1, 2, 1]


def test_never_guesses_its_first_position():
    asked = []
    assert manual("A.cell.controller", asked.append).position() == 0
    assert [request.text for request in asked] == ["Set A.cell to 0.000 V."]


def test_a_counters_option_is_refused_for_an_element():
    with pytest.raises(InputError, match="no option 'gate_s'"):
        Rack(VirtualClock(), print).device("manual", "", {"gate_s": 1.0}, name="A.hwp.rotator")
