import json
import runpy
from dataclasses import replace

import apparatus as lab
import numpy as np
import pytest
from samples import EXAMPLES
from scipy.optimize import minimize

from labtomo.errors import InputError
from labtomo.estimators.dispatch import estimate
from labtomo.inference.goodness import failed
from labtomo.inference.solvers.block_gaussian import BlockGaussian, roughness
from labtomo.physics.states import density_matrix


def polarization(seed, ports=2, efficiency=(0.9, 0.6), flux=20_000, **options):
    """Six inputs on a detector tilted by 30 degrees on the Bloch sphere, and its true operators."""
    stated = [lab.preparation("HVDARL"), lab.plate_arm("A", "H" * 6, ports=ports)]
    true = lab.behind_plate(replace(stated[1], efficiency=np.array(efficiency[:ports])), 45, 30)
    rng = None if seed is None else np.random.default_rng(seed)
    data = lab.measure(
        rng, stated, 2 * density_matrix("phi+"), flux, true=[stated[0], true],
        experiment="detector", prepared=True, **options,
    )  # fmt: skip
    return data, true.effects(6)[0]


@pytest.mark.parametrize("ports", [1, 2])
def test_a_herald_gives_absolute_operators_whatever_the_drift_and_darks(ports):
    flux = np.linspace(1e6, 2e6, 6)[:, None]
    data, clicks = polarization(None, ports, flux=flux, heralding=0.25, background=1e4)
    result = estimate(replace(data, heralds=data.heralds + 1e6, herald_dark_rate_hz=1e6))
    assert result.rho is None
    assert result.matrices["povm"][:ports] == pytest.approx(0.25 * clicks, abs=1e-4)
    assert result.matrices["povm"].sum(axis=0) == pytest.approx(np.eye(2))
    assert result.metrics["efficiency_0"].value == pytest.approx(0.225, abs=1e-4)
    tilt = np.cos(np.radians(15)) ** 2
    assert result.metrics["povm_fidelity_0"].value == pytest.approx(tilt, abs=1e-3)


def test_without_a_herald_the_operators_are_relative_and_within_their_error_bars():
    data, clicks = polarization(1)
    result = estimate(data, seed=2)
    error, std = result.matrices["povm"][:2] - clicks / 0.9, result.matrices["povm_std"][:2]
    assert (np.abs(error) < 3 * np.abs(std)).all()
    assert np.abs(std).max() < 0.01
    assert (result.fit.dof, result.warnings) == (4, ())
    assert "cannot be known" in result.details["scale"]
    again = estimate(data, seed=2)
    assert json.dumps(again.to_dict(), allow_nan=False) == json.dumps(result.to_dict())


def test_a_dead_port_has_no_fidelity():
    result = estimate(polarization(2, efficiency=(1.0, 0.0), background=5.0)[0])
    assert "Port 1 counted nothing" in result.warnings[-1]
    assert list(result.metrics) == ["povm_fidelity_0"]


def test_unusable_polarization_data_are_refused():
    data, _ = polarization(3)
    moving = lab.plate_arm("A", "HHHHHD").effects(6)
    for bad, options, message in [
        (data.select([0, 1, 2, 3]), {}, "rank is 3 of 4"),
        (replace(data, effects=(data.effects[0], moving)), {}, "moved between"),
        (replace(data, prepared=False), {}, "prepared input states"),
        (replace(data, heralds=np.ones(6)), {}, "more coincidences than heralds"),
        (data, {"max_photons": 5}, "only to a photon-number"),
    ]:
        with pytest.raises(InputError, match=message):
            estimate(bad, **options)


@pytest.mark.slow
def test_the_eight_bin_detector_of_the_paper_lies_within_error_bars_that_say_something():
    data = lab.probed(np.random.default_rng(0), np.arange(0.4, 11, 0.01) ** 2)
    result = estimate(data, max_photons=169)
    povm, std = result.matrices["povm"], result.matrices["povm_std"]
    error = np.abs(povm - lab.multiplexed_povm(170))
    assert (error < 2 * std).all()
    assert error.max() < 0.05
    assert povm.min() >= 0
    assert povm.sum(axis=0) == pytest.approx(1)
    assert not result.warnings
    # The paper finds about 110 well determined components.
    assert result.details["determined_components"] == pytest.approx(110, abs=10)
    assert np.median(std) < 0.001
    for wrong in ({"efficiency": 0.4}, {"dark_click": 0.005}):
        assert (np.abs(povm - lab.multiplexed_povm(170, **wrong)) > 3 * std).any()
    one_photon = result.metrics["one_photon_click_probability"]
    assert abs(one_photon.value - 0.48) < 2 * one_photon.std < 0.03


