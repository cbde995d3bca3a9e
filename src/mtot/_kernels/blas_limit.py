"""Holding BLAS at one thread while mtot runs its own threads.

OpenBLAS on its own threads has one limit for the process: the first thread in sets it, and the last
one out restores it. MKL and OpenBLAS on OpenMP have a limit for each thread.
"""

from __future__ import annotations

import ctypes
import functools
import itertools
import os
import sys
import threading
from typing import Any

from scipy.linalg import cython_blas
from threadpoolctl import ThreadpoolController

_VARIABLES = (
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "OMP_NUM_THREADS",
)


class _Library:
    """One loaded BLAS, found by threadpoolctl, but called by name where that is known.

    threadpoolctl's versions differ in which limit they set, and some obey only one thread.
    """

    def __init__(self, controller: Any) -> None:
        self.controller, symbols = controller, controller.dynlib
        self.is_scipys = _is_linked_by_scipy(controller)
        self.is_mkl = hasattr(symbols, "MKL_Set_Num_Threads_Local")
        on_openmp = getattr(controller, "threading_layer", None) == "openmp"
        self.per_thread = self.is_mkl or (on_openmp and hasattr(symbols, "omp_set_num_threads"))
        self._get, self._set = (
            _openblas_function(symbols, "get"),
            _openblas_function(symbols, "set"),
        )
        if self.per_thread and not self.is_mkl:
            self._get, self._set = symbols.omp_get_max_threads, symbols.omp_set_num_threads

    def get(self) -> int:
        return int(self._get() if self._get else self.controller.num_threads or 1)

    def set(self, count: int) -> None:
        symbols = self.controller.dynlib
        if self.is_mkl:
            symbols.MKL_Set_Num_Threads_Local(0)  # follow the process's setting again, if that does
            if self.get() != count:
                symbols.MKL_Set_Num_Threads_Local(count)
        else:
            (self._set or self.controller.set_num_threads)(count)


class _BlasLimit:
    """Limits are noted before they are changed, and forgotten only once they are restored.

    So `release` may follow an `acquire` that was interrupted, and may be repeated.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self._shared: dict[_Library, int] = {}
        self._holders: dict[int, dict[_Library, int]] = {}  # each thread's own limits

    def acquire(self) -> int:
        """Set the limit, and return the thread count that SciPy's BLAS had before."""
        with self.lock:
            libraries = _libraries()
            per_thread_limits = {
                library: library.get() for library in libraries if library.per_thread
            }
            self._holders[threading.get_ident()] = per_thread_limits
            if not self._shared:
                self._shared = {lib: lib.get() for lib in libraries if not lib.per_thread}
            before = self._shared | per_thread_limits
            for library, count in before.items():
                if count != 1:
                    library.set(1)
        counts = [count for library, count in before.items() if library.is_scipys]
        return max(counts) if counts else _limit_in_environment()

    def release(self) -> None:
        with self.lock:
            _restore(self._holders.get(threading.get_ident(), {}))
            self._holders.pop(threading.get_ident(), None)
            if not self._holders:
                _restore(self._shared)
                self._shared = {}

    def limit_this_thread(self) -> None:
        """For the pool's helpers, which never need their limits back."""
        for library in _libraries():
            if library.per_thread:
                library.set(1)

    def forget_other_threads(self) -> None:
        """After a fork, drop the holds of the threads that the child does not have."""
        self.lock.release()
        here = threading.get_ident()
        self._holders = {thread: held for thread, held in self._holders.items() if thread == here}
        if not self._holders:
            self.release()


blas_limit = _BlasLimit()


@functools.cache
def _libraries() -> list[_Library]:
    return list(map(_Library, ThreadpoolController().select(user_api="blas").lib_controllers))


def _openblas_function(symbols: Any, verb: str) -> Any:
    affixes = itertools.product(("", "scipy_"), ("", "64_", "_64"))
    names = (f"{prefix}openblas_{verb}_num_threads{suffix}" for prefix, suffix in affixes)
    return next((getattr(symbols, name) for name in names if hasattr(symbols, name)), None)


def _restore(limits: dict[_Library, int]) -> None:
    for library, count in limits.items():
        if count != 1:
            library.set(count)


def _is_linked_by_scipy(controller: Any) -> bool:
    """Whether a symbol of this library is the one that SciPy's BLAS module finds."""
    if sys.platform == "win32":  # where a look-up does not reach a module's dependencies
        return True
    scipys = ctypes.CDLL(cython_blas.__file__)

    def address(library: Any, name: str) -> int | None:
        return ctypes.cast(getattr(library, name, 0), ctypes.c_void_p).value

    return any(
        address(scipys, name) and address(scipys, name) == address(controller.dynlib, name)
        for name in getattr(controller, "check_symbols", ())
    )


def _limit_in_environment() -> int:
    for name in _VARIABLES:
        outermost = os.environ.get(name, "").partition(",")[0].strip()
        if outermost.isdecimal() and int(outermost):
            return int(outermost)
    return sys.maxsize
