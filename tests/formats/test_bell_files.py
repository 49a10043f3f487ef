"""Other groups' Bell tests and polarizer scans."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from samples import awkward_file

import labtomo
from labtomo.physics import density_matrix

STATE = 0.9 * density_matrix("0.75,0.1,-0.1j,0.6") + 0.1 * np.eye(4) / 4


def table(firsts, seconds, pairs=20_000, seed=0):
    rows = list(product(firsts, seconds))
    kets = [np.kron(*([np.cos(a), np.sin(a)] for a in np.radians(row))) for row in rows]
    counts = np.random.default_rng(seed).poisson([pairs * (k @ STATE @ k).real for k in kets])
    return pd.DataFrame(rows, columns=["alpha", "beta"]).assign(coincidences=counts)


def by_hand(frame, firsts, seconds):
    """S and its error as a student works them out."""
    counts = frame.set_index(["alpha", "beta"]).coincidences
    correlations, variances = [], []
    for a, b in product(firsts, seconds):
        same, unlike = (
            counts[a, b] + counts[a + 90, b + 90],
            counts[a + 90, b] + counts[a, b + 90],
        )
        correlations.append((same - unlike) / (same + unlike))
        variances.append(4 * same * unlike / (same + unlike) ** 3)
    return np.abs(sum(correlations) - 2 * np.array(correlations)).max(), sum(variances) ** 0.5


@pytest.mark.parametrize(("firsts", "seconds"), [((0, 45), (22.5, 67.5)), ((-45, 0), (-22.5, 20))])
def test_s_is_what_a_student_works_out_in_any_order_of_the_rows(firsts, seconds):
    frame = table(*([*own, *np.add(own, 90)] for own in (firsts, seconds)))
    result = labtomo.estimate(frame.sample(frac=1, random_state=1), noise="counting")
    s, std = by_hand(frame, firsts, seconds)
    assert result.bell_s.value == pytest.approx(s)
    assert result.bell_s.std == pytest.approx(std, rel=0.06)
    assert "bell_s_corrected" not in result.metrics


def test_rows_of_unequal_times_count_by_their_rates():
    frame = table((0, 45, 90, 135), (22.5, 67.5, 112.5, 157.5)).assign(time=1.0)
    s = labtomo.estimate(frame).bell_s.value
    frame.loc[3, ["coincidences", "time"]] *= 3
    assert labtomo.estimate(frame).bell_s.value == pytest.approx(s)


def test_fifteen_settings_are_no_bell_test():
    frame = table((0, 45, 90, 135), (22.5, 67.5, 112.5, 157.5))
    assert labtomo.load(frame[1:]).experiment == "state"


def test_a_short_arc_is_no_fringe():
    assert labtomo.load(table((0, 45), range(0, 40, 5))).experiment == "state"


def test_a_scan_of_either_polarizer_gives_fringes():
    frame = table((0, 45), range(0, 360, 20))
    swapped = frame.rename(columns={"alpha": "beta", "beta": "alpha"})
    given = STATE[:2, :2].real
    visibility = np.hypot(given[0, 0] - given[1, 1], 2 * given[0, 1]) / given.trace()
    for result in map(labtomo.estimate, (frame, swapped)):
        assert result.visibility_h.value == pytest.approx(visibility, abs=0.01)
        assert "fidelity_bound" not in result.metrics


def test_a_bell_test_in_polarizer_angles():
    result = labtomo.estimate(awkward_file("b-chsh-polarizer-angles.csv"), noise="counting")
    assert str(result.bell_s) == "2.355 ± 0.017"


def test_a_bell_test_in_plate_angles_stays_a_state_and_gains_its_s():
    file = awkward_file("b2-chsh-as-plates.csv")
    assert labtomo.load(file, plates="hwp,qwp").origin.analysis == {"method": "bayes"}
    result = labtomo.estimate(file, "mle", plates="hwp,qwp", target="phi+", noise="counting")
    assert result.rho.shape == (4, 4)
    assert result.chsh.interval[0] > 2.3
    assert str(result.bell_s) == "2.355 ± 0.017"


def test_a_polarizer_scan_with_a_collection_that_varies():
    result = labtomo.estimate(awkward_file("c-polarizer-scan.csv"), target="phi+")
    assert 0.5 < result.fidelity_bound.interval[0] < 0.8693
    assert (
        "depends on the setting" in result.warnings[-1] or "along the scan" in result.warnings[-1]
    )
