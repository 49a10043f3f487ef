import re
from dataclasses import replace

import numpy as np
import pytest
from readings import QUBIT, metered
from runs import STATE
from samples import measured_data
from scipy.stats import chi2

import labtomo
from labtomo import InputError
from labtomo.data.build import as_readings, from_labels
from labtomo.physics import density_matrix, trace_distance

MIXED = 0.9 * density_matrix(QUBIT) + 0.05 * np.eye(2)
PAIR = 0.9 * density_matrix(STATE) + 0.025 * np.eye(4)


def quick(data, method="mle", **options):
    return labtomo.estimate(data, method, **{"resamples": 40} | options)


def test_the_fit_is_weighted_least_squares_with_its_chi_squared_and_covariance():
    data = metered(np.random.default_rng(0), "6 projections", MIXED)
    data = replace(data, analogue=replace(data.analogue, dark_error=None))
    signal = (data.counts - data.background)[:, 0]
    errors = np.hypot(data.analogue.errors[:, 0], 1e-4 * signal.max())
    # Each of H, V, D, A, R and L reads (S0 + or - Sz, Sx or Sy) / 2.
    design = np.c_[np.ones(6), np.kron(np.eye(3), [[1], [-1]])] / 2 / errors[:, None]
    stokes, (chi_squared,), *_ = np.linalg.lstsq(design, signal / errors)
    slope = np.array([-stokes[3] / stokes[0], 0, 0, 1]) / stokes[0]
    std = np.sqrt(slope @ np.linalg.inv(design.T @ design) @ slope)

    result = quick(data, resamples=2000, noise="counting")
    found = [result.metrics[f"stokes_{axis}"].value for axis in "zxy"]
    assert found == pytest.approx(stokes[1:] / stokes[0], abs=0.02 * std)
    assert result.stokes_y.std == pytest.approx(std, rel=0.08)
    assert result.fit.deviance == pytest.approx(chi_squared, rel=0.01, abs=0.01)
    assert result.fit.p_value == pytest.approx(chi2.sf(chi_squared, 2), abs=0.01)
    assert result.fit.expected[:, 0] == pytest.approx(data.counts[:, 0], abs=4 * errors.max())


@pytest.mark.parametrize("with_scatter", [True, False])
@pytest.mark.parametrize("method", ["mle", "linear", "kalman", "bayes"])
def test_the_result_does_not_depend_on_the_unit(method, with_scatter):
    one, other = (
        labtomo.estimate(
            metered(
                np.random.default_rng(1), "6 projections", MIXED, with_scatter=with_scatter, **unit
            ),
            method,
            target=QUBIT,
        )
        for unit in ({"scale": 1e3, "unit": "mV"}, {"scale": 1e-12, "unit": "A"})
    )
    assert (one.metrics, one.warnings) == (other.metrics, other.warnings)
    assert trace_distance(one.rho, MIXED) < 0.01
    assert (other.data.unit, other.to_dict()["unit"]) == ("A", "A")
    assert other.fit.expected == pytest.approx(1e-15 * one.fit.expected, rel=1e-6, abs=0)
    assert not re.search(r"\bcount", str(one).replace("--noise counting", ""), re.IGNORECASE)


def test_readings_below_the_dark_reading_are_used_as_they_are():
    readings = np.array([[1.0], [-0.004], [0.5], [0.5], [0.5], [0.5]]) - 0.3
    data = as_readings(from_labels("HVDARL", np.zeros(6)), readings, "V", scatter=0.004, dark=-0.3)
    assert quick(data, "linear").stokes_z.value == pytest.approx(1.004 / (2.996 / 3), abs=1e-3)
    assert quick(data, target="H").fidelity > 0.9999


def test_the_error_of_the_dark_reading_is_in_the_error_bars():
    settings = from_labels("ZXY", np.zeros((3, 2)))
    data = as_readings(settings, settings.signal(MIXED), "V", scatter=1e-4, dark=0, dark_error=0.01)
    # Offsets a and b of the ports change S to (S + a - b) / (1 + a + b).
    y = 0.9 * 0.768
    expected = 0.01 * np.hypot(1 - y, 1 + y)
    assert quick(data, resamples=600).stokes_y.std == pytest.approx(expected, rel=0.15)


def test_without_a_scatter_the_noise_is_learnt_from_the_residuals():
    settings, rng = (
        metered(np.random.default_rng(2), "36 projections", PAIR),
        np.random.default_rng(2),
    )
    for noise in (0.001, 0.01):
        readings = settings.signal(PAIR) + noise * rng.normal(size=(36, 1))
        stated, learnt = (
            quick(
                as_readings(settings, readings, "V", scatter=scatter, dark=0),
                target=STATE,
                resamples=200,
            )
            for scatter in (noise, None)
        )
        assert 0.5 < learnt.fidelity.std / stated.fidelity.std < 2.5
        assert learnt.fit.p_value is None
        assert "learnt from the residuals" in learnt.warnings[0]
        assert not any("do not fit" in warning or "cause" in warning for warning in learnt.warnings)


