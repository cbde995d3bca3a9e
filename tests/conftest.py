import _thread
import gc
import signal

import pytest
from hypothesis import settings

from benchmarks import shared
from mtot._kernels import _tiles

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def skipping_if_absent(function, *args):
    try:
        return function(*args)
    except shared.AbsentError as error:
        pytest.skip(str(error))


@pytest.fixture(scope="session")
def reference():
    return skipping_if_absent(shared.load_reference)


@pytest.fixture(scope="session")
def load_set():
    return lambda name: skipping_if_absent(shared.load_set, name)


@pytest.fixture(scope="module", params=_tiles.instruction_sets())
def instruction_set(request):
    """Each way to multiply that this CPU has: BLAS alone, and each width of tiles."""
    _tiles.use_instruction_set(request.param)
    yield
    _tiles.use_instruction_set(_tiles.instruction_sets()[-1])


@pytest.fixture
def press_ctrl_c():
    """Interrupts the main thread, even in a shell's background job, which ignores SIGINT."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    gc.disable()  # Python ignores an interrupt that lands in a collector's callback
    yield _thread.interrupt_main
    gc.enable()
    signal.signal(signal.SIGINT, previous)
