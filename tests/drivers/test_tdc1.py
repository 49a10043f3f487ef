import sys
import time

import numpy as np
import pytest
import serial.urlhandler.protocol_socket
from counting import PAIRS_HZ, Scripted, connected, is_poisson, pair_rule, ready, sent, steady_light
from hypothesis import given
from hypothesis import strategies as st
from motion import on_loopback, on_pseudo_terminal

from labtomo.clock import Clock, VirtualClock
from labtomo.drivers import Line, Rack
from labtomo.drivers.ports import open_port
from labtomo.drivers.roles import CountingRule, PassingFault
from labtomo.drivers.tags import TagCounter
from labtomo.drivers.tags.tdc1_words import WordDecoder
from labtomo.errors import HardwareError, InputError
from labtomo.mock_hardware.tdc1 import TDC1Emulator

ALL_PAIRS = CountingRule((1, 2, 3, 4), (0,) * 4, ((1, 3), (4, 1), (2, 3), (2, 4)), 1000)
PERIOD = 1 << 27
# A gate of 1 s from the vendor's notebook: two clicks on input 1, and five dummies.
RECORDED = bytes.fromhex("11ef0180 11ef0100 a12bca2c 11ef0100 11ef0180 11ef0100 a1faa509")
RECORDED_PS = [315_400_890_000, 815_423_402_000]


def pairs_device(reply, after_s=0.1):
    return Scripted(
        {
            b"*IDN?\r\n": b"TDC1\r\n",
            b"mode?\r\n": b"1\r\n",
            b"time?\r\n": b"100\r\n",
            b"pairs;counts?\r\n": (after_s, reply),
        }
    )


def words(ticks, masks=1):
    return (np.asarray(ticks) % PERIOD << 5 | masks).astype("<u4").tobytes()


def decode(data, gate_s, block=1 << 30):
    decoder = WordDecoder(gate_s, "counter")
    parts = [decoder.decode(data[k : k + block]) for k in range(0, len(data) + 1, block)]
    decoder.finish()
    return [np.concatenate(column).tolist() for column in zip(*parts, strict=True)]


def steady_ticks(gate_s, clicks=20_000):
    return np.unique(np.random.default_rng(3).integers(0, gate_s * 5e8, clicks))


@pytest.mark.parametrize("ending", [b"\r\n", b"\n", b" \t\r\n"])
def test_pairs_mode_on_the_wire(ending):
    device = pairs_device(b"1000 1100 1200 1300 13 14 23 24" + ending)
    with connected("tdc1", device, ALL_PAIRS, level="nim", threshold_v=-0.4) as counter:
        assert sent(device) == b"abort\r\n*IDN?\r\npairs\r\nNIM\r\nNEG -0.400\r\nmode?\r\n"
        gate = counter.count(0.1)
        assert sent(device) == b"time 100;time?\r\npairs;counts?\r\n"
    assert (gate.singles, gate.coincidences) == ((1000, 1100, 1200, 1300), (13, 14, 23, 24))
    assert gate.live_time_s == 0.1


def test_timestamp_mode_on_the_wire():
    device = Scripted(
        {
            b"*IDN?\r\n": b"TDC1\r\n",
            b"mode?\r\n": b"3\r\n",
            b"time?\r\n": b"1000\r\n",
            b"INPKT;counts?;\r\n": (0.9, RECORDED),
        }
    )
    tags = []
    with connected("tdc1", device, pair_rule(), mode="timestamp") as counter:
        assert sent(device).endswith(b"timestamp\r\nTTL\r\nmode?\r\n")
        gate = counter.count(1.0, lambda times, _: tags.extend(times))
        assert sent(device) == b"time 1000;time?\r\nINPKT;counts?;\r\nabort\r\ntime?\r\n"
    assert (gate.singles, tags) == ((2, 0), RECORDED_PS)


@pytest.mark.parametrize(
    "reply",
    [
        b"1000 1100 1200 1300\r\n",
        b"1000 1100 1200 1300 13 14 23 24 25\r\n",
        b"1000 1100 1200 1300 13 14 23 2",
        b"1000 1100 1200 1300 13 -14 23 24\r\n",
        b"1000 1100 1200 1300 13 1.4 23 24\r\n",
        b"1000 1100 1200 1_300 13 14 23 24\r\n",
        b"1000 1100 1200 1300 13 14 1123 24\r\n",
        b"1000 1100 1200 99991300 13 14 23 24\r\n",
    ],
)
def test_a_reply_that_cannot_be_right_is_refused(reply):
    with connected("tdc1", pairs_device(reply), ALL_PAIRS) as counter, pytest.raises(PassingFault):
        counter.count(0.1)


def test_counts_that_come_before_the_gate_has_ended_are_refused():
    device = pairs_device(b"1000 1100 1200 1300 13 14 23 24\r\n", after_s=0.02)
    with connected("tdc1", device, ALL_PAIRS) as counter, pytest.raises(PassingFault):
        counter.count(0.1)


