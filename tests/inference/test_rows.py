from itertools import pairwise, product

import numpy as np
import pytest
from samples import random_state

from labtomo.data import from_labels, from_operators
from labtomo.inference import likelihood
from labtomo.inference.solvers.rows import ProductRows, Rows
from labtomo.physics.coordinates import to_vector


def operators(rng, settings, ports, size):
    return np.array([[random_state(rng, size) for _ in range(ports)] for _ in range(settings)])


@pytest.mark.parametrize("edges", [[0, 6, 12, 18, 24, 30], [0, 18, 24, 30]])
def test_each_sum_is_that_over_the_joint_operators(edges):
    rng = np.random.default_rng(0)
    arms = operators(rng, 5, 2, 2), operators(rng, 5, 1, 3), operators(rng, 5, 3, 2)
    data = from_operators(arms, np.ones((5, 6)), live_time_s=rng.uniform(1, 2, 5))
    vectors, weights, x = to_vector(data.operators), rng.uniform(size=30), rng.normal(size=144)
    matrix = vectors.reshape(30, -1)
    totals = np.array([weights[a:b] @ matrix[a:b] for a, b in pairwise(edges)])
    for rows in (Rows(vectors), ProductRows(*data.halves, data.exposure)):
        for found, wanted in (
            (rows.matrix, matrix),
            (rows.signal(x), matrix @ x),
            (rows.total(weights), totals.sum(axis=0)),
            (rows.totals(weights, np.array(edges)), totals),
            (rows.gram(weights), matrix.T @ (weights[:, None] * matrix)),
        ):
            assert found == pytest.approx(wanted, abs=1e-12)


@pytest.mark.parametrize(
    ("letters", "rank", "flux"), [("ZXY", 8, 1e4), ("HVDR", 1, 300), ("ZX", 2, 50)]
)
def test_the_large_fit_ends_where_the_plain_one_does(letters, rank, flux, monkeypatch):
    rng, labels = np.random.default_rng(0), ["".join(own) for own in product(letters, repeat=3)]
    blank = from_labels(labels, np.zeros((len(labels), 8 if "Z" in letters else 1)))
    counts = rng.poisson(flux * blank.signal(random_state(rng, 8, rank)).clip(0) + 2)
    data = from_operators(blank.effects, counts, background=2.0)
    plain = likelihood.maximum_likelihood(data)
    monkeypatch.setattr(likelihood, "_LARGEST_PLAIN", 4)
    large = likelihood.maximum_likelihood(data)
    assert large.converged
    assert (large.expected - plain.expected) / plain.expected**0.5 == pytest.approx(0, abs=0.02)
    if letters != "ZX":  # Those leave the matrix open.
        assert large.rho == pytest.approx(plain.rho, abs=1e-4)
