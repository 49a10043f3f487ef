from dataclasses import replace

import numpy as np
import pytest
from plate_scans import LEAK_H, LEAK_V, RATIO, Plate, plate_scan, usual_plates

from labtomo.calibration.findings import RefusedError
from labtomo.calibration.optics import fit_optics

BOTH = ("transmitted", "reflected")


def fitted(plates, seed=0, tolerance=0.05, **options):
    scan = plate_scan(np.random.default_rng(seed), plates, **options)
    return fit_optics(scan, polarizer_tolerance_deg=tolerance, leaks=(LEAK_V, LEAK_H))


def pulls(fit, plates):
    solution = fit.solution
    return np.array(
        [
            (solution.values[key] - getattr(plate, parameter)) / solution.std(key)
            for plate in plates
            for parameter in ("zero", "retardance")
            for key in [f"{plate.name} {parameter}"]
        ]
    )


def test_stated_uncertainties_match_the_errors():
    rng, found = np.random.default_rng(1), []
    for seed in range(12):
        plates = usual_plates(zero=rng.uniform(-7, 7))
        light_deg = (rng.normal(0, 0.05), rng.normal(45, 1))
        found.append(pulls(fitted(plates, seed, light_deg=light_deg), plates))
    assert 0.7 < np.sqrt(np.mean(np.square(found))) < 1.3


@pytest.mark.parametrize("senses", [(1, -1), (-1, 1), (-1, -1)])
@pytest.mark.parametrize("order", [1, -1])
def test_finds_zeros_that_are_far_off_and_reversed_senses(senses, order):
    plates = [
        Plate("qwp", "quarter-wave", -38.0, 84.0, senses[0]),
        Plate("hwp", "half-wave", 29.0, 191.0, senses[1]),
    ][::order]
    fit = fitted(plates)
    assert abs(pulls(fit, plates)).max() < 4
    assert (fit.solution.values["qwp sense"], fit.solution.values["hwp sense"]) == senses


def test_a_slow_axis_near_the_stated_zero_is_taken_for_the_fast_one_and_says_so():
    fit = fitted(usual_plates(zero=94.0))
    assert fit.mirrored_too
    assert fit.solution.values["qwp zero"] == pytest.approx(4, abs=0.3)
    assert fit.solution.values["hwp retardance"] == pytest.approx(360 - 173, abs=0.5)


def test_two_ports_give_leaks_and_efficiency_under_any_flicker():
    flicker = np.random.default_rng(2).uniform(0.5, 1.5, 144)
    solution = fitted(usual_plates(), ports=BOTH, brightness=lambda _: flicker).solution
    for name, true in (("leak v", LEAK_V), ("leak h", LEAK_H), ("ratio", np.log(RATIO))):
        assert abs(solution.values[name] - true) < 4 * solution.std(name) < 0.02
    assert solution.noise < 1.2


def test_a_lone_reflected_port_is_enough():
    plates = usual_plates()
    assert abs(pulls(fitted(plates, ports=("reflected",)), plates)).max() < 4


def test_drift_is_followed():
    plates = usual_plates()
    fit = fitted(plates, brightness=lambda t: 1 - 0.3 * t + 0.05 * np.sin(15 * t))
    assert fit.scan.drift_degree > 2
    assert fit.solution.noise < 1.25
    assert abs(pulls(fit, plates)).max() < 4


def test_fast_noise_widens_the_uncertainties():
    plates, noise = usual_plates(), np.random.default_rng(3).normal(1, 0.03, 144)
    steady, noisy = fitted(plates), fitted(plates, brightness=lambda _: noise)
    assert noisy.solution.std("qwp retardance") > 2 * steady.solution.std("qwp retardance")
    assert abs(pulls(noisy, plates)).max() < 4


def test_the_zero_lies_midway_through_the_backlash():
    plates = usual_plates(backlash=1.0)
    fit = fitted(plates)
    assert fit.solution.values["qwp backlash"] == pytest.approx(1.0, abs=0.3)
    assert abs(pulls(fit, plates)).max() < 4


def test_a_perfect_half_wave_plate_leaves_the_zeros_to_the_polarizer():
    plates = [usual_plates()[0], Plate("hwp", "half-wave", -6.0, 180.0)]
    solution = fitted(plates, tolerance=1.0, light_deg=(0.8, 45)).solution
    assert solution.std("qwp zero") == pytest.approx(1.0, rel=0.05)
    assert solution.std("hwp zero") == pytest.approx(0.5, rel=0.05)


def test_a_polarizer_that_the_counts_contradict_is_not_trusted():
    plates = usual_plates()
    fit = fitted(plates, light_deg=(3, 48), flux=500_000)
    assert not fit.polarizer_trusted
    assert abs(pulls(fit, plates)).max() < 4


@pytest.mark.parametrize(
    ("plates", "options", "cause"),
    [
        (usual_plates(), {"flux": 0}, "hardly more than dark counts"),
        (usual_plates(), {"polarized": 0}, "light is not polarized"),
        (usual_plates(), {"polarized": 0.55}, "wrong port"),
        (usual_plates(is_stuck=True), {}, "scan of qwp, rotation is flat"),
        (usual_plates(), {"light_deg": (0, 0)}, "when 45 was asked for"),
        (usual_plates(retardance=150), {}, "qwp retards by 150 degrees"),
        (usual_plates(), {"brightness": lambda t: 1.0 * (abs(t - 0.3) > 0.04)}, "dropped out"),
    ],
)
def test_a_bad_scan_is_refused_with_its_cause(plates, options, cause):
    with pytest.raises(RefusedError, match=cause) as refusal:
        fitted(plates, **options)
    assert refusal.value.panels


def test_plates_listed_in_the_wrong_order_are_refused():
    scan = plate_scan(np.random.default_rng(0), usual_plates())
    with pytest.raises(RefusedError, match="order"):
        fit_optics(replace(scan, elements=scan.elements[::-1]), polarizer_tolerance_deg=0.05)