def test_another_instrument_is_named():
    with (
        pytest.raises(HardwareError, match=r"Power meter.*not a TDC1"),
        connected("tdc1", Scripted({b"*IDN?\r\n": b"Power meter\r\n"})),
    ):
        pass


@pytest.mark.parametrize("group", [(1, 2), (1, 3, 4)])
def test_pairs_mode_refuses_other_groups(group):
    with ready("tdc1") as (counter, _), pytest.raises(InputError, match="timestamp"):
        counter.configure(CountingRule((1, 2, 3, 4), (0,) * 4, (group,), 1000))


@pytest.mark.parametrize("kind", ["tdc1", "tdc1-timestamp"])
def test_a_count_may_outlast_the_longest_gate(kind):
    with ready(kind, rate_hz=200) as (counter, made):
        recount = TagCounter(made.rule, counter.tick_ps)
        gate = counter.count(70.0, recount.feed if counter.gives_tags else None)
    assert (gate.live_time_s, made.emulator.gates) == (70.0, 2)
    assert is_poisson(gate.coincidences[0], 70 * PAIRS_HZ / 100)
    assert not counter.gives_tags or recount.gate(70.0) == gate


def test_the_emulator_makes_the_recorded_stream():
    class TwoClicks:
        dead_time_s = {}  # noqa: RUF012

        def clicks(self, start, end, origin):
            yield 1, np.array([t for t in RECORDED_PS if start <= t / 1e12 < end], np.int64)

        def flicker_anew(self, *_):
            pass

        def moves_between(self, start, end):
            return False

    with TDC1Emulator(VirtualClock(), TwoClicks()) as emulator:
        emulator.host_writes(b"TIMESTAMP;TIME1000;COUNTS?\n")
        emulator.clock.sleep(2)
        assert emulator.host_reads(99) == RECORDED


def test_one_word_can_hold_several_clicks():
    assert decode(bytes.fromhex("057d0000"), 0.1) == [[2_000_000] * 2, [1, 3]]


@pytest.mark.parametrize("block", [1, 3, 4, 10, 28])
def test_dummies_keep_time_through_silent_wraps_and_are_no_clicks(block):
    assert decode(RECORDED, 1.0, block) == [RECORDED_PS, [1, 1]]


