"""Every kind of experiment gets the same checks."""

import json
from dataclasses import replace

import apparatus as lab
import numpy as np
import pytest
from marks import slow_but

from labtomo.data.dataset import Experiment
from labtomo.estimators.dispatch import METHODS, estimate
from labtomo.inference.experiments import KINDS
from labtomo.inference.goodness import failed
from labtomo.physics.channels import choi_state
from labtomo.physics.states import density_matrix
from labtomo.report import figure, figure_names

QUBIT = 0.9 * density_matrix("0.6,0.48+0.64j") + 0.05 * np.eye(2)
CHANNEL = 0.9 * choi_state("random:3") + 0.025 * np.eye(4)
TURNED = 0.9 * choi_state("random:4") + 0.025 * np.eye(4)
#: The arms, the state that they measure, another one, and the further fields of the data.
EXPERIMENTS = {
    "state": (lab.process_arms(False, 1), CHANNEL, TURNED, {}),
    "process": (lab.process_arms(True), CHANNEL, TURNED, {"prepared": True}),
    "detector": (
        [lab.preparation("HVDARL"), lab.plate_arm("A", "HHHHHH")],
        CHANNEL,
        TURNED,
        {"prepared": True},
    ),
    "self-consistent": ([lab.compensator_arm()], QUBIT, QUBIT.T, {}),
}


def two_passes(experiment, brightness=(1.0, 1.0), background=0.0, changes=False):
    """There and back, with the brightness running evenly from its first value to its second."""
    arms, rho, other, fields = EXPERIMENTS[experiment]
    rng, settings = np.random.default_rng(1), len(arms[0].retarders[0].angle)
    rows = np.r_[:settings, settings - 1 : -1 : -1]
    arms, flux = [arm.select(rows) for arm in arms], 40_000 * np.linspace(*brightness, len(rows))
    passes = np.repeat([0, 1], settings)
    data, later = (
        lab.measure(rng, arms, state, flux[:, None], background=background, **fields)
        for state in (rho, other if changes else rho)
    )
    counts = np.where(passes[:, None], later.counts, data.counts)
    labels = tuple(map(str, rows))
    return replace(data, counts=counts, labels=labels, passes=passes, experiment=experiment)


def quick(data):
    return estimate(data, "mle" if data.experiment == "state" else None, resamples=40)


def test_every_experiment_has_a_record_whose_methods_exist():
    assert set(KINDS) == set(Experiment.__args__)
    assert {method for kind in KINDS.values() for method in kind.methods} == set(METHODS)


@pytest.mark.parametrize("experiment", EXPERIMENTS)
def test_background_alone_is_no_signal(experiment):
    result = quick(two_passes(experiment, (0, 0), background=50.0))
    assert result.details == {"no_signal": True}
    assert result.warnings[0].startswith(
        f"No signal, so this is not a measured {KINDS[experiment].subject}"
    )
    assert result.metrics
    assert all(np.ptp(metric.interval) >= 0.5 for metric in result.metrics.values())
    json.dumps(result.to_dict(), allow_nan=False)
    assert "No signal" in repr(result)
    assert all(figure(result, name) for name in figure_names(result)[:1])


@pytest.mark.parametrize("experiment", EXPERIMENTS)
def test_a_fading_source_is_named_and_does_no_harm(experiment):
    steady, fading = (quick(two_passes(experiment, (1, end))) for end in (1, 0.8))
    assert steady.warnings == ()
    assert fading.details["drift"]["brightness"]["change"] == pytest.approx(0.2, abs=0.015)
    assert [warning[:26] for warning in fading.warnings] == ["The brightness drifted by "]
    assert not failed(fading.fit)
    for name, metric in steady.metrics.items():
        assert abs(fading.metrics[name].value - metric.value) < 6 * metric.std


@pytest.mark.parametrize("experiment", slow_but(EXPERIMENTS, "state"))
def test_a_change_between_the_passes_is_named(experiment):
    result = quick(two_passes(experiment, changes=True))
    assert any(f"The {KINDS[experiment].subject} drifted" in w for w in result.warnings)


@pytest.mark.parametrize("experiment", ["process", "detector"])
def test_a_fade_within_one_pass_is_diagnosed(experiment):
    data = two_passes(experiment, (1, 0.6))
    result = quick(data.select(data.passes == 0))
    claimed = [
        cause["cause"] for cause in result.details["diagnosis"]["causes"] if cause["claimed"]
    ]
    assert claimed == ["brightness drift"]


def test_a_self_consistent_misfit_is_diagnosed_with_the_detector_free():
    stated = lab.compensator_arm(tolerant=True)
    first, wedge, last = stated.retarders
    true = replace(
        stated, retarders=(first, replace(wedge, retardance=wedge.retardance + 0.3), last)
    )
    true = [lab.behind_plate(true, 25, 30)]
    data = lab.measure(
        np.random.default_rng(2), [stated], QUBIT, 2e5, true=true, experiment="self-consistent"
    )
    diagnosis = quick(data).details["diagnosis"]
    (cause,) = (cause for cause in diagnosis["causes"] if cause["claimed"])
    assert cause["cause"] == "the retardance of sbc on arm 1"
    assert float(cause["size"].split()[0]) == pytest.approx(np.degrees(0.3), abs=1.5)
    assert diagnosis["explained"]
