import sys

import pytest
from counting import PAIRS_HZ, connected, is_poisson, pair_rule, ready, sent, steady_light
from hypothesis import given
from hypothesis import strategies as st
from motion import on_pseudo_terminal

from labtomo.clock import VirtualClock
from labtomo.drivers.abacus import decode_reply
from labtomo.drivers.roles import CountingRule, PassingFault
from labtomo.errors import InputError
from labtomo.mock_hardware.abacus import AbacusEmulator

COUNTS = bytes.fromhex("7e14 00000003e8 010000000c 020000012c 0300000000 d5")


def abacus(model="AB1004", **light):
    return AbacusEmulator(VirtualClock(), steady_light((1, 2), **light), model)


def test_requests_on_the_wire():
    device = abacus()
    rule = CountingRule((1, 2, 4), (5000, 0, 5000), ((1, 2), (1, 4)), 10_000)
    with connected("abacus", device) as counter:
        assert sent(device) == b"*IDN?"
        assert counter.configure(rule) == 20_000
        settings = sent(device).hex(" ")
        assert settings.startswith("02 0f 51 00 00 10 0a 04 02 0e 51 00 00 00 00 04")
        assert "02 0f 41 00 00 00 32 04" in settings
        counter.count(5.0)
        counting = sent(device).hex(" ")
    assert counting.startswith("02 0f 50 00 00 90 0a 04")
    assert "02 0e 53 00 00 00 00 04 02 0e 00 00 00 00 04 04" in counting


def test_replies_on_the_wire():
    with abacus() as device:
        device.light.totals = lambda *_: ({1: 1000}, [12, 300, 0, 0, 0, 0])
        device.clock.sleep(7.5)
        device.host_writes(b"*IDN?" + bytes.fromhex("020e510000000004 020e530000000004 020e00"))
        device.host_writes(bytes.fromhex("0000000404"))
        device.clock.sleep(0.1)
        replies = bytes.fromhex("7e05510000100a94 7e055300000007a5") + COUNTS
        assert device.host_reads(99) == b"Tausand Abacus AB1004" + replies
    assert decode_reply(COUNTS, 0, 4, 4) == [1000, 12, 300, 0]


@given(st.integers(0, len(COUNTS) - 1), st.integers(1, 255))
def test_any_changed_or_missing_byte_shows(place, change):
    before, after = COUNTS[:place], COUNTS[place + 1 :]
    assert decode_reply(before + bytes([COUNTS[place] ^ change]) + after, 0, 4, 4) is None
    assert decode_reply(before + after, 0, 4, 4) is None


def test_the_reply_to_another_request_is_refused():
    assert decode_reply(COUNTS, 9, 4, 4) is None


@pytest.mark.parametrize(
    ("model", "half_window_ps", "width_ps"),
    [
        ("AB1004", 1000, 10_000),
        ("AB1504", 2001, 8000),
        ("AB1902", 1000, 2000),
        ("AB1904", 123_000, 260_000),
    ],
)
def test_the_window_grows_to_one_that_the_device_has(model, half_window_ps, width_ps):
    with connected("abacus", abacus(model)) as counter:
        assert counter.configure(pair_rule((1, 2), half_window_ps=half_window_ps)) == width_ps


@pytest.mark.parametrize(
    ("rule", "cause"),
    [
        (pair_rule((1, 2), (0, 104_000)), "100 ns"),
        (pair_rule((1, 2), half_window_ps=10_001_000), "half_window_ps"),
        (pair_rule((1, 2, 3), (0, 0, 0)), "pairs only"),
    ],
)
def test_rules_beyond_the_device_are_refused(rule, cause):
    with connected("abacus", abacus()) as counter, pytest.raises(InputError, match=cause):
        counter.configure(rule)


@pytest.mark.parametrize(("kind", "last"), [("abacus", 999_999), ("abacus-16-bit", 65_535)])
def test_the_data_id_may_wrap(kind, last):
    with ready(kind) as (counter, made):
        made.emulator.first_id = last - 3
        assert is_poisson(counter.count(1.0).coincidences[0], PAIRS_HZ)


def test_counts_use_both_halves_of_a_16_bit_pair():
    with connected("abacus", abacus("AB1002", rate_hz=1e6), pair_rule((1, 2))) as counter:
        assert is_poisson(counter.count(1.0).singles[0], 6e5)


@pytest.mark.parametrize("fault", ["late", "silence", "garbled", "truncated"])
def test_a_missed_or_torn_gate_is_replaced_by_a_whole_one(fault):
    with ready("abacus") as (counter, made):
        # Each of the device's gates has counts that no mixture of two could give.
        made.emulator.light.totals = lambda start, *_: (
            dict.fromkeys((2, 4), n := round(1000 * start)),
            [n] * 6,
        )
        for after in range(3, 40):
            made.emulator.inject(fault, after=after, delay_s=0.45)
            began, gate = made.emulator.clock.now(), counter.count(1.0)
            assert gate.singles == gate.coincidences * 2
            assert gate.live_time_s == 1
            assert gate.singles[0] >= 1000 * (5 * began + 2) - 3
            made.emulator.clear_faults()


def test_long_counts_survive_one_damaged_reply_in_a_hundred():
    with ready("abacus") as (counter, made):
        made.emulator.damaged_share = 0.01
        for _ in range(5):
            assert is_poisson(counter.count(60.0).coincidences[0], 60 * PAIRS_HZ)


def test_a_device_that_answers_slowly_gets_longer_gates():
    device = abacus()
    device.latency_s = 0.03
    with connected(
        "abacus", device, CountingRule((1, 2, 3, 4), (0,) * 4, ((1, 2),), 4000)
    ) as counter:
        for _ in range(5):
            gate = counter.count(0.5)
            assert is_poisson(gate.coincidences[0], PAIRS_HZ * gate.live_time_s)


def test_a_restart_during_the_count_fails_it():
    with ready("abacus") as (counter, made):
        made.emulator.first_id = 500
        device = made.emulator
        device.schedule(device.clock.now() + 0.7, lambda: setattr(device, "first_id", 0))
        with pytest.raises(PassingFault, match="restarted"):
            counter.count(1.0)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
@pytest.mark.parametrize("model", ["AB1002", "AB1004"])
def test_the_vendors_client_counts_with_the_emulator(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # Importing the client starts a log in the working folder.
    vendor = pytest.importorskip("pyAbacus")
    device = abacus(model, delays_ps=(30_000, 0))
    device.latency_s, device.baud_rate = 0, None  # The clock moves only when this test says so.
    device.damaged_share = 0
    name = f"Tausand Abacus {model}"
    vendor.setLogfilePath(str(tmp_path / "log.txt"))
    monkeypatch.setattr(vendor.core, "TIMEOUT", 10)
    with on_pseudo_terminal(device) as path:
        monkeypatch.setattr(vendor.core, "DEVICES", {name: path}, raising=False)
        vendor.open(name)
        try:
            for setting, value in {
                "delay_B": 30,
                "coincidence_window": 15,
                "sampling": 500,
            }.items():
                vendor.setSetting(name, setting, value)
                assert vendor.getSetting(name, setting) == value
            device.clock.sleep(1.6)
            counters, data_id = vendor.getAllCounters(name)
            assert (data_id, vendor.getTimeLeft(name)) == (3, 400)
        finally:
            vendor.close(name)
    assert is_poisson(counters.getValue("A"), 6000)
    assert is_poisson(counters.getValue("AB"), PAIRS_HZ / 2)
