"""No task outlives its call, and no limit stays set: under Ctrl-C, or when threads cannot start."""

import signal

import pytest

from tests.helpers import run_python

pytestmark = pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs interval timers")

PRELUDE = """
import signal, sys, threading, time, timeit
import numpy as np
from threadpoolctl import threadpool_info
import mtot
from mtot._kernels._pool import current_budget
from mtot._kernels.threads import parallel_map, thread_budget

rng = np.random.default_rng(0)
t, m = rng.normal(size=(40, 150, 150)), rng.normal(size=(150, 150))
model = mtot.MTOT(20, 20, solver="hosvd", n_threads=4).fit(t, t)
running = set()

MAIN = threading.get_ident()

def watched():
    def on_helper(item):
        if threading.get_ident() != MAIN:
            running.add(item)
            time.sleep(0.002)
            running.remove(item)
        else:
            time.sleep(0.0005)
    return len(parallel_map(on_helper, range(12)))

def call():
    with thread_budget(4):
        return eval(sys.argv[1])
"""

STORM = """
limits, expected, interrupted = threadpool_info(), call(), 0
span = np.median(timeit.repeat(call, number=1, repeat=5))

def interrupt(*_):
    # A second signal lands in the clean-up after the first.
    signal.setitimer(signal.ITIMER_REAL, 0 if pending.pop() else 1e-6 + 1e-4 * rng.random())
    if armed:
        raise KeyboardInterrupt

signal.signal(signal.SIGALRM, interrupt)
for _ in range(3000):  # a busy machine takes more tries
    armed, pending = False, [True, False]
    try:
        try:
            armed = True
            signal.setitimer(signal.ITIMER_REAL, 1e-6 + span * rng.uniform(0, 1.1))
            call()
        finally:
            armed = False
    except KeyboardInterrupt:
        interrupted += 1
    signal.setitimer(signal.ITIMER_REAL, 0)
    assert not running and not current_budget()
    if interrupted == 120:
        break
assert interrupted == 120, interrupted
assert np.array_equal(call(), expected)
assert threadpool_info() == limits
"""

CALLS = [
    "watched()",
    "mtot.tensor.mode_product(t + 0, m + 0, 1)",
    "mtot.tensor.mode_gram(t + 0, 2, center=True)",
    "mtot.tensor.unfold(t + 0, 1)",
    "model.predict(t + 0)",
    "mtot.MTOT(2, 2, solver='hosvd').fit(t[:, :40], t[:, :40]).intercept_",
]


@pytest.mark.parametrize("call", CALLS)
def test_ctrl_c_at_any_moment(call):
    run_python(PRELUDE + STORM, call)


def test_a_thread_that_cannot_start_leaves_its_work_to_the_others():
    code = """
with thread_budget(1):
    expected = eval(sys.argv[1])
for n_threads in 5, 6, 7:
    threading.stack_size(1 << 60)
    for _ in range(20):
        with thread_budget(n_threads + 8):
            assert np.array_equal(eval(sys.argv[1]), expected)
            used = parallel_map(lambda _: time.sleep(0.001) or threading.get_ident(), range(50))
        assert len(set(used)) < n_threads
    threading.stack_size(0)
    with thread_budget(n_threads):  # this one starts
        assert np.array_equal(eval(sys.argv[1]), expected)
"""
    run_python(PRELUDE + code, CALLS[1])


def test_kernels_still_run_while_the_interpreter_shuts_down():
    code = """
import atexit

class Late:
    def __del__(self, product=mtot.tensor.mode_product, t=t, m=m, write=sys.stdout.write):
        write(str(product(t, m, 1).shape))

late = Late()
atexit.register(lambda: print(call().shape))
"""
    assert run_python(PRELUDE + code, CALLS[1]).count("(40, 150, 150)") == 2
