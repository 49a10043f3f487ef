import inspect
import sys

import pytest
from counting import PAIRS_HZ, connected, is_poisson, pair_rule, ready, steady_light

from labtomo.clock import VirtualClock
from labtomo.drivers import Rack, swabian
from labtomo.drivers.roles import PassingFault
from labtomo.errors import InputError
from labtomo.mock_hardware import swabian as stand_in


def tagger():
    return stand_in.SwabianEmulator(VirtualClock(), steady_light())


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [(parameter.name, parameter.default) for parameter in found]


def test_the_stand_in_has_only_the_vendors_names_and_signatures():
    vendor = pytest.importorskip("Swabian.TimeTagger")
    with tagger() as emulator:
        module = emulator.module
        assert all(hasattr(vendor, name) for name in vars(module) if not name.startswith("_"))
    assert module.CHANNEL_UNUSED == vendor.CHANNEL_UNUSED
    assert parameters(module.freeTimeTagger) == parameters(vendor.freeTimeTagger)
    assert parameters(module.TimeTagStream) == parameters(vendor.TimeTagStream)
    for kind in ("TimeTagger", "TimeTaggerNetwork", "TimeTagStream", "TimeTagStreamBuffer"):
        ours, theirs = getattr(stand_in, kind), getattr(vendor, kind)
        for name in [*vars(ours), *ours.__annotations__]:
            if not name.startswith("_"):
                real = getattr(theirs, name)
                # An overloaded call shows only *args.
                if callable(real) and "args" not in dict(parameters(real)):
                    assert parameters(getattr(ours, name)) == parameters(real), name


def test_a_full_stream_buffer_fails_the_gate(monkeypatch):
    monkeypatch.setattr(swabian, "_BUFFER_TAGS", 1000)
    with ready("swabian") as (counter, _), pytest.raises(PassingFault, match="overflowed"):
        counter.count(1.0)


def test_an_error_event_is_no_click():
    with ready("swabian") as (counter, made):
        made.emulator.inject("garbled", after=3)
        with pytest.raises(PassingFault, match="time base"):
            counter.count(1.0)


def test_a_negative_level_counts_the_falling_edge_under_the_inputs_number():
    seen = set()
    with connected("swabian", tagger(), pair_rule(), trigger_v={"1": 0.8, "3": -0.3}) as counter:
        gate = counter.count(1.0, lambda _, channels: seen.update(channels.tolist()))
        levels = counter.settings()
        assert counter._stream._names[3] == -3
    assert seen == {1, 3}
    assert is_poisson(gate.coincidences[0], PAIRS_HZ)
    assert [levels["trigger_1_v"], levels["trigger_3_v"]] == pytest.approx([0.8, -0.3], abs=1e-3)


@pytest.mark.parametrize("levels", [3.0, {"1": 0.5}])
def test_a_level_that_is_missing_or_out_of_range_is_refused(levels):
    with (
        connected("swabian", tagger(), trigger_v=levels) as counter,
        pytest.raises(InputError, match=r"trigger_v from -2\.5 to 2\.5"),
    ):
        counter.configure(pair_rule())


def test_it_needs_a_serial_number_and_the_vendors_module(monkeypatch):
    monkeypatch.setitem(sys.modules, "Swabian", None)
    with Rack(VirtualClock(), print) as rack:
        with pytest.raises(InputError, match="serial number"):
            rack.device("swabian", "", {}, name="counter")
        with pytest.raises(InputError, match=r"pip install .*\[swabian\]"):
            rack.device("swabian", "1234000ABC", {}, name="counter").connect()


def test_a_short_gate_whose_only_delivery_is_late_keeps_its_counts():
    with ready("swabian") as (counter, specimen):
        specimen.emulator.inject("late")
        gate = counter.count(0.05)
    assert is_poisson(gate.coincidences[0], 0.05 * PAIRS_HZ)
