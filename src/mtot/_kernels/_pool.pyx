"""A thread pool whose tasks cannot outlive the call that made them.

Kernel tasks hold raw pointers, so their caller must not return before they end, whatever happens.
Python code cannot promise that, as Ctrl-C may raise between any two of its instructions. Compiled
code sees a signal only where it asks for one, and waits on locks that no signal breaks.
The GIL guards all the attributes here.
"""

from cpython.exc cimport PyErr_CheckSignals
from cpython.pythread cimport (
    WAIT_LOCK,
    PyThread_acquire_lock,
    PyThread_allocate_lock,
    PyThread_free_lock,
    PyThread_release_lock,
    PyThread_type_lock,
)

import sys
import threading

from mtot._arguments import check_count
from mtot._kernels.blas_limit import blas_limit
from mtot._machine import usable_cpus


cdef extern from "pythread.h":
    const unsigned long PYTHREAD_INVALID_THREAD_ID
    unsigned long PyThread_start_new_thread(void (*function)(void*) noexcept, void* argument)

cdef enum:
    RESTORE_ATTEMPTS = 8  # to restore BLAS's limit, as a signal may interrupt each
    MAX_TASKS = 64  # of one `split`, and so the most threads
    FEW_VALUES = 8192  # a smaller job stays on the calling thread

cdef list idle_helpers = []
cdef object this_thread = threading.local()


cpdef int current_budget() except -1:
    """The threads that this thread's kernels may use; 0 outside `thread_budget`."""
    return this_thread.__dict__.get("budget", 0)


class AtMost(int):
    """An `n_threads` that was chosen on another machine, and so yields to this one's limits."""

    def __reduce__(self):
        return int, (int(self),)


cdef class thread_budget:
    """A context in which the kernels use `n_threads`, and BLAS one; an enclosing budget wins.

    None means as many as both the usable CPUs and the limit on SciPy's BLAS allow. A job on very
    few `values` stays on this thread, and leaves BLAS alone: limiting it would take as long.
    """

    cdef int n_threads
    cdef bint is_outermost, is_small, is_cap

    def __cinit__(self, n_threads=None, Py_ssize_t values=FEW_VALUES):
        self.is_small = values < FEW_VALUES
        if n_threads is not None:
            self.n_threads = min(check_count(n_threads, "n_threads"), MAX_TASKS)
            self.is_cap = isinstance(n_threads, AtMost)

    def __enter__(self):
        self.is_outermost = not current_budget()
        if self.is_outermost and self.is_small:
            this_thread.budget = 1
        elif self.is_outermost:
            try:
                limit = blas_limit.acquire()
                if self.n_threads and not self.is_cap:
                    this_thread.budget = self.n_threads
                else:
                    this_thread.budget = min(limit, usable_cpus(), self.n_threads or MAX_TASKS)
            except BaseException:
                leave_budget()
                raise
        return current_budget()

    def __exit__(self, *error):
        if self.is_outermost and self.is_small:
            this_thread.budget = 0
        elif self.is_outermost:
            leave_budget()


cdef leave_budget():
    this_thread.budget = 0
    interrupt = None
    for _ in range(RESTORE_ATTEMPTS):
        try:
            blas_limit.release()
            break
        except BaseException as error:  # a signal's handler has cut it short
            interrupt = error
    if interrupt is not None:
        raise interrupt


cdef class Event:
    """Set by one thread and consumed by another, which waits without the GIL."""

    cdef PyThread_type_lock lock
    cdef bint is_set

    def __cinit__(self):
        self.lock = PyThread_allocate_lock()
        if self.lock == NULL:
            raise MemoryError
        PyThread_acquire_lock(self.lock, WAIT_LOCK)

    def __dealloc__(self):
        if self.lock != NULL:
            PyThread_free_lock(self.lock)

    cdef void set(self) noexcept:
        if not self.is_set:
            self.is_set = True
            PyThread_release_lock(self.lock)

    cdef void wait(self) noexcept:
        with nogil:
            PyThread_acquire_lock(self.lock, WAIT_LOCK)
        self.is_set = False


