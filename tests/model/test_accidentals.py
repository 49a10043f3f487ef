"""Accidentals of three and four detectors, against time tags that hold no true coincidence."""

from itertools import product

import numpy as np
import pytest
from runs import exactly_known_table, stored, sweep

import labtomo
from labtomo.drivers.roles import CountingRule
from labtomo.drivers.tags.coincidences import TagCounter
from labtomo.model.accidentals import manyfold_accidentals, subgroups
from labtomo.physics import density_matrix


def counted(group, rates_hz, seconds=0.2):
    """The group's coincidences and accidentals, when each set of channels clicks at its rate."""
    rng, times, channels = np.random.default_rng(0), [], []
    for event, rate in rates_hz.items():
        emitted = rng.integers(seconds * 1e12, size=rng.poisson(rate * seconds))
        for channel in event:
            times.append(emitted + rng.integers(100, size=len(emitted)))
            channels.append(np.full(len(emitted), channel, np.int16))
    order = np.argsort(np.concatenate(times))
    parts = subgroups([group])
    counter = TagCounter(CountingRule(group, (0,) * len(group), (group, *parts), 50_000))
    counter.feed(np.concatenate(times)[order], np.concatenate(channels)[order])
    gate = counter.gate(seconds)
    names = [*((channel,) for channel in group), *parts]
    counts = dict(
        zip(names, np.array([[*gate.singles, *gate.coincidences[1:]]], float).T, strict=True)
    )
    expected = manyfold_accidentals([group], counts, np.array([seconds]), 1e-12 * counter.width_ps)
    return gate.coincidences[0], expected[0, 0]


@pytest.mark.parametrize(
    ("group", "rates_hz"),
    [
        ((1, 2, 3), {(1, 2): 3e5, (3,): 4e5}),
        ((1, 2, 3), {(1,): 2e5, (2,): 5e5, (3,): 4e5, (1, 3): 1e5, (2, 3): 5e4}),
        ((1, 2, 3, 4), {(1, 3): 3e5, (2, 4): 4e5}),
        ((1, 2, 3, 4), {(1, 2, 4): 1e5, (3,): 5e5, (1, 3): 3e5, (2,): 6e5, (4,): 7e5, (2, 3): 1e5}),
    ],
)
def test_every_mixture_of_smaller_events_is_predicted(group, rates_hz):
    seen, expected = counted(group, rates_hz)
    assert seen > 1500
    assert seen == pytest.approx(expected, abs=5 * expected**0.5)


def test_true_coincidences_are_left():
    seen, expected = counted((1, 2, 3), {(1, 2, 3): 2e4, (1, 2): 3e5, (3,): 4e5})
    assert seen - expected == pytest.approx(4000, abs=400)


def test_two_ports_in_four_arms_need_56_subgroups():
    assert len(subgroups(list(product((1, 2), (3, 4), (5, 6), (7, 8))))) == 24 + 32


@pytest.mark.slow
def test_a_bright_three_qubit_run_is_not_low(tmp_path):
    state = 0.98 * density_matrix("ghz3") + 0.02 * np.eye(8) / 8
    table = exactly_known_table(arms=3, state=state, pair_rate_hz=2e6)
    result = sweep(table, tmp_path, "three-qubit", dwell=0.005, method="linear", target="ghz3")
    fidelity = result.metrics["fidelity"]
    assert fidelity.value == pytest.approx(0.9825, abs=4 * fidelity.std)
    # The delayed window alone sees a third of them.
    delayed = sum(sum(row.delayed) for row in stored(tmp_path).rows)
    assert labtomo.load(tmp_path).background.sum() > 2.5 * delayed