@given(st.integers(0, PERIOD - 1), st.integers(1000, 9000))
def test_wraps_within_and_between_reads(phase, block):
    ticks = steady_ticks(2.0, 2000) + phase
    times, _ = decode(words(ticks), 2.0, block)
    assert times == ((ticks - ticks[0] // PERIOD * PERIOD) * 2000).tolist()


@pytest.mark.parametrize("ticks", [[9, PERIOD + 3, PERIOD - 5, PERIOD + 90], [9, 500, 480, 900]])
def test_a_swapped_pair_is_not_taken_for_a_wrap(ticks):
    with pytest.raises(PassingFault, match="out of order"):
        decode(words(np.array(ticks)), 0.6)


@given(st.integers(0, 1990))
def test_a_swap_anywhere_in_steady_light_fails_the_gate(place):
    ticks = steady_ticks(1.0, 2000)
    ticks[[place, place + 1]] = ticks[[place + 1, place]]
    with pytest.raises(PassingFault):
        decode(words(ticks), 1.0)


@given(st.integers(0, 70_000), st.integers(1, 3), st.booleans())
def test_a_slip_fails_the_gate(place, lost, length_is_whole):
    data = words(steady_ticks(1.0))
    slipped = data[:place] + data[place + lost :] + bytes(lost * length_is_whole)
    with pytest.raises(PassingFault):
        decode(slipped, 1.0)


@pytest.mark.parametrize("first", [0, 7000, 19_900])
def test_a_lost_run_of_whole_words_fails_the_gate(first):
    ticks = steady_ticks(1.0)
    with pytest.raises(PassingFault, match="gap"):
        decode(words(np.delete(ticks, slice(first, first + 100))), 1.0)


def test_a_stream_without_even_dummies_fails_the_gate():
    with pytest.raises(PassingFault, match="stopped"):
        decode(b"", 0.3)


@given(st.binary(max_size=64))
def test_any_bytes_give_ordered_clicks_or_a_fault(data):
    try:
        times, channels = decode(data, 0.5)
    except PassingFault:
        return
    assert times == sorted(times)
    assert set(channels) <= {1, 2, 3, 4}


def with_line_states(delay_ps, rate_hz=20_000):
    emulator = TDC1Emulator(VirtualClock(), steady_light((1, 3), (0, delay_ps), rate_hz))
    emulator.pulse_width_ns = 20
    return emulator, pair_rule((1, 3), (0, delay_ps), 3000)


@pytest.mark.parametrize("delay_ps", [0, 1000, 2000, 8000])
def test_bits_that_are_line_states_stop_the_first_gate(delay_ps):
    with (
        connected("tdc1", *with_line_states(delay_ps), mode="timestamp") as counter,
        pytest.raises(HardwareError, match=r"state of its lines.*pulse_width_ns") as caught,
    ):
        counter.count(0.2)
    assert not isinstance(caught.value, PassingFault)


def test_faint_light_shows_line_states_over_several_gates():
    with connected("tdc1", *with_line_states(2000, 50), mode="timestamp") as counter:
        counter.count(0.5)
        with pytest.raises(HardwareError, match="state of its lines"):
            [counter.count(0.5) for _ in range(20)]


@pytest.mark.parametrize("delay_ps", [0, 1000, 2000, 8000])
def test_the_pulse_width_gives_the_true_clicks_from_line_states(delay_ps):
    with connected(
        "tdc1", *with_line_states(delay_ps), mode="timestamp", pulse_width_ns=20.0
    ) as counter:
        gate = counter.count(1.0)
    emulator, rule = with_line_states(delay_ps)
    emulator.pulse_width_ns = 0
    with connected("tdc1", emulator, rule, mode="timestamp") as counter:
        true = counter.count(1.0)
    assert gate.singles + gate.coincidences == pytest.approx(
        true.singles + true.coincidences, rel=0.003
    )


def test_bright_light_without_dead_time_is_not_taken_for_line_states():
    with ready("tdc1-timestamp", rate_hz=3e6) as (counter, _):
        assert counter.count(0.1).coincidences[0] > 5e4


@pytest.mark.parametrize("lag_s", [0.06, 0.4])
def test_a_late_last_burst_is_waited_for(lag_s):
    with ready("tdc1-timestamp") as (counter, made):
        made.emulator.burst_lag_s = lag_s
        for duration_s in (0.1, 1.0):
            assert is_poisson(counter.count(duration_s).coincidences[0], duration_s * PAIRS_HZ)


@pytest.mark.parametrize("address", ["TCPIP::host::4001::SOCKET", "rfc2217://host:4001"])
def test_a_port_that_is_too_slow_for_tags_is_refused(address):
    with Rack(VirtualClock(), print) as rack, pytest.raises(InputError, match="too slow"):
        rack.device("tdc1", address, {"mode": "timestamp"}, name="counter")


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
@pytest.mark.parametrize("form", ["{path}", "ASRL{path}::INSTR", "socket://127.0.0.1:{port}"])
def test_a_stream_is_fetched_in_blocks_at_every_kind_of_address(form, monkeypatch):
    device, sizes = Scripted({b"go": bytes(range(250)) * 8}), []
    device.clock = Clock()
    for kind in (serial.Serial, serial.urlhandler.protocol_socket.Serial):

        def noted(port, size=1, read=kind.read):
            sizes.append(len(data := read(port, size)))
            return data

        monkeypatch.setattr(kind, "read", noted)
    with device, (on_loopback if "port" in form else on_pseudo_terminal)(device) as where:
        port, received = (
            open_port(form.format(path=where, port=where), Line(9600), Clock(), ""),
            b"",
        )
        port.write(b"go")
        deadline = time.monotonic() + 20
        while len(received) < 2000 and time.monotonic() < deadline:
            received += port.read_some()
        port.close()
    assert received == bytes(range(250)) * 8
    assert np.count_nonzero(sizes) < 20


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_the_vendors_client_counts_with_the_emulator():
    vendor = pytest.importorskip("S15lib.instruments.usb_counter_fpga")
    emulator = TDC1Emulator(Clock(), steady_light((2, 3)))
    with on_pseudo_terminal(emulator) as path:
        client = vendor.TimestampTDC1(path)
        with client._com as port:
            # The client's own calls give up after 10 to 100 ms, which a busy computer misses.
            port.timeout = 10
            port.readlines = list
            client.mode, client.int_time = "pairs", 40
            assert (client.mode, client.int_time) == ("pairs", 40_000)
            port.inWaiting = lambda: 1
            port.readline = lambda: b"".join(iter(lambda: port.read(1), b"\n"))
            counts = client.get_counts_and_coincidences(0.2)
    assert [count > 0 for count in counts] == [0, 1, 1, 0, 0, 0, 1, 0]
    assert is_poisson(counts[6], 0.2 * PAIRS_HZ)


def test_the_vendors_decoder_agrees_on_the_emulators_words():
    vendor = pytest.importorskip("S15lib.instruments.usb_counter_fpga")
    with TDC1Emulator(VirtualClock(), steady_light((2, 3), rate_hz=9)) as emulator:
        emulator.host_writes(b"timestamp;time 20000;counts?;")
        emulator.clock.sleep(21)
        data = emulator.host_reads(1 << 20)
    times_ns, masks = vendor.TimestampTDC1.read_timestamps_bin(None, data, legacy=False)
    theirs = [
        (1000 * time, bit + 1)
        for time, mask in zip(times_ns, masks, strict=True)
        for bit in range(4)
        if mask >> bit & 1
    ]
    assert 100 < len(times_ns) < len(data) // 4
    assert list(zip(*decode(data, 20.0), strict=True)) == theirs
