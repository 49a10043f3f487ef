import pytest
from counting import PAIRS_HZ, connected, is_poisson, pair_rule, steady_light

from labtomo.clock import VirtualClock
from labtomo.drivers import Rack
from labtomo.drivers.swabian_network import NetworkTimeTagger
from labtomo.errors import HardwareError, InputError
from labtomo.mock_hardware.swabian import SwabianEmulator


def server(access):
    return SwabianEmulator(VirtualClock(), steady_light(), access)


@pytest.mark.parametrize(
    ("address", "is_server"),
    [("tagger-pc:41101", True), ("10.0.3.11:4444", True), ("1234000ABC", False)],
)
def test_a_port_in_the_address_names_a_server(address, is_server):
    counter = Rack(VirtualClock(), print).device("swabian", address, {}, name="counter")
    assert isinstance(counter, NetworkTimeTagger) == is_server


@pytest.mark.parametrize("access", ["control", "listen"])
def test_levels_that_the_bench_does_not_state_stay_as_the_server_has_them(access):
    emulator = server(access)
    emulator.trigger_v |= {1: 0.8, 3: -0.3}
    emulator.exposed = [1, -3]
    with connected("swabian", emulator, pair_rule()) as counter:
        assert is_poisson(counter.count(1.0).coincidences[0], PAIRS_HZ)
        assert counter._stream._names[3] == -3
    assert [emulator.trigger_v[k] for k in (1, 3)] == pytest.approx([0.8, -0.3], abs=1e-3)


def test_a_stated_level_is_set_on_the_benchs_inputs_alone():
    emulator = server("control")
    with connected("swabian", emulator, pair_rule(), trigger_v=0.2):
        assert [emulator.trigger_v[k] for k in (1, 2)] == pytest.approx([0.2, 0.5], abs=1e-3)


def test_a_listener_accepts_the_servers_level_and_refuses_another():
    with connected("swabian", server("listen"), pair_rule(), trigger_v=0.501):
        pass
    with (
        pytest.raises(InputError, match=r"only listen.*0\.500 V, not 0\.2 V"),
        connected("swabian", server("listen"), pair_rule(), trigger_v=0.2),
    ):
        pass


def test_a_channel_that_the_server_keeps_to_itself_is_refused():
    emulator = server("listen")
    emulator.exposed = [1, 2]
    with (
        pytest.raises(InputError, match="with channel 3 too"),
        connected("swabian", emulator, pair_rule()),
    ):
        pass


@pytest.mark.parametrize(
    ("setting", "value", "cause"),
    [("dividers", {3: 8}, "divider"), ("filtered", [3], "filter"), ("test_signals", [3], "test")],
)
def test_another_clients_setting_that_changes_the_counts_stops_the_gate(setting, value, cause):
    emulator = server("control")
    with connected("swabian", emulator, pair_rule()) as counter:
        counter.count(0.1)
        setattr(emulator, setting, value)
        with pytest.raises(HardwareError, match=f"{cause}.* on input 3"):
            counter.count(0.1)


def test_a_server_that_is_down_is_named():
    emulator = server("control")
    emulator.inject("disconnect", None)
    with pytest.raises(HardwareError, match=r"server at .*:41101"), connected("swabian", emulator):
        pass
