"""What holds for every counter."""

from dataclasses import replace

import pytest
from counting import COUNTERS, EFFICIENCIES, PAIRS_HZ, RATE_HZ, is_poisson, ready, specimen

from labtomo.drivers.roles import PassingFault
from labtomo.errors import InputError
from labtomo.testing import CounterConformance

WITH_DELAYS = [kind for kind in COUNTERS if kind not in ("tdc1", "de2")]


class TestConformance(CounterConformance):
    @pytest.fixture(params=COUNTERS)
    def specimen(self, request, clock):
        made = specimen(request.param, clock)
        with made.emulator:
            yield made


@pytest.mark.parametrize("kind", COUNTERS)
@pytest.mark.parametrize("duration_s", [0.0004, 0.26, 7.3])
def test_rates_follow_from_live_time_and_not_from_wall_time(kind, duration_s):
    with ready(kind) as (counter, _):
        gate = counter.count(duration_s)
    assert is_poisson(gate.coincidences[0], PAIRS_HZ * gate.live_time_s)
    for singles, efficiency in zip(gate.singles, EFFICIENCIES, strict=True):
        assert is_poisson(singles, RATE_HZ * efficiency * gate.live_time_s)


@pytest.mark.parametrize("kind", COUNTERS)
def test_the_reported_width_predicts_the_accidentals(kind):
    with ready(kind, rate_hz=0, dark_rate_hz=4e5) as (counter, made):
        width_s = counter.configure(made.rule) * 1e-12
        gate = counter.count(1.0)
    expected = gate.singles[0] * gate.singles[1] * width_s / gate.live_time_s
    assert expected > 600
    assert is_poisson(gate.coincidences[0], expected)
    assert gate.delayed is None or is_poisson(gate.delayed[0], expected)


@pytest.mark.parametrize("kind", WITH_DELAYS)
@pytest.mark.parametrize("delays_ps", [(30_000, 0), (0, 50_000)])
def test_a_delay_is_how_late_the_clicks_come(kind, delays_ps):
    with ready(kind, delays_ps=delays_ps) as (counter, made):
        assert is_poisson(counter.count(1.0).coincidences[0], PAIRS_HZ)
        counter.configure(replace(made.rule, delays_ps=delays_ps[::-1]))
        assert counter.count(1.0).coincidences[0] < 10


@pytest.mark.parametrize("kind", ["tdc1", "de2"])
def test_delays_that_cannot_be_applied_are_refused(kind):
    with ready(kind) as (counter, made), pytest.raises(InputError, match="delay_ps"):
        counter.configure(replace(made.rule, delays_ps=(0, 3000)))


@pytest.mark.parametrize("kind", [k for k in COUNTERS if k != "tdc1" and "abacus" not in k])
def test_an_overflow_fails_one_gate(kind):
    with ready(kind) as (counter, made):
        made.emulator.overflow()
        with pytest.raises(PassingFault, match="counter"):
            counter.count(1.0)
        assert is_poisson(counter.count(1.0).coincidences[0], PAIRS_HZ)


@pytest.mark.parametrize("kind", COUNTERS)
def test_darkness_is_a_count_of_zero(kind):
    with ready(kind, rate_hz=0) as (counter, _):
        for duration_s in (0.1, 0.3, 2.0):
            gate = counter.count(duration_s)
            assert (gate.singles, gate.coincidences) == ((0, 0), (0,))


@pytest.mark.parametrize("kind", COUNTERS)
@pytest.mark.parametrize("duration_s", [0, -1, float("nan"), float("inf")])
def test_a_bad_duration_is_refused(kind, duration_s):
    with ready(kind) as (counter, _), pytest.raises(InputError, match="positive time"):
        counter.count(duration_s)


@pytest.mark.parametrize("kind", ["tdc1", "abacus", "de2"])
def test_tags_are_refused_where_there_are_none(kind):
    with ready(kind) as (counter, _), pytest.raises(InputError, match="no time tags"):
        counter.count(1.0, print)
