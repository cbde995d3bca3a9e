"""Linear interpolation of many runs, each with its own length, onto one grid."""

cimport numpy as cnp

from mtot._kernels._blas cimport address, all_finite, dense, scratch, vector

cnp.import_array()


cdef void locate(const double* times, Py_ssize_t length, double end, Py_ssize_t size,
                 Py_ssize_t* before, double* shares) noexcept nogil:
    """For `size` even steps from 0 to `end`: the reading before each, and the next one's share.

    Without `times`, the readings are 1 apart. Of those at one time, the last counts.
    """
    cdef Py_ssize_t i = 0, k
    cdef double at
    for k in range(size):
        at = end * k / (size - 1) if size > 1 else 0
        if times == NULL:
            i = <Py_ssize_t>min(at, length - 1.0)
            before[k], shares[k] = i, at - i if i < length - 1 else 0
            continue
        while i < length - 1 and times[i + 1] <= at:
            i += 1
        before[k] = i
        shares[k] = (at - times[i]) / (times[i + 1] - times[i]) if i < length - 1 else 0


def resample(list runs, list times, const double[::1] ends, double[:, :, :] out):
    """Write each run, of channels x readings, at even steps from 0 to its entry of `ends`.

    Its `times` rise from 0, or are None. Its last value holds beyond them. Return the runs that
    are not finite.
    """
    cdef Py_ssize_t n = out.shape[0], n_channels = out.shape[1], size = out.shape[2]
    if not len(runs) == len(times) == ends.shape[0] == n:
        raise ValueError(f"expected {n} runs, each with its times and its end")
    indices, fractions = scratch(size, cnp.NPY_INTP), scratch(size, cnp.NPY_FLOAT64)
    cdef Py_ssize_t* before = <Py_ssize_t*>address(indices)
    cdef double* shares = <double*>address(fractions)
    cdef cnp.ndarray run
    cdef const double* values
    cdef const double* own_times
    cdef Py_ssize_t i, c, k, length
    cdef list spoiled = []
    for i in range(n):
        run = dense(runs[i], cnp.NPY_FLOAT64)
        length = run.shape[run.ndim - 1] if run.ndim else 0
        if not length or cnp.PyArray_SIZE(run) != n_channels * length or not ends[i] >= 0:
            raise ValueError(f"run {i} does not have {n_channels} channel(s), or has no end")
        stamps = vector(times[i], length, cnp.NPY_FLOAT64)
        values, own_times = <const double*>address(run), <const double*>address(stamps)
        if not all_finite(values, n_channels * length):
            spoiled.append(i)
        locate(own_times, length, ends[i], size, before, shares)
        for c in range(n_channels):
            for k in range(size):
                out[i, c, k] = values[before[k]]
                if shares[k]:
                    out[i, c, k] += shares[k] * (values[before[k] + 1] - values[before[k]])
            values += length
    return spoiled
