import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from samples import poisson_data, random_state
from threadpoolctl import threadpool_limits

from labtomo.data.build import from_labels
from labtomo.data.dataset import Origin
from labtomo.errors import InputError
from labtomo.estimators.dispatch import check_options, choose_method, estimate, warm_up
from labtomo.physics.states import density_matrix

METHODS = ["mle", "linear", "kalman"]
QUBIT = from_labels(list("ZXY"), [[70, 30], [45, 55], [20, 80]])


def test_each_experiment_has_its_default():
    experiments = ["state", "self-consistent", "process", "detector", "photon-number"]
    defaults = [choose_method(experiment, None) for experiment in experiments]
    assert defaults == ["bayes", "self-consistent", "process", "detector", "detector"]


@pytest.mark.parametrize(
    ("method", "target", "options", "message"),
    [
        ("mel", None, {}, "Did you mean 'mle'"),
        ("process", None, {}, "cannot analyse a state experiment"),
        ("mle", None, {"resample": 50}, "Did you mean 'resamples'"),
        ("kalman", None, {"resamples": 50}, "has no option 'resamples'"),
        ("mle", None, {"resamples": 2.5}, "must be a whole number"),
        ("mle", None, {"resamples": True}, "must be a whole number"),
        ("mle", None, {"resamples": 0}, "from 20"),
        ("kalman", None, {"restriction": "near"}, "one of nearest, marginal, none"),
        ("mle", None, {"seed": -1}, "seed must be"),
        ("mle", "phi+", {}, "has dimension 4, but the measurement has dimension 2"),
        ("mle", "up", {}, "is not a state"),
    ],
)
def test_bad_requests_are_refused_before_and_after_counting(method, target, options, message):
    with pytest.raises(InputError, match=message):
        check_options("state", (2,), method, target, options)
    with pytest.raises(InputError, match=message):
        estimate(QUBIT, method, target=target, **options)


@pytest.mark.parametrize("method", [*METHODS, "bayes"])
def test_runs_without_counts_are_refused(method):
    with pytest.raises(InputError, match="no counts at all"):
        estimate(replace(QUBIT, counts=np.zeros((3, 2))), method)


@pytest.mark.parametrize("method", [*METHODS, "bayes"])
@pytest.mark.parametrize("background", [45.0, 60.0])
def test_counts_that_are_all_background_leave_the_state_unknown(method, background):
    result = estimate(replace(QUBIT, background=np.full((3, 2), background)), method, target="H")
    assert result.warnings[0].startswith("No signal")
    assert "labtomo calibrate" in result.warnings[0]
    assert result.metrics["fidelity"].interval == (0, 1)
    assert result.metrics["purity"].interval == (0.5, 1)
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["method"] == method


def test_counts_barely_above_the_background_carry_a_warning():
    result = estimate(replace(QUBIT, background=np.full((3, 2), 38.0)), "mle", resamples=20)
    assert "hardly exceed the background" in result.warnings[0]


def test_counts_in_an_outcome_that_cannot_occur_are_refused():
    with pytest.raises(InputError, match="weight is zero"):
        estimate(replace(QUBIT, weights=np.tile([1.0, 0.0], (3, 1))), "mle")


@pytest.mark.parametrize("method", METHODS)
def test_order_and_sign_conventions(method):
    rng = np.random.default_rng(0)
    assert estimate(poisson_data(rng, density_matrix("R")), method).rho[0, 1] == pytest.approx(
        -0.5j, abs=0.01
    )
    result = estimate(poisson_data(rng, density_matrix("HR")), method, target="HR")
    assert result.rho[:2, :2] == pytest.approx(np.array([[1, -1j], [1j, 1]]) / 2, abs=0.01)
    assert (result.to_dict()["target"], result.metrics["fidelity"].value) == (
        "HR",
        pytest.approx(1, abs=0.01),
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_result_repeats_from_its_own_options(method):
    rng = np.random.default_rng(1)
    rho = random_state(rng, 4, 2)
    data = replace(
        poisson_data(rng, rho), origin=Origin(warnings=("First.",), analysis={"seed": 7})
    )
    first = json.loads(json.dumps(estimate(data, method, target=rho).to_dict(), allow_nan=False))
    assert (first["options"]["seed"], first["warnings"][0]) == (7, "First.")
    assert first["metrics"]["fidelity"]["value"] > 0.98
    again = estimate(data, **first["options"]).to_dict()
    assert again["rho_std"] == first["rho_std"]
    assert again["metrics"]["fidelity"]["value"] == pytest.approx(
        first["metrics"]["fidelity"]["value"], abs=1e-12
    )
    assert estimate(data, method, seed=8).to_dict()["rho_std"] != first["rho_std"]


def test_the_target_follows_the_handedness_of_the_labels():
    data = from_labels(list("ZXY"), [[50, 50], [50, 50], [100, 0]], handedness="minus")
    assert estimate(data, "mle", target="R").metrics["fidelity"].value > 0.999


def test_neither_threads_nor_a_warm_up_change_a_bit():
    rng = np.random.default_rng(2)
    data = poisson_data(rng, random_state(rng, 8, 1))
    alone = estimate(data, "mle", resamples=20).to_dict()
    with threadpool_limits(2):
        assert estimate(data, "mle", resamples=20).to_dict() == alone
    with ThreadPoolExecutor(3) as pool:
        warming = pool.submit(warm_up, data, "kalman")
        fits = [pool.submit(estimate, data, "mle", resamples=20) for _ in range(2)]
        warming.result()
        assert [fit.result().to_dict() for fit in fits] == [alone, alone]


@pytest.mark.slow
def test_mle_imports_nothing_slow():
    warm_up(QUBIT, "mle")
    script = (
        "import sys; from labtomo.data.build import from_labels;"
        "from labtomo.estimators.dispatch import estimate;"
        "estimate(from_labels(list('HVDARL'), [900, 1, 500, 100, 900, 900]), 'mle');"
        "slow = {'nutpie', 'arviz', 'pandas', 'scipy.stats', 'scipy.optimize'};"
        "slow.add('labtomo.estimators.bayes');"
        "print(sorted(slow & set(sys.modules)))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert done.stdout.strip() == "[]"
