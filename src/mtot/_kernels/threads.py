"""How many threads the kernels use, and how their work is cut into tasks.

Splitting work over our own threads, with BLAS held at one, beats threaded BLAS on many small
slices. It also avoids OpenMP, which is not fork-safe.
"""

import os

from mtot._kernels._pool import (
    AtMost,
    current_budget,
    forget_helpers,
    parallel_map,
    split,
    stop_if_abandoned,
    thread_budget,
)
from mtot._kernels.blas_limit import blas_limit
from mtot._machine import usable_cpus

__all__ = [
    "AtMost",
    "current_budget",
    "parallel_map",
    "split",
    "stop_if_abandoned",
    "thread_budget",
    "usable_cpus",
]

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=forget_helpers)
    os.register_at_fork(
        before=blas_limit.lock.acquire,
        after_in_parent=blas_limit.lock.release,
        after_in_child=blas_limit.forget_other_threads,
    )
