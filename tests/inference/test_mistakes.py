"""Faults of real tables get their cause, and the option that mends them."""

import re
from dataclasses import replace

import numpy as np
import pytest
from samples import awkward_file, poisson_data
from sources import pure, swept

import labtomo
from labtomo.data import from_labels

RHO = 0.97 * pure([0.8, 0.25j, -0.2 + 0.1j, 0.35 - 0.36j]) + 0.03 * np.eye(4) / 4


def analysed(data, **options):
    return labtomo.estimate(data, "mle", target="phi+", resamples=40, **options)


def claimed(result):
    causes = result.details.get("diagnosis", {}).get("causes", ())
    return [cause["cause"] for cause in causes if cause["claimed"]]


def offered(result):
    return re.findall(r'--(relabel|exclude) "?([^\s")]+)', " ".join(result.warnings))


def assert_mended_by(data, option, value):
    assert (option, value) in offered(analysed(data))
    mended = analysed(data, **{option: value})
    assert mended.fit.scatter < 1.6
    assert abs(mended.rho - RHO).max() < 0.01
    assert mended.data.origin.corrections


def test_outcomes_in_the_other_arm_order():
    data = poisson_data(np.random.default_rng(0), RHO, 1e5)
    assert_mended_by(replace(data, counts=data.counts[:, [0, 2, 1, 3]]), "relabel", "outcomes")


def test_swapped_ports_make_a_matrix_that_is_no_state():
    data = poisson_data(np.random.default_rng(1), RHO, 1e5)
    assert_mended_by(replace(data, counts=data.counts[:, [1, 0, 3, 2]]), "relabel", "ports:2")


def test_the_handedness_of_one_arm():
    data = poisson_data(np.random.default_rng(2), RHO, 1e5, "HVDARL")
    labels = [label[0].translate(str.maketrans("RL", "LR")) + label[1] for label in data.labels]
    assert_mended_by(from_labels(labels, data.counts), "relabel", "handedness:1")


def test_bad_rows_are_named():
    data = poisson_data(np.random.default_rng(3), RHO, 1e5, "HVDARL")
    factors = np.array([{"HD": 0.7, "RA": 1.2}.get(label, 1.0) for label in data.labels])
    assert_mended_by(
        from_labels(data.labels, np.rint(factors * data.counts[:, 0])), "exclude", "HD,RA"
    )


@pytest.mark.slow
def test_random_noise_is_taken_for_no_other_cause():
    rng = np.random.default_rng(4)
    tables = [{"flicker": 0.03}, {"flicker": 0.03, "singles": True}, {"jitter_deg": 0.2}] * 4
    results = [analysed(swept(rng, RHO, 1e6, plates="known", **table)) for table in tables]
    assert sum(bool(claimed(result)) for result in results) <= 2


def test_dead_time_is_found_from_the_singles():
    data = swept(np.random.default_rng(5), RHO, 2e5, plates="known", singles=True)
    live = [1 / (1 + 80e-9 * arm) for arm in data.singles]
    both = live[0] * live[1] * (1 + 80e-9 * data.counts)
    singles = tuple(np.rint(arm * left) for arm, left in zip(data.singles, live, strict=True))
    result = analysed(
        replace(data, counts=np.rint(data.counts * both), singles=singles), correct=True
    )
    assert claimed(result) == ["dead time"]
    assert abs(result.rho - RHO).max() < 0.004


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"exclude": "XX"}, "No row is called 'XX'"), ({"relabel": "ports:3"}, "ports:ARM")],
)
def test_a_wrong_mend_is_refused(options, cause):
    with pytest.raises(labtomo.InputError, match=cause):
        analysed(poisson_data(np.random.default_rng(6), RHO, 100, "HVDARL"), **options)


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("a-outcome-order-reversed", {}, "reverse order"),
        ("d-efficiency-per-setting", {}, "efficiency that depends on the setting"),
        ("c2-scan-as-plates-steady-source", {"plates": "hwp,qwp"}, "efficiency that depends"),
        ("f-accidentals-exceed-counts", {"half_window_ps": 15000}, "more accidentals than"),
    ],
)
def test_awkward_files_get_their_cause(name, options, cause):
    (found,) = claimed(analysed(awkward_file(f"{name}.csv"), **options))
    assert cause in found


@pytest.mark.parametrize(
    ("name", "options", "right"),
    [
        ("a-outcome-order-reversed", {"relabel": "outcomes"}, 0.8685),
        ("d-efficiency-per-setting", {"correct": True}, 0.8693),
        ("g-labels-and-mount-readings", {}, 0.8653),
    ],
)
def test_and_their_value(name, options, right):
    fidelity = analysed(awkward_file(f"{name}.csv"), **options).metrics["fidelity"]
    assert fidelity.value == pytest.approx(right, abs=0.004)


@pytest.mark.parametrize(("offset", "contradicts"), [(0, False), (17, True)])
def test_labels_that_contradict_the_angles(tmp_path, offset, contradicts):
    plates = {"H": (0, 0), "V": (0, 45), "D": (45, 22.5), "R": (45, 0)}
    rows = [f"{label},{q},{h + offset},500" for label, (q, h) in plates.items()]
    (file := tmp_path / "counts.csv").write_text("\n".join(["projection,qwp,hwp,counts", *rows]))
    warnings = labtomo.load(file, plates="qwp,hwp").origin.warnings
    assert any("labels contradict" in warning for warning in warnings) == contradicts
