"""A result and its metrics in a notebook."""

import pickle

import numpy as np
import pytest

import labtomo
from labtomo.inference.result import Metric

METRIC = Metric(0.97312, 0.0012, (0.9707, 0.9755))


@pytest.fixture(scope="module")
def result():
    counts = {"H": 912, "V": 88, "D": 655, "A": 345, "R": 270, "L": 730}
    return labtomo.estimate(counts, "MLE", resamples=20)


def test_a_metric_prints_with_its_error_bar_and_formats_as_its_value():
    assert str(METRIC) == f"{METRIC}" == "0.9731 ± 0.0012"
    assert f"{METRIC:.3f} {METRIC:6.1%}" == "0.973  97.3%"
    assert (float(METRIC), round(METRIC, 2), round(METRIC), int(METRIC)) == (0.97312, 0.97, 1, 0)
    assert np.array([METRIC], dtype=float).tolist() == [0.97312]


def test_a_metric_compares_and_computes_as_its_value():
    other = Metric(0.5, 0.1, (0.3, 0.7))
    assert 0.9 < METRIC <= 1
    assert max(other, METRIC) is METRIC
    computed = [1 - METRIC, METRIC - other, 100 * METRIC, 1 / other, other**2, -other]
    assert computed == pytest.approx([0.02688, 0.47312, 97.312, 2, 0.25, -0.5])


def test_metrics_are_attributes(result):
    assert result.method == "mle"
    assert result.purity is result.metrics["purity"]
    assert "purity" in dir(result)
    assert pickle.loads(pickle.dumps(result)).purity == result.purity
    for name, advice in (("fidelity", "needs a target"), ("purty", "Did you mean 'purity'")):
        with pytest.raises(AttributeError, match=advice):
            getattr(result, name)


def test_a_result_plots_itself_where_pyplot_shows_it(result):
    from matplotlib import pyplot

    figure = result.plot("bloch")
    assert figure.axes
    assert pyplot.gcf() is figure
    pyplot.close(figure)


def test_numpy_takes_a_metric_for_its_value():
    metric = Metric(0.81, 0.01, (0.79, 0.83))
    assert np.sqrt(metric) == pytest.approx(0.9)
    assert np.array([1.0, 2.0]) * metric == pytest.approx([0.81, 1.62])
    assert np.maximum(metric, Metric(0.9, 0.01, (0.88, 0.92))) == 0.9
