"""The thread pool that runs kernel tasks, and the BLAS thread limit that goes with it.

Splitting work over our own threads, with BLAS held at one, beats threaded BLAS on many small
slices. It also avoids OpenMP, which is not fork-safe.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from mtot._arguments import check_count

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

# A task must outweigh the cost of waking a thread: about a fifth of a millisecond of flops.
_TASK_FLOPS = 5_000_000
_MAX_TASKS = 64


class _BlasLimit:
    """Holds BLAS at one thread while any caller needs that.

    The limit is process-wide, so the first caller in sets it and the last one out restores it.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self._libraries: list[Any] | None = None
        self._saved: list[int] = []
        self._holders = 0

    def acquire(self) -> int:
        """Set the limit, and return the thread count that BLAS had before."""
        with self.lock:
            if self._libraries is None:
                self._libraries = ThreadpoolController().select(user_api="blas").lib_controllers
            if not self._holders:
                self._saved = [library.num_threads or 1 for library in self._libraries]
                self._set([1] * len(self._saved))
            self._holders += 1
            return min(self._saved, default=_MAX_TASKS)

    def release(self) -> None:
        with self.lock:
            self._holders -= 1
            if not self._holders:
                self._set(self._saved)

    def forget_other_threads(self, held_here: bool) -> None:
        """After a fork, drop the holds of threads that the child does not have."""
        if self._holders and not held_here:
            self._set(self._saved)
        self._holders = int(held_here)
        self.lock.release()

    def _set(self, counts: list[int]) -> None:
        for library, count in zip(self._libraries or (), counts, strict=True):
            # threadpoolctl 3.8 obeys only the first thread that calls it. Any thread may be the
            # first in or the last out here, and none may keep that claim afterwards.
            disown = getattr(library, "clear_controlling_thread", lambda force: None)
            disown(force=True)
            library.set_num_threads(count)
            disown(force=True)


class _Budget(threading.local):
    threads = 0  # 0 outside `thread_budget`


_blas = _BlasLimit()
_budget = _Budget()
_pool = ThreadPoolExecutor(_MAX_TASKS, "mtot")  # starts its threads on demand


def _after_fork_in_child() -> None:
    global _pool
    _pool = ThreadPoolExecutor(_MAX_TASKS, "mtot")
    _blas.forget_other_threads(held_here=_budget.threads > 0)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_blas.lock.acquire,
        after_in_parent=_blas.lock.release,
        after_in_child=_after_fork_in_child,
    )


def usable_cpus() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def thread_budget(n_threads: int | None = None) -> Iterator[int]:
    """Let the kernels called inside use `n_threads`; an enclosing budget wins.

    None means as many as both the CPU affinity and the BLAS limit in force allow.
    """
    if _budget.threads:
        yield _budget.threads
        return
    if n_threads is not None:
        check_count(n_threads, "n_threads")
    blas_threads = _blas.acquire()
    try:
        _budget.threads = n_threads or min(blas_threads, usable_cpus())
        yield _budget.threads
    finally:
        _budget.threads = 0
        _blas.release()


def split(count: int, flops: float, most: int = _MAX_TASKS) -> list[tuple[int, int]]:
    """Cut ``range(count)`` into spans that are each worth a task, whatever the thread count."""
    n_tasks = min(int(flops // _TASK_FLOPS), count, most, _MAX_TASKS)
    if n_tasks < 2:
        return [(0, count)]
    n_tasks = 1 << (n_tasks.bit_length() - 1)  # a power of two shares out evenly
    return [(count * i // n_tasks, count * (i + 1) // n_tasks) for i in range(n_tasks)]


def parallel_map(function: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    """Map in order, on the budgeted threads; kernels inside a task run on that task's thread."""
    if len(items) < 2 or _budget.threads == 1:
        return [function(item) for item in items]
    if not _budget.threads:
        with thread_budget():
            return parallel_map(function, items)

    results: list[Any] = [None] * len(items)
    pending = list(enumerate(items))[::-1]

    def drain() -> None:
        outer, _budget.threads = _budget.threads, 1
        try:
            while True:
                try:
                    index, item = pending.pop()
                except IndexError:
                    return
                results[index] = function(item)
        finally:
            pending.clear()  # after an error or Ctrl-C, no thread starts another task
            _budget.threads = outer

    helpers = []
    try:
        for _ in range(min(_budget.threads, len(items)) - 1):
            try:
                helpers.append(_pool.submit(drain))
            except RuntimeError:  # at interpreter exit, or out of threads: work alone
                break
        drain()
    finally:
        pending.clear()
        errors = [helper.exception() for helper in helpers if not helper.cancel()]
    for error in errors:
        if error is not None:
            raise error
    return results
