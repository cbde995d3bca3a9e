import multiprocessing
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from mtot import MTOT, MTOTCV, datasets
from mtot._kernels.threads import parallel_map, thread_budget, usable_cpus
from tests.helpers import problem, rows

STUDY = datasets.make_waveform(seed=0)


def blas_threads():
    return [info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas"]


def fit_and_predict(_=None):
    return MTOT(3, 3, n_threads=2).fit(STUDY.X_train, STUDY.y_train).predict(STUDY.X_train)


@pytest.fixture(autouse=True)
def _blas_limits_are_left_as_found():
    with threadpool_limits(3, "blas"):
        before = blas_threads()
        yield
        assert blas_threads() == before


def test_many_threads_predict_from_one_model():
    model = MTOT(3, 3).fit(STUDY.X_train, STUDY.y_train)
    batches = [rows(STUDY.X_train, slice(i, i + (150 if i % 7 == 0 else 1))) for i in range(100)]
    with ThreadPoolExecutor(8) as pool:
        found = list(pool.map(model.predict, batches))
    assert all(map(np.array_equal, found, map(model.predict, batches)))


def test_concurrent_fits_and_failures():
    X, y = problem()

    def job(i):
        if i % 3 == 0:
            with pytest.raises(ValueError, match="NaN"):
                MTOT().fit(X, y * np.nan)
            MTOTCV([2], [2]).fit(X, y)
        return fit_and_predict()

    with ThreadPoolExecutor(6) as pool:
        found = list(pool.map(job, range(12), timeout=120))
    assert all(np.array_equal(result, fit_and_predict()) for result in found)


def in_child(expected, limits):
    assert blas_threads() == limits
    assert np.array_equal(fit_and_predict(), expected)
    assert blas_threads() == limits


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this platform cannot fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_fit_after_a_fork_in_the_middle_of_another():
    arguments = fit_and_predict(), blas_threads()
    inside, done = threading.Event(), threading.Event()

    def hold():
        with thread_budget(2):
            inside.set()
            done.wait(120)

    holder = threading.Thread(target=hold)
    holder.start()
    inside.wait(60)
    child = multiprocessing.get_context("fork").Process(target=in_child, args=arguments)
    child.start()
    child.join(60)
    child.kill()
    done.set()
    holder.join()
    assert child.exitcode == 0


@pytest.mark.skipif(not blas_threads(), reason="threadpoolctl cannot control this BLAS")
def test_the_default_follows_threadpool_limits():
    with thread_budget() as count:
        assert count == min(3, usable_cpus())
        assert set(blas_threads()) == {1}
    with threadpool_limits(1), thread_budget() as count:
        assert count == 1


@pytest.mark.skipif(not blas_threads(), reason="threadpoolctl cannot control this BLAS")
def test_any_thread_can_set_the_limit_and_none_keeps_it():
    def inside_a_budget():
        with thread_budget():
            return set(blas_threads())

    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(inside_a_budget).result() == {1}
        with threadpool_limits(2):  # while that thread still lives
            assert set(blas_threads()) == {2}


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="this platform has no affinity")
def test_the_default_follows_affinity():
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        with thread_budget() as count:
            assert count == 1
    finally:
        os.sched_setaffinity(0, allowed)


def test_tasks_run_side_by_side_and_a_helpers_error_comes_back():
    barrier = threading.Barrier(2, timeout=60)

    def task(item):
        barrier.wait()
        if threading.current_thread() is not threading.main_thread():
            raise ZeroDivisionError

    with thread_budget(2), pytest.raises(ZeroDivisionError):
        parallel_map(task, range(2))