cdef class Job:
    """The items of one map, which every thread that works on it takes in turn."""

    cdef object function, error
    cdef list items, results
    cdef Py_ssize_t taken

    cdef void work(self, bint as_helper) noexcept:
        cdef Py_ssize_t index
        try:
            this_thread.job = self
            if as_helper:
                blas_limit.limit_this_thread()
            this_thread.budget = 1  # kernels inside a task run on that task's thread
            while self.error is None and self.taken < len(self.items):
                index = self.taken
                self.taken += 1
                self.results[index] = self.function(self.items[index])
                PyErr_CheckSignals()
        except BaseException as error:
            if self.error is None or not isinstance(error, Exception):  # Ctrl-C outranks errors
                self.error = error
        this_thread.job = None


cdef class Helper:
    """A thread that sleeps between jobs. It holds `offer` until it wakes and takes it."""

    cdef Event wake, done
    cdef Job offer

    def __cinit__(self):
        self.wake, self.done = Event(), Event()

    cdef void dismiss(self) noexcept:
        """Take back an offer that is still open, or else wait until the work on it has ended."""
        if self.offer is None:
            self.done.wait()
        self.offer = None


cdef void serve(void* argument) noexcept with gil:
    cdef Helper helper = <Helper>argument
    cdef Job job
    helper.done.set()
    while True:
        helper.wake.wait()
        job, helper.offer = helper.offer, None
        if job is not None:
            job.work(True)
            job = None
            helper.done.set()


cdef Helper acquire_helper():
    """An idle or a new helper; None if no thread can start."""
    if idle_helpers:
        return idle_helpers.pop()
    if sys.is_finalizing():
        return None
    cdef Helper helper = Helper()
    if PyThread_start_new_thread(serve, <void*>helper) == PYTHREAD_INVALID_THREAD_ID:
        return None
    helper.done.wait()  # until the thread holds a reference of its own
    return helper


def split(Py_ssize_t count, double flops, Py_ssize_t most=MAX_TASKS):
    """Cut ``range(count)`` into spans that are each worth a task, whatever the thread count."""
    cdef Py_ssize_t n_tasks = 1, i
    most = min(most, count, <Py_ssize_t>MAX_TASKS)
    while 2 * n_tasks <= most and 2.0 * n_tasks * TASK_FLOPS <= flops:
        n_tasks *= 2  # a power of two divides evenly among the usual thread counts
    return [(count * i // n_tasks, count * (i + 1) // n_tasks) for i in range(n_tasks)]


def parallel_map(function, items):
    """Map in order, on the budgeted threads. No task is still running when this returns or raises.

    After an error or Ctrl-C no further task starts. Kernels inside a task run on its thread alone.
    """
    cdef list results = []
    if len(items) > 1 and current_budget() != 1:
        with thread_budget():
            return run_tasks(function, list(items))
    for item in items:
        results.append(function(item))
        PyErr_CheckSignals()
    return results


cdef run_tasks(function, list items):
    cdef Job job = Job()
    cdef Helper helper
    cdef int budget = current_budget()
    cdef list helpers = []
    job.function, job.items, job.results = function, items, [None] * len(items)
    while len(helpers) + 1 < min(budget, len(items)):
        helper = acquire_helper()
        if helper is None:
            break
        helpers.append(helper)

    # Nothing between the first offer and the last dismissal can raise.
    for helper in helpers:
        helper.offer = job
        helper.wake.set()
    job.work(False)
    for helper in helpers:
        helper.dismiss()

    idle_helpers.extend(helpers)
    this_thread.budget = budget
    if job.error is not None:
        try:
            raise job.error
        finally:
            job.error = None  # or its traceback would keep every array alive in a cycle
    return job.results


def stop_if_abandoned():
    """For a long task to call now and then: it ends the task if its map has already failed."""
    cdef Job job = this_thread.__dict__.get("job")
    if job is not None and job.error is not None:
        raise InterruptedError  # never surfaces, as the map raises its first error


def forget_helpers():
    """A forked child has none of its parent's threads."""
    idle_helpers.clear()
