import numpy as np
import pytest

from labtomo.inference.result import Metric
from labtomo.report import numbers


@pytest.mark.parametrize(
    ("value", "std", "text"),
    [
        (0.973149, 0.001234, "0.9731 ± 0.0012"),
        (0.973149, 0.00998, "0.973 ± 0.010"),
        (-0.00001, 0.012, "0.000 ± 0.012"),
        (12345.6, 234.0, "12350 ± 230"),
        (1.0, 3e-17, "1.0000 ± 0.0000"),
    ],
)
def test_a_value_is_rounded_to_two_digits_of_its_error_bar(value, std, text):
    assert numbers.with_error(value, std) == text


def test_one_unmeasured_element_does_not_blunt_the_table():
    assert numbers.shared_decimals(np.array([0.0, 0.011, 0.012, 0.03])) == 3
    assert numbers.shared_decimals(np.array([0.0, 0.011, 0.012, 0.14])) == 3


def test_a_small_error_bar_is_never_shown_as_zero():
    values, stds = np.array([[0.4973, -0.0002, 0.0]]), np.array([[0.0124, 0.0001, 0.0]])
    assert numbers.concise(values, stds, 3) == [["0.497(12)", "0.000(1)", "0"]]


@pytest.mark.parametrize(
    ("seconds", "text"),
    [(0.5, "0.5 s"), (59.7, "1 min 0 s"), (250, "4 min 10 s"), (7500, "2 h 5 min")],
)
def test_durations(seconds, text):
    assert numbers.duration(seconds) == text


@pytest.mark.parametrize(
    ("ends", "shown"),
    [((0.982, 0.990), "0.9860 ± 0.0020"), ((0.9848, 0.998), "0.9860 +0.0060 -0.0006")],
)
def test_a_lopsided_interval_shows_both_sides(ends, shown):
    assert numbers.of_metric(Metric(0.986, 0.002, ends)) == shown
