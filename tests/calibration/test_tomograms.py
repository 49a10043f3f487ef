import numpy as np
import pytest
from samples import measured_data, random_state
from sweeps import counted, plate_sweep

from labtomo.calibration.findings import RefusedError
from labtomo.calibration.tomograms import fit_tomograms
from labtomo.data.build import from_labels
from labtomo.errors import InputError

STATED = {"arm.QWP": 90.0, "arm.HWP": 180.0}


def tomograms(rng, rank, number=6, flux=100_000, **true):
    stated, real = plate_sweep(), plate_sweep(waves=(93 / 360, 173 / 360), **true)
    return [counted(rng, stated, random_state(rng, 4, rank), flux, real) for _ in range(number)]


@pytest.mark.parametrize(("rank", "equal_purity"), [(2, False), (1, True)])
def test_retardances_follow_from_unknown_two_qubit_states(rank, equal_purity):
    states = tomograms(np.random.default_rng(0), rank)
    finding = fit_tomograms(states, STATED, equal_purity=equal_purity)
    for quantity, true in zip(finding.quantities, (93, 173), strict=True):
        assert abs(quantity.value - true) < 3 * quantity.std
    assert finding.quantities[1].std < 0.2
    assert 0.8 < finding.quality.chi_squared / finding.quality.dof < 1.25


def test_unpolarized_states_determine_nothing():
    states = [counted(np.random.default_rng(n), plate_sweep(), np.eye(4) / 4) for n in range(2)]
    with pytest.raises(RefusedError, match="do not determine"):
        fit_tomograms(states, STATED)


def test_wrong_zeros_are_not_passed_off_as_retardances():
    states = tomograms(np.random.default_rng(1), 1, number=3, offsets=(20, -7))
    with pytest.raises(RefusedError, match="wrong zeros"):
        fit_tomograms(states, STATED)


def test_counts_without_plates_are_refused():
    with pytest.raises(InputError, match="bench file"):
        fit_tomograms([from_labels("HVDARL", [9, 1, 5, 5, 5, 5])], STATED)


@pytest.fixture
def olomouc():
    pytest.importorskip("h5py")
    import olomouc

    return olomouc


def test_the_olomouc_fidelity_at_nominal_angles(olomouc):
    states = olomouc.tomograms(measured_data(olomouc.CHECK))
    fidelity, purity = olomouc.scores([olomouc.as_labelled(state) for state in states])
    assert (fidelity, purity) == pytest.approx((0.99239, 0.93830), abs=1e-5)


@pytest.mark.slow
def test_the_olomouc_retardance_errors(olomouc, tmp_path):
    import labtomo

    bench = labtomo.Bench(olomouc.bench_tables())
    probes = olomouc.tomograms(measured_data(olomouc.PROBES))
    result = labtomo.calibrate(
        "self", bench, sources=probes, equal_purity=True, out=tmp_path, report=False
    )
    errors = [q.value - q.before for q in result.findings["self"].quantities]
    assert errors == pytest.approx([4.5, -1.3], abs=0.3)
    # The 58 states of the other file, which the fit has not seen, become as pure as the authors'.
    corrected = result.calibration.apply(bench.spec)
    _, purity = olomouc.scores(olomouc.tomograms(measured_data(olomouc.CHECK), bench=corrected))
    assert purity > 0.98