def test_the_example_table_is_its_scripts_and_holds_the_scripts_detector(tmp_path):
    script = tmp_path / "make.py"
    script.write_bytes((EXAMPLES / "make_eight_bin_detector.py").read_bytes())
    runpy.run_path(str(script), run_name="__main__")
    made, table = (
        np.loadtxt(folder / "eight-bin-detector.csv", delimiter=",", skiprows=1)
        for folder in (tmp_path, EXAMPLES)
    )
    assert made == pytest.approx(table, abs=600)  # NumPy does not promise to keep its streams.
    result = estimate(lab.probe_counts(table[:, 0], table[:, 1:]))
    povm, std = result.matrices["povm"], result.matrices["povm_std"]
    truth = lab.multiplexed_povm(povm.shape[1], dark_click=1e-4)
    assert np.mean(np.abs(povm - truth) < 2 * std) > 0.95
    assert not result.warnings


def test_probes_of_wrongly_stated_brightness_are_a_misfit():
    rng, means = np.random.default_rng(1), np.linspace(0.2, 3, 40) ** 2
    data = lab.probed(rng, means * rng.normal(1, 0.02, 40), bins=2)
    assert failed(estimate(replace(data, mean_photons=means)).fit)


def test_a_low_cut_off_is_warned_about_and_an_empty_probe_is_passed_over():
    data = lab.probed(np.random.default_rng(2), np.linspace(0, 3, 20) ** 2, bins=1)
    data.counts[5] = 0
    result = estimate(data, max_photons=15)
    assert result.matrices["povm"].shape == (2, 16)
    assert "raise --max-photons" in result.warnings[-1]
    json.dumps(result.to_dict(), allow_nan=False)


def test_unusable_probes_are_refused():
    counts = [[9, 1], [5, 5]]
    for data, options, message in [
        (lab.probe_counts([1, 2], np.zeros((2, 2))), {}, "Fewer than two"),
        (lab.probe_counts([1, -2], counts), {}, "not negative"),
        (lab.probe_counts([1, 1e6], counts), {}, "brightest probes"),
        (lab.probe_counts([1, 2], [[9], [5]]), {}, "two outcomes"),
        (replace(lab.probe_counts([1, 2], counts), mean_photons=None), {}, "mean_photons"),
        (
            lab.probe_counts([1, 2], counts),
            {"max_photons": 0},
            "max_photons must be a whole number from 1",
        ),
    ]:
        with pytest.raises(InputError, match=message):
            estimate(data, **options)


def small_gaussian():
    """Three outcomes and three photon numbers, centred partly outside the physical set."""
    factors = np.random.default_rng(3).normal(size=(3, 3, 5))
    information = 15 * factors @ factors.transpose(0, 2, 1)
    centre = np.array([[0.9, 0.4, -0.1], [0.15, 0.5, 0.3], [-0.05, 0.1, 0.8]])

    def chi_square(x):
        return np.einsum("...ki,kij,...kj->...", x - centre, information, x - centre)

    return BlockGaussian(information, np.einsum("kij,kj->ki", information, centre)), chi_square


def test_the_restricted_gaussian_has_the_moments_of_brute_force_sampling():
    gaussian, chi_square = small_gaussian()
    points = np.random.default_rng(4).dirichlet(np.ones(3), (300_000, 3)).transpose(0, 2, 1)
    weights = np.exp(-chi_square(points) / 2)
    mean = np.average(points, axis=0, weights=weights)
    std = np.sqrt(np.average((points - mean) ** 2, axis=0, weights=weights))
    found, covariance = gaussian.restricted()
    assert found == pytest.approx(mean, abs=0.015)
    assert np.sqrt(np.einsum("kii->ki", covariance)) == pytest.approx(std, rel=0.12)


def test_the_smoothest_solution_is_that_of_a_general_optimiser():
    gaussian, chi_square = small_gaussian()
    peak = gaussian.peak()
    found = gaussian.smoothest(peak, 5.0)
    assert 4.5 < chi_square(found) - chi_square(peak) <= 5.0
    search = minimize(
        lambda x: roughness(x.reshape(3, 3)),
        peak.ravel(),
        bounds=[(0, 1)] * 9,
        constraints=[
            {"type": "eq", "fun": lambda x: x.reshape(3, 3).sum(axis=0) - 1},
            {"type": "ineq", "fun": lambda x: chi_square(found) - chi_square(x.reshape(3, 3))},
        ],
        tol=1e-10,
    )
    assert found.ravel() == pytest.approx(search.x, abs=2e-3)
