import numpy as np
import pytest
from scipy.signal import lfilter

from labtomo.inference.samplers.convergence import quiet_import
from labtomo.inference.samplers.mixing import r_hat_and_effective_samples


@pytest.mark.slow
@pytest.mark.parametrize("memory", [-0.8, 0.0, 0.6, 0.999])
@pytest.mark.parametrize("shape", [(2, 50), (4, 501), (3, 54)])
def test_both_are_those_of_arviz(memory, shape):
    arviz, rng = quiet_import("arviz"), np.random.default_rng(0)
    for _ in range(5):
        draws = lfilter([1], [1, -memory], rng.normal(size=shape))
        stuck, wider = (
            draws + np.arange(shape[0])[:, None],
            draws * rng.uniform(1, 5, (shape[0], 1)),
        )
        for each in (draws, stuck, wider, draws.round().clip(None, np.median(draws))):
            wanted = float(arviz.rhat(each)), float(arviz.ess(each))
            assert r_hat_and_effective_samples(each) == pytest.approx(wanted, rel=1e-9, nan_ok=True)
