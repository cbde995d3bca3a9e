"""How many threads the kernels use, and how their work is cut into tasks.

Splitting work over our own threads, with BLAS held at one, beats threaded BLAS on many small
slices. It also avoids OpenMP, which is not fork-safe.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from typing import TypeVar

from mtot._arguments import check_count
from mtot._kernels._pool import Budget, current_budget, forget_helpers, run_tasks
from mtot._kernels._pool import stop_if_abandoned as stop_if_abandoned
from mtot._kernels.blas_limit import blas_limit
from mtot._machine import usable_cpus

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

# A task must outweigh the cost of waking a thread: about a fifth of a millisecond of flops.
_TASK_FLOPS = 5_000_000
_MAX_TASKS = 64

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=forget_helpers)
    os.register_at_fork(
        before=blas_limit.lock.acquire,
        after_in_parent=blas_limit.lock.release,
        after_in_child=blas_limit.forget_other_threads,
    )


def thread_budget(n_threads: int | None = None) -> Budget:
    """A context in which the kernels use `n_threads`; an enclosing budget wins.

    None means as many as both the usable CPUs and the limit on SciPy's BLAS allow.
    """
    if n_threads is not None:
        n_threads = check_count(n_threads, "n_threads")
    return Budget(lambda limit: min(n_threads or min(limit, usable_cpus()), _MAX_TASKS))


def split(count: int, flops: float, most: int = _MAX_TASKS) -> list[tuple[int, int]]:
    """Cut ``range(count)`` into spans that are each worth a task, whatever the thread count."""
    n_tasks = min(int(flops // _TASK_FLOPS), count, most, _MAX_TASKS)
    if n_tasks < 2:
        return [(0, count)]
    n_tasks = 1 << (n_tasks.bit_length() - 1)  # a power of two shares out evenly
    return [(count * i // n_tasks, count * (i + 1) // n_tasks) for i in range(n_tasks)]


def parallel_map(function: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    """Map in order, on the budgeted threads. No task is still running when this returns or raises.

    After an error or Ctrl-C no further task starts. Kernels inside a task run on its thread alone.
    """
    if len(items) < 2 or (budget := current_budget()) == 1:
        return [function(item) for item in items]
    if budget:
        return run_tasks(function, list(items))
    with thread_budget():
        return run_tasks(function, list(items))
