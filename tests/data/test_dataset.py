from dataclasses import replace

import numpy as np
import pytest
from samples import random_state

from labtomo import InputError
from labtomo.data import from_labels, from_operators
from labtomo.physics import density_matrix


def test_outcomes_run_over_the_first_arm_slowest():
    data = from_labels(["ZY"], [[0, 0, 0, 0]])
    np.testing.assert_allclose(data.signal(density_matrix("HL")), [[0, 1, 0, 0]], atol=1e-12)


def test_minus_handedness_swaps_the_circular_labels():
    state = density_matrix([1, 1j])
    assert from_labels(["R"], [0]).signal(state) == pytest.approx(1)
    assert from_labels(["R"], [0], handedness="minus").signal(state) == pytest.approx(0)


def test_the_signal_includes_time_weights_and_crosstalk():
    rng = np.random.default_rng(0)
    left, right = ([[random_state(rng, d) for _ in range(2)] for _ in range(3)] for d in (2, 3))
    weights, crosstalk, rho = rng.random((3, 4)), rng.random((4, 4)), random_state(rng, 6)
    data = from_operators((left, right), np.ones((3, 4)), live_time_s=[1, 2, 3])
    data = replace(data, weights=weights, crosstalk=crosstalk)
    for s in range(3):
        chances = [np.trace(np.kron(a, b) @ rho).real for a in left[s] for b in right[s]]
        np.testing.assert_allclose(
            data.signal(rho)[s], (s + 1) * weights[s] * (crosstalk @ chances)
        )
    np.testing.assert_allclose(data.select([2, 0]).signal(rho), data.signal(rho)[[2, 0]])


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: replace(from_labels("HV", [1, 2]), labels=("H",)), "labels must have the shape"),
        (lambda: replace(from_labels("HV", [1, 2]), heralds=np.ones(3)), "heralds must have"),
        (lambda: replace(from_labels("HV", [1, 2]), singles=(np.ones(2),)), "singles must have"),
        (lambda: from_labels([], []), "at least one label"),
        (lambda: from_labels(["HZ"], [1]), "either projections"),
        (lambda: from_labels(["H", "V"], [1]), "to match the counts"),
        (lambda: from_labels(["Z"], [1]), "1 counts per setting but 2"),
        (lambda: from_labels(["H"], [-1]), "counts must be finite and not negative"),
        (lambda: from_labels(["H"], [np.nan]), "counts must be finite"),
        (lambda: from_labels(["H"], [1], live_time_s=0), "live time is zero"),
        (lambda: from_labels(["H"], [1], live_time_s=[1, 2]), "live_time_s must be one number"),
        (lambda: from_labels(["H"], ["many"]), "must be numbers"),
        (lambda: from_labels(["R"], [1], handedness="left"), "plus or minus"),
        (lambda: from_operators([[[1, 0], [0, -1]]], [1]), "Hermitian and positive"),
    ],
)
def test_bad_arrays_are_refused(build, cause):
    with pytest.raises(InputError, match=cause):
        build()
