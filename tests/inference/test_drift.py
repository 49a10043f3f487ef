from dataclasses import replace

import numpy as np
import pytest
from sweeps import counted, plate_sweep, werner

from labtomo.estimators.dispatch import estimate
from labtomo.inference.drift import DRIFT_LEVEL, brightness_trend, state_change
from labtomo.model.counts import CountModel
from labtomo.physics.metrics import trace_distance

RHO = werner([0.7, 0.1j, 0.05, 0.6 + 0.3j], 0.9)


@pytest.mark.parametrize("passes", [2, 3])
def test_a_fading_source_is_reported_and_leaves_no_misfit(passes):
    flux = 1e5 * np.geomspace(1, 0.8, 36 * passes)
    data = counted(np.random.default_rng(passes), plate_sweep(passes=passes), RHO, flux)
    result = estimate(data, "mle", resamples=20)
    (warning,) = result.warnings
    assert "brightness drifted by" in warning
    assert result.details["drift"]["brightness"]["change"] == pytest.approx(0.2, abs=0.01)
    assert result.data.origin.corrections == ("brightness drift",)
    assert (result.data.counts == data.counts).all()
    assert trace_distance(result.rho, RHO) < 0.006


def test_a_brightness_that_rises_and_falls_is_followed():
    flux = 1e5 * (1 + 0.1 * np.sin(np.linspace(0, 5, 144)))
    trend = brightness_trend(
        counted(np.random.default_rng(0), plate_sweep(passes=4), RHO, flux)
    ).trend
    assert trend == pytest.approx(flux / flux.mean(), abs=0.01)


def test_with_all_ports_a_fading_source_needs_no_correction():
    sweep = plate_sweep("HDR", passes=2, ports=2)
    result = estimate(
        counted(np.random.default_rng(1), sweep, RHO, np.linspace(1e4, 5e3, 18)), "linear"
    )
    assert "the result is not affected" in result.warnings[0]
    assert result.data.origin.corrections == ()


def test_a_state_that_changes_between_passes():
    rng, sweep, later = np.random.default_rng(2), plate_sweep(passes=2), werner([1, 0, 0, 1], 0.9)
    halves = [counted(rng, sweep, rho, 1e5).counts for rho in (RHO, later)]
    data = replace(sweep, counts=np.where(sweep.passes[:, None], *halves[::-1]))
    result = estimate(data, "mle", resamples=20)
    size = result.details["drift"]["state"]["trace_distance"]
    assert size == pytest.approx(trace_distance(RHO, later), abs=0.01)
    assert any(f"trace distance of {size:.3f}" in warning for warning in result.warnings)


def test_a_steady_source_is_not_accused():
    rng, sweep = np.random.default_rng(3), plate_sweep(passes=2)
    runs = [counted(rng, sweep, RHO, 3000) for _ in range(60)]
    for p_values in (
        [brightness_trend(d).p_value for d in runs],
        [state_change(CountModel(d))["p_value"] for d in runs],
    ):
        assert np.sum(np.array(p_values) < DRIFT_LEVEL) <= 1
        assert 0.3 < np.median(p_values) < 0.7


def test_a_second_pass_that_has_only_begun_is_not_extrapolated():
    data = counted(np.random.default_rng(4), plate_sweep(passes=2), RHO).select(range(39))
    drift = estimate(data, "mle", resamples=20).details["drift"]
    assert drift == {"brightness": None, "state": None, "significant": False}
