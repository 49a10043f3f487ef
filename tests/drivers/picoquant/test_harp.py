import ctypes
import importlib
from math import inf

import numpy as np
import pytest
from counting import (
    PAIRS_HZ,
    connected,
    decoded_by_ptufile,
    is_poisson,
    pair_rule,
    ready,
    steady_light,
    write_ptu,
)

from labtomo.clock import VirtualClock
from labtomo.drivers import Rack
from labtomo.drivers.roles import PassingFault
from labtomo.errors import HardwareError, InputError
from labtomo.mock_hardware import picoquant as stand_in
from labtomo.mock_hardware.light import Dimming
from labtomo.mock_hardware.picoquant import MODELS, PicoQuantEmulator
from labtomo.mock_hardware.t2_gate import T2Gate

RECORD_TYPES = {"multiharp": 0x00010207, "hydraharp": 0x01010204, "picoharp": 0x00010203}
RULE = pair_rule((0, 1))


def harp(model="multiharp", **light):
    return PicoQuantEmulator(VirtualClock(), steady_light((0, 1), **light), model)


@pytest.fixture
def installed(monkeypatch):
    """A MultiHarp whose stand-in is found in place of the vendor's file."""
    with harp() as emulator, Rack(emulator.clock, print) as rack:
        monkeypatch.setattr(ctypes, "CDLL", lambda file: emulator.library)
        yield emulator, lambda serial: rack.device("multiharp", serial, {}, name="counter")


@pytest.mark.parametrize("model", MODELS)
def test_the_stand_in_has_the_signatures_of_qmis_tables(model):
    pytest.importorskip("qmi")
    name = f"_{MODELS[model].prefix.lower()}lib_function_signatures"
    table = getattr(importlib.import_module(f"qmi.instruments.picoquant.support.{name}"), name)
    theirs = {function: [kind for _, kind in arguments] for function, _, arguments in table}
    theirs["MH_SetSyncChannelEnable"] = [ctypes.c_int] * 2  # Only in the vendor's header of 3.1.
    with harp(model) as emulator:
        ours = {k: list(f.argtypes) for k, f in vars(emulator.library).items() if k[2] == "_"}
    assert len(ours) >= 16
    assert ours == {function: theirs[function] for function in ours}


@pytest.fixture
def recorded(monkeypatch):
    """The records of a gate of 0.5 s, and the ticks and channels that the driver made of them."""
    sent, tags, encode = [], [], T2Gate.encode
    monkeypatch.setattr(T2Gate, "encode", lambda *a, **k: sent.append(encode(*a, **k)) or sent[-1])

    def record(model, rate_hz):
        with connected(model, harp(model, rate_hz=rate_hz), RULE) as counter:
            counter.count(0.5, lambda *block: tags.append(block))
        times, channels = (np.concatenate(column) for column in zip(*tags, strict=True))
        assert is_poisson(len(times), rate_hz / 2)
        assert times[-1] > 0.4e12
        return np.concatenate(sent), (times / counter.tick_ps, channels)

    return record


@pytest.mark.parametrize("model", MODELS)
def test_ptufile_reads_the_same_clicks_from_the_records(model, recorded, tmp_path):
    records, clicks = recorded(model, 20_000)
    path = write_ptu(tmp_path / "a.ptu", records.tobytes(), RECORD_TYPES[model])
    np.testing.assert_array_equal(clicks, decoded_by_ptufile(path))


@pytest.mark.parametrize("model", ["multiharp", "hydraharp"])
def test_qmi_reads_the_same_clicks_from_faint_light(model, recorded):
    """ptufile 2026.2.6 loses time where one record holds 128 overflows or more."""
    decoders = pytest.importorskip("qmi.instruments.picoquant.support._decoders")
    records, clicks = recorded(model, 300)
    events = decoders._T2EventDecoder().process_data(records)
    channels = np.where(events["type"] == 64, 0, events["type"] + 1)
    np.testing.assert_array_equal(clicks, (events["timestamp"], channels))


@pytest.mark.parametrize("model", MODELS)
def test_the_records_that_come_after_the_time_is_up_are_counted(model):
    with ready(model, rate_hz=2e6) as (counter, _):
        assert is_poisson(counter.count(0.02).singles[0], 0.02 * 0.6 * 2e6)


def test_more_records_than_the_buffer_holds_are_read_in_turn():
    with ready("picoharp", rate_hz=4e6) as (counter, _):
        assert is_poisson(counter.count(0.05).singles[0], 0.05 * 0.6 * 4e6)


