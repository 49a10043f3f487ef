"""A laboratory's own estimator."""

from dataclasses import replace

import apparatus as lab
import numpy as np
import pytest
from samples import poisson_data, random_state

from labtomo.data import from_labels
from labtomo.errors import InputError
from labtomo.estimators.dispatch import estimate
from labtomo.inference.goodness import failed
from labtomo.physics.channels import choi_state
from labtomo.report import write_report

RHO = random_state(np.random.default_rng(0), 4)
DATA = poisson_data(np.random.default_rng(1), RHO, 10_000)


def iterated(data):
    """The R rho R iteration, for operators that add up to a multiple of the identity."""
    rho = np.eye(data.dimension) / data.dimension
    for _ in range(150):
        r = np.einsum("sk,skij->ij", data.counts / data.signal(rho), data.operators)
        rho = r @ rho @ r
        rho /= np.trace(rho)
    return rho


def test_a_matrix_gets_the_error_bars_and_the_test_of_maximum_likelihood():
    own, ours = (
        estimate(DATA, method, target="phi+", resamples=60) for method in (iterated, "mle")
    )
    assert (own.method, own.warnings) == ("iterated", ())
    assert own.fit.deviance == ours.fit.deviance
    for name, metric in ours.metrics.items():
        assert own.metrics[name].value == pytest.approx(metric.value, abs=0.3 * metric.std + 1e-9)
        assert own.metrics[name].std == pytest.approx(metric.std, rel=0.4)
    assert "iterated" in repr(own)


def test_a_matrix_that_does_not_explain_the_counts_fails_the_test():
    result = estimate(DATA, lambda data: iterated(data).T, resamples=20)
    assert failed(result.fit)
    assert "matrix does not fit the counts" in result.warnings[0]


def test_it_serves_a_process_too():
    choi = 0.9 * choi_state("random:2") + 0.025 * np.eye(4)
    fields = {"experiment": "process", "prepared": True}
    data = lab.measure(np.random.default_rng(2), lab.process_arms(True), choi, 20_000, **fields)
    fidelity = estimate(data, iterated, target="random:2", resamples=30).metrics["process_fidelity"]
    assert abs(fidelity.value - 0.925) < 4 * fidelity.std < 0.02


def test_what_was_not_measured_is_wide_open():
    def two_axes(data):
        z, x = (data.counts[:, 0] - data.counts[:, 1]) / data.counts.sum(axis=1)
        return lab.bloch_state([x, 0, z])

    result = estimate(from_labels("ZX", [[600, 400], [550, 450]]), two_axes)
    assert np.ptp(result.metrics["stokes_y"].interval) > 1.5
    assert np.ptp(result.metrics["stokes_z"].interval) < 0.2


@pytest.mark.parametrize("experiment", ["state", "counts"])
def test_named_numbers_get_error_bars(experiment, tmp_path):
    def asymmetry(data):
        data.counts[:] = data.counts / data.counts[0].sum()
        return {"asymmetry": data.counts[0, 0] - data.counts[0, 1]}

    data = from_labels("ZXY", [[7000, 3000], [5000, 5000], [4000, 6000]])
    result = estimate(replace(data, experiment=experiment), asymmetry)
    assert (result.rho, data.counts[0, 0]) == (None, 7000)
    assert result.metrics["asymmetry"].value == pytest.approx(0.4)
    assert result.metrics["asymmetry"].std == pytest.approx(np.sqrt(0.84 / 10_000), rel=0.15)
    assert "Asymmetry" in write_report(result, tmp_path / "page.html").read_text(encoding="utf-8")


def test_counts_without_an_estimator_give_their_rate():
    data = replace(from_labels("HV", [900, 700], live_time_s=2), experiment="counts")
    rate = estimate(data).metrics["rate_hz"]
    assert (rate.value, rate.std) == pytest.approx((400, 10), rel=0.15)


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (None, "4 by 4 matrix"),
        (np.eye(2), "4 by 4 matrix"),
        (np.full((4, 4), np.nan), "finite numbers"),
        (np.triu(np.ones((4, 4))), "Hermitian"),
        (-np.eye(4), "positive trace"),
        ({"witness": np.nan}, "finite number under each"),
        ({}, "finite number under each"),
    ],
)
def test_an_unusable_answer_is_refused(answer, message):
    with pytest.raises(InputError, match=message):
        estimate(DATA, lambda _: answer)
