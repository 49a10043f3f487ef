import numpy as np
import pytest
from samples import poisson_data, random_state
from sweeps import analyser, counted, table

from labtomo.data.build import from_analysers, from_labels, from_operators
from labtomo.estimators.dispatch import estimate
from labtomo.inference.completeness import completeness
from labtomo.physics.states import density_matrix

METHODS = ["mle", "linear", "kalman"]
NO_CIRCULAR = "HH HV VH VV HA HL DH AH DA AL DD AA DV AV VA VL".split()  # noqa: SIM905


def jittered(rng, labels):
    """Plates that were read back up to half a degree from their marks."""
    arms = [
        analyser([label[arm] for label in labels], offsets=rng.uniform(-0.5, 0.5, (len(labels), 2)))
        for arm in range(2)
    ]
    return from_analysers(arms, np.ones(len(labels)), labels=labels)


@pytest.mark.parametrize("method", METHODS)
def test_sixteen_projections_without_a_circular_one_on_the_first_arm(method):
    rng = np.random.default_rng(0)
    data = counted(rng, from_labels(NO_CIRCULAR, np.ones(16)), random_state(rng, 4))
    result = estimate(data, method)
    rank = np.linalg.matrix_rank(data.operators.reshape(16, 16))
    assert f"rank is {rank} of 16" in result.warnings[0]
    assert "no Y on arm 1" in result.warnings[0]
    assert {"YI", "YX", "YY", "YZ"} <= set(result.details["unmeasured"])


def test_two_bases_per_arm_fix_eight_components():
    coverage = completeness(table("lu-2018"))
    assert coverage.rank - 1 == 8
    assert coverage.names == ("IY", "XY", "YI", "YX", "YY", "YZ", "ZY")


@pytest.mark.parametrize("seed", range(5))
def test_read_back_errors_change_no_rank(seed):
    rng = np.random.default_rng(seed)
    same_basis = [a + b for pair in ("HV", "DA", "RL") for a in pair for b in pair] * 2
    for labels in (NO_CIRCULAR, same_basis, table("james-2001").labels):
        ideal, real = (
            completeness(from_labels(labels, np.ones(len(labels)))),
            completeness(jittered(rng, labels)),
        )
        assert (real.rank, real.names) == (ideal.rank, ideal.names)


def test_minimal_and_lopsided_sets_are_complete():
    rng = np.random.default_rng(0)
    assert completeness(poisson_data(rng, random_state(rng, 16), letters="HVDR")).complete
    assert completeness(from_labels(["Z"] * 2000 + ["X", "Y"], np.ones((2002, 2)))).complete


def test_a_qutrit_is_reported_by_count():
    coverage = completeness(from_operators([np.diag(row) for row in np.eye(3)], [5, 6, 7]))
    assert "rank is 3 of 9. Unmeasured: 6 components" in coverage.warning()


@pytest.mark.parametrize("method", METHODS)
def test_an_empty_basis_has_measured_nothing(method):
    data = from_labels(list("ZXY"), [[520, 480], [510, 490], [0, 0]])
    result = estimate(data, method, target="R")
    assert result.details["unmeasured"] == ["Y"]
    low, high = result.metrics["fidelity"].interval
    assert low < 0.03 < 0.97 < high


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("jitter", [False, True])
def test_error_bars_span_what_is_unmeasured(method, jitter):
    rng = np.random.default_rng(1)
    labels = [a + b for a in "HVDA" for b in "HVDA"]
    design = jittered(rng, labels) if jitter else from_labels(labels, np.ones(16))
    data = counted(rng, design, density_matrix("RR"), 1e5, from_labels(labels, np.ones(16)))
    low, high = estimate(data, method, target="RR").metrics["fidelity"].interval
    assert low < 0.05
    assert high > 0.9


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("labels", [["HH"], ["HH", "HV"]])
def test_the_first_settings_of_a_sweep_say_next_to_nothing(method, labels):
    result = estimate(from_labels(labels, [900, 100][: len(labels)]), method, target="VV")
    low, high = result.metrics["fidelity"].interval
    assert low < 0.05
    assert high > 0.8
    assert "incomplete" in result.warnings[0]


def test_an_axis_that_is_measured_in_part_is_not_called_absent():
    labels = "HH LH LR HR RR RV RL RH VH VL LL LV HV HL HD LD".split()  # noqa: SIM905
    warning = completeness(from_labels(labels, np.ones(16))).warning()
    assert "rank is 11 of 16. Unmeasured: 5 combinations of IX, XI, XX, XY, XZ, YX, ZX" in warning
    assert "(no X on arm 1)" in warning
