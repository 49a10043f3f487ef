from dataclasses import replace

import numpy as np
import pytest
from samples import problem_of
from sweeps import counted, plate_sweep, table, werner

from labtomo.estimators.dispatch import estimate
from labtomo.inference.diagnosis import diagnose

RHO = werner([0.7, 0.1j, 0.05, 0.6 + 0.3j], 0.96)


def diagnosed(data):
    problem = problem_of(data)
    diagnosis = diagnose(problem.profile, problem.completeness)
    details, text = diagnosis.report, " ".join(diagnosis.sentences)
    return details, text, {c["cause"]: c["size"] for c in details["causes"] if c["claimed"]}


@pytest.mark.parametrize("method", ["mle", "linear", "kalman"])
def test_port_imbalance_explains_part_of_the_published_misfit(method):
    result = estimate(table("williams-2017"), method)
    details = result.details["diagnosis"]
    (cause,) = (cause for cause in details["causes"] if cause["claimed"])
    assert cause["cause"] == "port imbalance"
    assert "1.07" in cause["size"]
    assert "1.25" in cause["size"]
    assert cause["explains"] == pytest.approx(1 - 279 / 929, abs=0.002)
    assert (round(details["remaining_deviance"]), details["explained"]) == (279, False)
    assert any("still a misfit" in warning for warning in result.warnings)


def test_sixteen_settings_can_prove_no_cause():
    details, text, claimed = diagnosed(table("james-2001", "minus"))
    assert not claimed
    assert not any(cause["identifiable"] for cause in details["causes"])
    assert "Plate errors were not tried" in text


def test_a_wrong_retardance_and_a_fading_source_are_both_found():
    true = plate_sweep(first={"waves": (0.25, 0.47)})
    data = counted(np.random.default_rng(0), plate_sweep(), RHO, np.linspace(1e5, 0.9e5, 36), true)
    details, _, claimed = diagnosed(data)
    assert set(claimed) == {"the retardance of HWP on arm 1", "brightness drift"}
    assert float(claimed["the retardance of HWP on arm 1"].split()[0]) == pytest.approx(
        -10.8, abs=0.7
    )
    assert float(claimed["brightness drift"].split("%")[0]) == pytest.approx(-10, abs=1)
    assert details["explained"]


def test_a_zero_that_the_state_can_mimic_is_named_but_not_claimed():
    stated, true = (
        plate_sweep("HDR", ports=2),
        plate_sweep("HDR", ports=2, first={"offsets": (0, 4)}),
    )
    details, text, claimed = diagnosed(counted(np.random.default_rng(1), stated, RHO, 1e5, true))
    assert not claimed
    assert "cannot show it, the zero of HWP on arm 1" in text
    assert max(cause["explains"] for cause in details["causes"]) > 0.95


def test_a_zero_is_claimed_where_the_settings_reveal_it():
    # A half-wave plate of the wrong retardance makes its own zero matter within a basis.
    optics = {"waves": (0.25, 0.35)}
    true = plate_sweep(first={"offsets": (0, 3)}, **optics)
    _, text, claimed = diagnosed(
        counted(np.random.default_rng(2), plate_sweep(**optics), RHO, 1e6, true)
    )
    assert float(claimed["the zero of HWP on arm 1"].split()[0]) == pytest.approx(3, abs=0.2)
    assert "counting noise explains" in text


def test_accidentals_are_found_from_the_singles():
    rng, stated = np.random.default_rng(3), plate_sweep()
    rho = werner([0.9, 0.2, 0.1j, 0.4], 0.95)
    # A source that flickers gives the accidentals a pattern that no state has.
    singles = tuple(rng.uniform(5e4, 15e4, (36, 1)) for _ in range(2))
    true = replace(stated, background=singles[0] * singles[1] * 1e-7)
    data = replace(counted(rng, stated, rho, 4e4, true), singles=singles)
    fraction = true.background.sum() / data.counts.sum()
    assert float(diagnosed(data)[2]["accidentals"].split("%")[0]) == pytest.approx(
        100 * fraction, rel=0.2
    )


def test_a_phase_that_drifts():
    stated = plate_sweep()
    turns = [np.diag([1, 1, *[np.exp(1j * phase)] * 2]) for phase in np.linspace(0, 0.5, 36)]
    signal = [stated.signal(u @ RHO @ u.conj().T)[n] for n, u in enumerate(turns)]
    counts = np.random.default_rng(4).poisson(1e5 * np.array(signal)).astype(float)
    claimed = diagnosed(replace(stated, counts=counts))[2]
    size = claimed["drift of the phase between H and V on arm 1"]
    assert abs(float(size.split()[0])) == pytest.approx(np.degrees(0.5), rel=0.1)


def test_random_flicker_gets_no_cause():
    rng = np.random.default_rng(5)
    runs = [counted(rng, plate_sweep(), RHO, 1e4 * rng.normal(1, 0.05, 36)) for _ in range(15)]
    assert sum(bool(diagnosed(data)[2]) for data in runs) <= 1
