"""Linear interpolation of many runs, each with its own length, onto one grid."""

cimport numpy as cnp

from mtot._kernels._blas cimport address, all_finite, dense, scratch, vector

cnp.import_array()


cdef void locate(const double* times, Py_ssize_t length, double end, Py_ssize_t size,
                 Py_ssize_t* before, double* fractions) noexcept nogil:
    """For `size` even steps from 0 to `end`: the reading before each, and the next one's weight.

    Without `times`, the readings are 1 apart. Of those at one time, the last counts.
    """
    cdef Py_ssize_t i = 0, k
    cdef double at
    for k in range(size):
        at = end * k / (size - 1) if size > 1 else 0
        if times == NULL:
            i = <Py_ssize_t>min(at, length - 1.0)
            before[k], fractions[k] = i, at - i if i < length - 1 else 0
            continue
        while i < length - 1 and times[i + 1] <= at:
            i += 1
        before[k] = i
        fractions[k] = (at - times[i]) / (times[i + 1] - times[i]) if i < length - 1 else 0


def resample(list runs, list times, const double[::1] ends, double[:, :, :] out):
    """Interpolate run i, (n_channels, length), into out[i], at even steps from 0 to ends[i].

    Its `times` rise from 0, or are None. Its last value holds beyond them. Return the runs that
    are not finite.
    """
    cdef Py_ssize_t n = out.shape[0], n_channels = out.shape[1], size = out.shape[2]
    if not len(runs) == len(times) == ends.shape[0] == n:
        raise ValueError(f"expected {n} runs, each with its times and its end")
    indices, weight_buffer = scratch(size, cnp.NPY_INTP), scratch(size, cnp.NPY_FLOAT64)
    cdef Py_ssize_t* before = <Py_ssize_t*>address(indices)
    cdef double* fractions = <double*>address(weight_buffer)
    cdef cnp.ndarray run
    cdef const double* values
    cdef const double* run_times
    cdef Py_ssize_t i, c, k, length
    cdef list non_finite = []
    for i in range(n):
        run = dense(runs[i], cnp.NPY_FLOAT64)
        length = run.shape[run.ndim - 1] if run.ndim else 0
        if not length or cnp.PyArray_SIZE(run) != n_channels * length or not ends[i] >= 0:
            raise ValueError(f"run {i} does not have {n_channels} channel(s), or has no end")
        stamps = vector(times[i], length, cnp.NPY_FLOAT64)
        values, run_times = <const double*>address(run), <const double*>address(stamps)
        if not all_finite(values, n_channels * length):
            non_finite.append(i)
        # Once for all the channels, which are then read along their contiguous rows.
        locate(run_times, length, ends[i], size, before, fractions)
        for c in range(n_channels):
            for k in range(size):
                out[i, c, k] = values[before[k]]
                if fractions[k]:
                    out[i, c, k] += fractions[k] * (values[before[k] + 1] - values[before[k]])
            values += length
    return non_finite
