import numpy as np
import pytest
from scipy.interpolate import PchipInterpolator

from labtomo.bench.elements import CurveSpec
from labtomo.calibration.cell_curve import fit_table
from labtomo.calibration.findings import RefusedError

# Nine points of a Meadowlark cell at 630 nm, so not of the form that is fitted.
CELL = PchipInterpolator(
    [0, 1.5, 2.02, 2.31, 3.04, 4.04, 5.08, 10.1, 19.5],
    np.array([900, 898, 825, 707, 461, 284, 204, 88, 37]) * 360 / 630,
)
VOLTS = np.concatenate([[0], np.geomspace(1, 19.5, 200)])


def smoothed(degrees, volts=VOLTS):
    curve = CurveSpec(**fit_table("A.cell", volts, degrees).values["A.cell"]["curve"])
    return PchipInterpolator(curve.voltage_v, curve.retardance_deg)


def test_a_real_cell_is_followed():
    assert np.std(smoothed(CELL(VOLTS))(VOLTS) - CELL(VOLTS)) < 0.5


def test_steps_noise_and_disorder_give_a_smooth_falling_curve():
    rng = np.random.default_rng(0)
    volts = rng.permutation(VOLTS)
    table = (CELL(volts) / 12).round() * 12 + rng.normal(0, 2, len(volts))
    curve = smoothed(table, volts)
    assert np.std(curve(VOLTS) - CELL(VOLTS)) < np.std(table - CELL(volts)) / 2
    steep = np.linspace(2.3, 8, 200)
    assert curve(steep, 1) == pytest.approx(CELL(steep, 1), rel=0.3)


@pytest.mark.parametrize(
    "degrees", [np.degrees(np.arccos(np.cos(np.radians(CELL(VOLTS))))), -CELL(VOLTS), 0 * VOLTS]
)
def test_a_folded_rising_or_flat_table_is_refused(degrees):
    with pytest.raises(RefusedError, match="no curve that falls"):
        smoothed(degrees)
