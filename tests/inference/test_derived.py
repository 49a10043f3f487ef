import numpy as np
import pytest
from runs import STATE
from samples import EXAMPLES, poisson_data

import labtomo
from labtomo.physics import density_matrix, metrics

RHO = 0.8 * density_matrix(STATE) + 0.2 * np.diag([0.1, 0.2, 0.3, 0.4])


def estimate(seed, method="mle", **options):
    data = poisson_data(np.random.default_rng(seed), RHO, letters="HVDARL")
    return labtomo.estimate(data, method, resamples=100, **options)


def observable(azimuth_deg, ellipticity_deg):
    azimuth, ellipticity = np.radians([azimuth_deg, ellipticity_deg])
    turn = np.array([[np.cos(azimuth), -np.sin(azimuth)], [np.sin(azimuth), np.cos(azimuth)]])
    return 2 * density_matrix(turn @ [np.cos(ellipticity), 1j * np.sin(ellipticity)]) - np.eye(2)


def test_linear_inversion_has_the_eigenvalues_that_james_et_al_print():
    result = labtomo.estimate(EXAMPLES / "james-2001.csv", "linear", resamples=20)
    printed = [1.02155, 0.0681238, -0.024396, -0.065274]
    assert result.matrices["eigenvalues"] == pytest.approx(printed, abs=1e-5)


@pytest.mark.parametrize("choice", [{}, {"method": "bayes", "prior": "hilbert-schmidt"}])
def test_all_are_those_of_the_reported_state(choice):
    result = estimate(0, **choice)
    assert result.tangle.value == result.concurrence.value**2
    assert result.tangle.interval == pytest.approx(np.square(result.concurrence.interval))
    assert result.tangle.std == pytest.approx(result.tangle.draws.std(), rel=0.35)
    assert result.linear_entropy.value == pytest.approx(4 / 3 * (1 - result.purity))
    assert result.matrices["eigenvalues"] == pytest.approx(np.linalg.eigvalsh(result.rho)[::-1])
    visibilities = result.matrices["visibilities"]
    for (a, b), visibility in zip(("HV", "DA", "RL"), visibilities, strict=True):
        same, other = (
            sum(np.trace(density_matrix(pair) @ result.rho).real for pair in pairs)
            for pairs in ((a + a, b + b), (a + b, b + a))
        )
        assert visibility == pytest.approx(same - other)


def test_the_chsh_settings_reach_the_largest_value():
    result = estimate(0)
    a, a2, b, b2 = (observable(**one) for one in result.details["chsh_settings"].values())
    bell = np.kron(a, b + b2) + np.kron(a2, b - b2)
    assert np.trace(bell @ result.rho).real == pytest.approx(result.chsh.value)


@pytest.mark.slow
def test_their_error_bars_are_the_size_of_their_errors():
    truth = np.r_[np.linalg.eigvalsh(RHO)[::-1], metrics.stokes(RHO)[[15, 5, 10]]]
    truth = np.r_[truth, metrics.concurrence(RHO) ** 2]
    pulls = []
    for result in map(estimate, range(60)):
        values, stds = (
            np.r_[result.matrices[f"eigenvalues{end}"], result.matrices[f"visibilities{end}"]]
            for end in ("", "_std")
        )
        pulls.append((np.r_[values, result.tangle.value] - truth) / np.r_[stds, result.tangle.std])
    spread = np.sqrt(np.mean(np.square(pulls), axis=0))
    assert 0.5 < spread.min() <= spread.max() < 1.3, spread
