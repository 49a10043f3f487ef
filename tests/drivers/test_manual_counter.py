import io
from dataclasses import replace
from math import inf

import pytest
from counting import pair_rule, steady_light

from labtomo.clock import VirtualClock
from labtomo.drivers import Rack
from labtomo.drivers.manual_counter import parse_count
from labtomo.drivers.roles import Gate, PassingFault
from labtomo.errors import InputError
from labtomo.mock_hardware.light import Dimming
from labtomo.mock_hardware.typist import Typist
from labtomo.procedures.bench import ask_at_terminal
from labtomo.testing import CounterConformance, CounterSpecimen

RIGHT = "20113 19870 1204"
GATE = Gate((20113, 19870), (1204,), 2.0)


class TestConformance(CounterConformance):
    """There is no line, so typing errors have their own tests."""

    def make(self, clock):
        light = steady_light()
        self.operate = self.typist = Typist(clock, light)
        self.typist.close()
        return CounterSpecimen(
            driver="manual",
            rule=pair_rule(),
            block_light=lambda: light.dimmings.append(Dimming(clock.now(), inf, 1)),
        )


def manual(operator, **options):
    counter = Rack(VirtualClock(), operator).device("manual", "", options, name="counter")
    counter.configure(pair_rule())
    return counter


@pytest.fixture
def typing(monkeypatch, capsys):
    """Counts for 2 s while these words are typed at the terminal, each on a line of its own."""

    def count(words, **options):
        monkeypatch.setattr("sys.stdin", keyboard := io.StringIO(words.replace(" ", "\n") + "\n"))
        gate = manual(ask_at_terminal, **options).count(2.0)
        assert not keyboard.read()
        return gate, capsys.readouterr().err

    return count


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (f"{RIGHT} {RIGHT}", "Count afresh for 2 s"),
        (f"20113 19870 1240 {RIGHT} 1204", "You typed 1,240, then 1,204."),
        (f"{RIGHT} 2013 19870 1204 20113 20113", "You typed 2,013, then 20,113."),
        (f"20113 19870 12o4 1204 {RIGHT}", "Cannot read '12o4'"),
        (f"20113  1204 19870 {RIGHT}", "Cannot read ''"),
        (f"1204 19870 20113 {RIGHT} {RIGHT}", "20,113 coincidences cannot come from 1,204"),
        (f"{RIGHT} 20113 198 1204 198 {RIGHT} {RIGHT}", "cannot come from 198 singles"),
        (f"2011319870 19870 1204 {RIGHT} {RIGHT}", "No detector gives 2,011,319,870"),
    ],
)
def test_a_typing_error_is_shown_and_can_be_corrected(typing, words, message):
    gate, shown = typing(words)
    assert gate == GATE
    assert message in shown


def test_reading_back_needs_a_yes_and_not_just_enter(typing):
    gate, shown = typing(f"20113 19870 1240  n {RIGHT} Y", confirm="read-back")
    assert gate == GATE
    assert "Coincidences of 1 & 3: 1,240." in shown


def test_a_fixed_gate_is_the_live_time_whatever_the_dwell(typing):
    gate, shown = typing(f"{RIGHT} {RIGHT}", gate_s=10.0)
    assert gate == replace(GATE, live_time_s=10.0)
    assert "for 10 s" in shown


def test_counts_that_were_not_confirmed_are_not_taken(typing):
    with pytest.raises(InputError, match="Nobody is at the terminal"):
        typing(RIGHT)


@pytest.mark.parametrize("confirm", ["retype", "read-back"])
@pytest.mark.parametrize("fault", ["silence", "garbled", "bit-flip", "truncated"])
def test_no_single_slip_gets_into_a_gate(confirm, fault):
    with Typist(VirtualClock(), steady_light()) as typist:
        counter = manual(typist, confirm=confirm)
        for after in range(6):
            typist.inject(fault, after=after)
            gate = counter.count(1.0)
            assert [*gate.singles, *gate.coincidences] == list(typist.display.values())
            typist.clear_faults()
        assert typist.gates == 6


@pytest.mark.parametrize("text", ["20113", " 20,113 ", "20 113", "20'113", "020113"])
def test_the_ways_to_write_a_count(text):
    assert parse_count(text) == 20113


@pytest.mark.parametrize(
    "text",
    ["", "-5", "20.113", "2,0113", "201,13", "0,113", "1,204 1", "2e4", "20k", "²", "9" * 30],
)
def test_what_is_no_count(text):
    assert parse_count(text) is None


def test_an_operator_that_does_not_answer_is_told_how_to():
    with pytest.raises(InputError, match="one answer for each"):
        manual(lambda request: None).count(1.0)


def test_nonsense_is_not_asked_about_for_ever():
    with pytest.raises(PassingFault, match="no usable counts"):
        manual(lambda request: ["?"] * len(request.fields)).count(1.0)


def test_delays_are_left_to_the_counter():
    with pytest.raises(InputError, match="delay_ps"):
        manual(print).configure(pair_rule(delays_ps=(0, 3000)))
