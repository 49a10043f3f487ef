from concurrent.futures import ThreadPoolExecutor
from threading import Barrier, Event

import numpy as np
import pytest
from samples import poisson_data, random_state
from threadpoolctl import threadpool_info, threadpool_limits

import labtomo
from labtomo.inference.threads import one_blas_thread


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_the_first_to_leave_does_not_lift_the_limit():
    inside, leave = Event(), Event()

    def first():
        with one_blas_thread():
            inside.set()
            assert leave.wait(30)

    with one_blas_thread():
        pass  # This loads each copy of BLAS.
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as pool:
        before, other = blas_threads(), pool.submit(first)
        assert inside.wait(30)
        with one_blas_thread():
            leave.set()
            other.result()
            assert blas_threads() <= {1}
        assert blas_threads() == before


def test_threads_fit_at_the_same_time():
    both = Barrier(2, timeout=60)

    def meeting(data):
        both.wait()
        return {"total": float(data.counts.sum())}

    data = poisson_data(np.random.default_rng(0), np.eye(2) / 2)
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: labtomo.estimate(data, meeting, resamples=20), range(2))
    assert first.metrics == second.metrics


@pytest.mark.parametrize("method", ["mle", "kalman", pytest.param("bayes", marks=pytest.mark.slow)])
def test_threads_give_the_digits_of_one_fit_after_another(method):
    rng = np.random.default_rng(1)
    tables = [poisson_data(rng, random_state(rng, dimension)) for dimension in (4, 2, 4, 4)]

    def fit(data):
        return labtomo.estimate(data, method).to_dict()

    with threadpool_limits(2, "blas"), ThreadPoolExecutor(4) as pool:
        assert list(pool.map(fit, tables)) == list(map(fit, tables))
