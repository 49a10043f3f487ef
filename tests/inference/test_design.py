from itertools import product

import numpy as np
import pytest
from samples import random_state
from sources import BELL, whitened

from labtomo.data import from_labels
from labtomo.inference.design import design_for, telling_projections
from labtomo.inference.likelihood import maximum_likelihood
from labtomo.physics import density_matrix, fidelity

LABELS = ["".join(letters) for letters in product("HVDARL", repeat=2)]
SETTINGS = from_labels(LABELS, np.zeros(36))
NOTHING, NONE = np.zeros(36), np.zeros(36, dtype=bool)


def test_the_losses_are_those_of_repeated_fits():
    rng = np.random.default_rng(0)
    rho, target = 0.5 * random_state(rng, 4) + np.eye(4) / 8, random_state(rng, 4, rank=1)
    seconds, design = rng.uniform(0.5, 2, 36), design_for(SETTINGS, rho, 1e5)
    means = 1e5 * seconds * SETTINGS.signal(rho)[:, 0]
    repeats = (from_labels(LABELS, rng.poisson(means), live_time_s=seconds) for _ in range(400))
    fits = np.array([maximum_likelihood(data).rho for data in repeats])
    variance, infidelity = fidelity(fits, target).var(), 1 - fidelity(fits, rho).mean()
    assert design.for_fidelity(target).loss(seconds) == pytest.approx(variance, rel=0.3)
    assert design.for_state(seconds).loss(seconds) == pytest.approx(infidelity, rel=0.1)


def test_the_best_shares_for_a_bell_state_reach_their_closed_form():
    # F = (1 + 3 c) / 4 from three correlations c, each of two bright and two dark projections.
    # The best shares go as the root of each rate's variance, and give this for a unit of flux.
    truth = 0.97
    dark, bright = (1 - truth) / 3, 1 / 2 - (1 - truth) / 3
    expected = 36 * dark * bright * (np.sqrt(dark) + np.sqrt(bright)) ** 2
    design = design_for(SETTINGS, whitened(BELL, truth), 1.0).for_fidelity(density_matrix(BELL))
    shares = design.shares(NOTHING + 1e-6, 1.0, ~NONE, 0.0)
    assert shares.sum() == pytest.approx(1)
    assert design.loss(shares + 1e-6) == pytest.approx(expected, rel=0.02)


def test_slow_moves_mean_fewer_settings():
    rho = 0.9 * random_state(np.random.default_rng(0), 4, rank=1) + np.eye(4) / 40
    design = design_for(SETTINGS, rho, 1e4).for_state(NOTHING + 1)
    quick, slow = (design.shares(NOTHING + 1, 36.0, NONE, move_s) for move_s in (0.0, 10.0))
    assert np.count_nonzero(slow) < 0.7 * np.count_nonzero(quick)


def test_the_telling_projections_of_a_pure_state_are_dark():
    rho = random_state(np.random.default_rng(0), 4, rank=1)
    kets = np.array([np.kron(*pair) for pair in telling_projections(rho)])
    assert np.einsum("ni,ij,nj->n", kets.conj(), rho, kets).real == pytest.approx(0, abs=1e-12)
    assert np.linalg.matrix_rank([np.outer(k, k.conj()).ravel() for k in kets], 1e-6) == 9
