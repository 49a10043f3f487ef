import numpy as np
import pytest

from labtomo.calibration.peaks import Histogram, channel_delays, find_peak, unlinked

DELAYS = np.arange(-2000, 2001) * 50.0


def histogram(rng, peaks, floor=2.0, pair=(1, 2)):
    shapes = [area * np.exp(-0.5 * ((DELAYS - at) / 350) ** 2) / 17.546 for at, area in peaks]
    return Histogram(*pair, DELAYS, rng.poisson(floor + sum(shapes, 0 * DELAYS)).astype(float))


@pytest.mark.parametrize(("area", "floor"), [(300, 0.05), (3000, 50)])
def test_the_centre_is_as_good_as_stated(area, floor):
    rng = np.random.default_rng(0)
    peaks = [find_peak(histogram(rng, [(-12_345, area)], floor)) for _ in range(60)]
    assert 0.7 < np.sqrt(np.mean([((p.delay_ps + 12_345) / p.std_ps) ** 2 for p in peaks])) < 1.25
    assert np.median([p.width_ps for p in peaks]) == pytest.approx(350, rel=0.1)


@pytest.mark.parametrize("floor", [0, 0.01, 3, 1e4])
def test_noise_has_no_peak(floor):
    rng = np.random.default_rng(1)
    assert not any(find_peak(histogram(rng, [], floor)) for _ in range(20))


def test_a_peak_that_the_range_cuts_is_not_measured():
    assert find_peak(histogram(np.random.default_rng(0), [(DELAYS[-1] - 200, 5000)])) is None


def test_a_pulsed_source_needs_one_peak_above_the_rest():
    rng = np.random.default_rng(2)
    comb = [(12_500 * n + 700, 2000) for n in range(-7, 8)]
    assert find_peak(histogram(rng, comb)) is None
    peak = find_peak(histogram(rng, [*comb, (25_700, 2000)]))
    assert peak.delay_ps == pytest.approx(25_700, abs=30)


def test_delays_follow_from_any_linked_pairs():
    rng, true = np.random.default_rng(3), {1: 9000, 2: 0, 3: 31_000, 4: 4000}
    pairs = [(1, 3), (1, 4), (2, 4)]
    peaks = [find_peak(histogram(rng, [(true[b] - true[a], 5000)], pair=(a, b))) for a, b in pairs]
    assert unlinked(list(true), peaks) == []
    assert unlinked(list(true), peaks[:2]) == [2]
    assert channel_delays(list(true), peaks)[0] == pytest.approx(list(true.values()), abs=40)