@pytest.mark.parametrize("after", [0, 3])
def test_records_that_are_held_up_are_waited_for(after):
    with ready("hydraharp") as (counter, made):
        made.emulator.inject("late", after=after)
        assert is_poisson(counter.count(0.5).coincidences[0], PAIRS_HZ / 2)


def test_records_that_never_come_fail_the_gate():
    with ready("hydraharp") as (counter, made):
        made.emulator.inject("late", after=3, delay_s=60)
        with pytest.raises(PassingFault, match="sent no tags for"):
            counter.count(0.5)


def test_chopped_light_is_no_loss():
    with ready("multiharp") as (counter, made):
        now = counter.clock.now()
        for start in np.arange(0.05, 1, 0.1):
            made.emulator.light.dimmings.append(Dimming(now + start, now + start + 0.05, 1))
        assert is_poisson(counter.count(1.0).coincidences[0], PAIRS_HZ / 2)
        assert counter.clock.now() - now < 1.1


@pytest.mark.parametrize(
    ("model", "flag", "cause"),
    [
        ("multiharp", 0x40, "overflowed"),
        ("multiharp", 0x10, "hardware error"),
        ("hydraharp", 0x10, "hardware error"),
        ("picoharp", 0x01, "overflowed"),
        ("picoharp", 0x100, "hardware error"),
    ],
)
def test_a_flag_fails_the_gate(model, flag, cause):
    with ready(model) as (counter, made):
        made.emulator._flags = flag
        with pytest.raises(PassingFault, match=cause):
            counter.count(0.1)


def test_the_flags_of_a_running_gate_without_a_sync_signal_are_harmless():
    with ready("multiharp") as (counter, made):
        made.emulator._flags = 0x20 | 0x04
        assert is_poisson(counter.count(0.1).coincidences[0], PAIRS_HZ / 10)


def test_a_gate_that_the_device_cuts_short_fails():
    with ready("multiharp", rate_hz=10) as (counter, made):
        made.emulator.schedule(counter.clock.now() + 0.5, made.emulator.StopMeas)
        with pytest.raises(PassingFault, match=r"stopped after 50\d of 1000 ms"):
            counter.count(1.0)


def test_a_gate_that_never_ends_fails(monkeypatch):
    monkeypatch.setattr(stand_in, "T2Gate", lambda li, start, _, full: T2Gate(li, start, inf, full))
    with (
        ready("multiharp", rate_hz=0) as (counter, _),
        pytest.raises(PassingFault, match="does not end"),
    ):
        counter.count(0.1)


def test_levels_and_edges_are_set_and_unused_inputs_switched_off():
    emulator = harp()
    with connected("multiharp", emulator, pair_rule((1, 3)), trigger_v={"1": -0.2, "3": 0.5}):
        assert (emulator.levels_mv, emulator.rising) == ({1: -200, 3: 500}, {1: False, 3: True})
        assert emulator.disabled == {0, 2, 4, 5, 6, 7, 8}


def test_a_library_that_cannot_switch_off_the_sync_input_will_do():
    emulator = harp()
    del emulator.library.MH_SetSyncChannelEnable
    with connected("multiharp", emulator, pair_rule((1, 3))):
        assert 0 not in emulator.disabled


@pytest.mark.parametrize("model", ["hydraharp", "picoharp"])
def test_a_discriminator_takes_only_negative_pulses(model):
    with (
        pytest.raises(InputError, match=r"trigger_v from -(1|0\.8) to 0"),
        connected(model, harp(model), RULE, trigger_v=0.05),
    ):
        pass


def test_the_device_is_found_by_its_serial_number_and_the_others_are_closed(installed):
    emulator, device = installed
    emulator.index, emulator.neighbours = 2, {0: "1040555", 5: "1040777"}
    assert device("1040001").connect().serial == "1040001"
    assert not emulator.open_neighbours


def test_a_wrong_serial_number_lists_what_there_is(installed):
    emulator, device = installed
    emulator.neighbours, emulator.in_use = {1: "1040555"}, True
    with pytest.raises(HardwareError, match="another program holds and the serial number 1040555"):
        device("1040002").connect()


def test_an_old_library_is_refused(installed):
    emulator, device = installed
    emulator.version = "2.3"
    with pytest.raises(InputError, match=r"version 3\.0 or later"):
        device("1040001").connect()


def test_it_needs_a_serial_number_and_the_vendors_library(installed, monkeypatch):
    def missing(file):
        raise OSError("not found")

    _, device = installed
    monkeypatch.setattr(ctypes, "CDLL", missing)
    with pytest.raises(InputError, match="serial number"):
        device("")
    with pytest.raises(InputError, match=r"library (libmh150\.so|mhlib64\.dll)"):
        device("1040001").connect()
