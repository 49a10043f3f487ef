import subprocess
import sys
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


def threads_inside_the_limit():
    with one_blas_thread():
        return blas_threads()


def test_each_thread_can_set_the_limit_while_the_others_live():
    threads_inside_the_limit()
    with ThreadPoolExecutor(1) as pool:
        with threadpool_limits(2, "blas"):
            before = blas_threads()
            assert pool.submit(threads_inside_the_limit).result() <= {1}
            assert blas_threads() == before
            assert threads_inside_the_limit() <= {1}
        with threadpool_limits(1, "blas"):  # The user's own limits still work.
            assert blas_threads() <= {1}


_FINDING_WHILE_LOADING = """
import ctypes, shutil, sys, threading
from numpy.random import _sfc64 as extension
from labtomo.inference import threads

def load():
    for number in range(200):
        ctypes.CDLL(shutil.copy(extension.__file__, f"{sys.argv[1]}/copy{number}.so"))

threads._controller()
loader = threading.Thread(target=load)
loader.start()
while loader.is_alive():
    threads._controller.__wrapped__()
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the loader's lock is glibc's")
def test_finding_blas_does_not_deadlock_with_an_import_on_another_thread(tmp_path):
    script = [sys.executable, "-c", _FINDING_WHILE_LOADING, tmp_path]
    subprocess.run(script, timeout=60, check=True, cwd=tmp_path)
    assert len(list(tmp_path.glob("*.so"))) == 200
