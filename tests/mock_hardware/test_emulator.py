import motion
import pytest
import serial
from hypothesis import given
from hypothesis import strategies as st

from labtomo.clock import VirtualClock
from labtomo.errors import InputError
from labtomo.mock_hardware.emulator import LineEmulator


class Echo(LineEmulator):
    baud_rate = 1000
    latency_s = 0.1

    def execute(self, line):
        self.reply(line.encode())


@pytest.fixture
def echo():
    with Echo(VirtualClock()) as emulator:
        yield emulator


@pytest.fixture
def port(echo):
    with serial.serial_for_url(echo.address, baudrate=1000, timeout=1) as opened:
        yield opened


def ask(port, word=b"1234"):
    port.write(word + b"\r")
    return port.read(len(word))


def test_a_read_takes_until_the_reply_or_the_time_out(echo, port):
    assert ask(port) == b"1234"
    assert echo.clock.now() == pytest.approx(0.14)
    assert port.read(1) == b""
    assert echo.clock.now() == pytest.approx(1.14)


def test_the_wrong_baud_rate_gets_no_reply(port):
    port.baudrate = 9600
    assert ask(port) == b""


def test_a_fault_strikes_the_chosen_replies(echo, port):
    echo.inject("silence", 2, after=1)
    assert [ask(port) for _ in range(4)] == [b"1234", b"", b"", b"1234"]


def test_a_late_reply_answers_the_next_query_of_a_careless_host(echo, port):
    echo.inject("late")
    assert [ask(port, b"one"), ask(port, b"two")] == [b"", b"one"]


@pytest.mark.parametrize("fault", ["garbled", "bit-flip"])
def test_noise_changes_one_byte(echo, port, fault):
    echo.inject(fault, None)
    for _ in range(10):
        assert sum(a != b for a, b in zip(ask(port), b"1234", strict=True)) == 1


def test_a_disconnect_breaks_the_port_until_it_is_reopened(echo, port):
    echo.inject("disconnect", 2)
    for attempt in (lambda: ask(port), lambda: ask(port), lambda: (port.close(), port.open())):
        with pytest.raises(serial.SerialException):
            attempt()
    port.open()
    assert ask(port) == b"1234"


def test_an_unknown_fault_is_refused(echo):
    with pytest.raises(InputError, match="Did you mean 'silence'"):
        echo.inject("silent")


@given(st.sampled_from(list(motion.AXES)), st.integers(1, 5))
def test_commands_may_arrive_in_pieces(kind, size):
    whole = motion.Rig(kind)
    with whole.emulator, whole.rack:
        whole.axis.connect()
        whole.axis.settings()
    stream, answers = whole.sent(), []
    for step in (len(stream), size):
        with motion.specimen(kind, VirtualClock()).emulator as emulator:
            for start in range(0, len(stream), step):
                emulator.host_writes(stream[start : start + step])
            emulator.clock.sleep(10)
            answers.append(emulator.host_reads(10000))
    assert answers[0] == answers[1] != b""