def test_noise_that_cannot_be_learnt_is_said_to_be_assumed():
    data = metered(np.random.default_rng(3), "3 bases", MIXED, with_scatter=False)
    result = quick(data)
    assert "merely assume 1 %" in result.warnings[0]
    assert result.stokes_z.std > 0.005
    with pytest.raises(InputError, match="without their scatter"):
        quick(data, noise="counting")


def test_an_offset_that_the_dark_reading_missed_is_found():
    settings = from_labels(list("ZXY") * 3, np.zeros((9, 2)))
    light = settings.signal(MIXED) * np.repeat([1.0, 0.5, 0.2], 3)[:, None]
    result = quick(as_readings(settings, light + 0.02, "V", scatter=1e-3), correct=True)
    assert "no dark reading" in result.warnings[0]
    assert "an offset of the readings" in " ".join(result.warnings)
    assert trace_distance(result.rho, MIXED) < 0.005


def test_a_dark_reading_that_was_too_low_is_no_signal():
    settings = metered(np.random.default_rng(4), "36 projections", PAIR)
    data = as_readings(settings, 0.001, "V", scatter=0.001, dark=0, dark_error=0.001)
    result = quick(data)
    assert result.details["no_signal"]
    assert "hardly exceed the dark reading" in result.warnings[0]


def test_the_live_time_is_no_factor_on_a_reading():
    data = metered(np.random.default_rng(5), "6 projections", MIXED)
    uneven = replace(data, live_time_s=np.arange(1.0, 7))
    assert quick(uneven).rho == pytest.approx(quick(data).rho, abs=1e-6)


@pytest.mark.parametrize("experiment", ["bell", "fringe", "dip"])
def test_figures_of_raw_counts_are_refused(experiment):
    data = metered(np.random.default_rng(0), "36 projections", PAIR)
    with pytest.raises(InputError, match="takes counts"):
        labtomo.estimate(replace(data, experiment=experiment))


@pytest.mark.parametrize("fall", [0.0, 0.02])
def test_passes_show_a_drift_only_if_there_is_one(fall):
    data = metered(np.random.default_rng(7), "3 bases, 3 times", density_matrix(QUBIT), scale=2.0)
    light = (data.counts - data.background) * np.linspace(1, 1 - fall, 9)[:, None]
    # The ports' weights differ from pass to pass, as estimated scatters do.
    scatter = data.analogue.scatter * np.random.default_rng(7).uniform(1, 3, (9, 2))
    data = replace(data, counts=light + data.background, passes=np.arange(9) // 3)
    drift = quick(replace(data, analogue=replace(data.analogue, scatter=scatter))).details["drift"]
    assert drift["significant"] == bool(fall)
    assert drift["brightness"]["change"] == pytest.approx(fall, abs=0.01)


def test_an_own_estimator_gets_the_readings():
    data, seen = metered(np.random.default_rng(6), "3 bases", MIXED, scale=1e-3, unit="W"), []

    def transmitted(given):
        seen.append(given)
        return {"power": (given.readings - given.background)[0, 0]}

    result = quick(data, transmitted, resamples=400)
    assert seen[0].unit == "W"
    assert seen[0].readings == pytest.approx(data.readings, rel=1e-8)
    errors = data.analogue.errors[0, 0], data.analogue.dark_error[0, 0]
    assert result.power.std == pytest.approx(np.hypot(*errors), rel=0.2)


def test_outcomes_are_relabelled_with_their_scatter_and_dark_reading():
    labels = [a + b for a in "ZXY" for b in "ZXY"]
    settings, swap = from_labels(labels, np.zeros((9, 4))), [0, 2, 1, 3]
    dark = np.array([0.1, 0.2, 0.3, 0.4])
    readings = settings.signal(PAIR)[:, swap] + dark
    data = as_readings(settings, readings, "V", scatter=dark / 100, dark=dark)
    assert "--relabel outcomes" in " ".join(quick(data).warnings)
    assert trace_distance(quick(data, relabel="outcomes").rho, PAIR) < 1e-3


@pytest.mark.parametrize(
    ("iteration", "fidelity"),
    [(0, 0.99239), pytest.param(1, 0.99703, marks=pytest.mark.slow)],
)
def test_the_olomouc_photodiodes_give_the_authors_fidelity(iteration, fidelity):
    pytest.importorskip("h5py")
    import olomouc

    path = measured_data(olomouc.CHECK)
    results = [quick(table, resamples=20) for table in olomouc.tables(path, iteration)]
    found = olomouc.scores_of(np.array([result.rho for result in results]))
    assert found[0] == pytest.approx(fidelity, abs=2e-4)
    for result, table in list(
        zip(results, olomouc.tables(path, iteration, 1000, "mV"), strict=True)
    )[::8]:
        assert result.data.unit == "V"
        assert quick(table, resamples=20).metrics == result.metrics
