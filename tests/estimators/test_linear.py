import numpy as np
import pytest
from samples import poisson_data, random_state
from sweeps import table

from labtomo.data.build import from_labels, from_operators
from labtomo.estimators.dispatch import estimate
from labtomo.inference.inversion import least_squares
from labtomo.physics.metrics import stokes
from labtomo.physics.states import pauli_labels


def test_the_published_one_qubit_example_is_unphysical():
    result = estimate(table("williams-2017-one-qubit", "minus"), "linear")
    assert [result.metrics[f"stokes_{axis}"].value for axis in "zxy"] == pytest.approx(
        [0.4, 0.4, -1]
    )
    assert result.details["eigenvalues"][0] == pytest.approx((1 - 1.32**0.5) / 2)


def test_a_slightly_negative_eigenvalue_is_shown_with_the_remedy():
    data = from_labels(list("XYZ"), [[502, 498], [1000, 0], [480, 520]])
    *_, warning = estimate(data, "linear").warnings
    assert "negative eigenvalue -0.0004" in warning
    assert "mle" in warning


def test_exact_counts_of_any_operators_are_inverted_exactly():
    rng = np.random.default_rng(0)
    rho = random_state(rng, 3)
    operators = np.array([random_state(rng, 3, 1) * rng.uniform(0.1, 1) for _ in range(20)])
    counts = 1e3 * np.einsum("sij,ji->s", operators, rho).real + 7
    assert least_squares(from_operators(operators, counts, background=7)) == pytest.approx(
        rho, abs=1e-9
    )


def test_unmeasured_components_are_zero():
    rng = np.random.default_rng(1)
    rho = random_state(rng, 4, 1)
    measured = np.array(["Y" not in label for label in pauli_labels(2)])
    found = stokes(least_squares(poisson_data(rng, rho, 1e8, "ZX")))
    assert found == pytest.approx(stokes(rho) * measured, abs=1e-3)
