"""One run's errors, summed up for the record that intervals follow."""

cimport numpy as cnp

from mtot._kernels._blas cimport address, scratch, wide_void

cnp.import_array()

cdef enum:
    LANES = 8  # partial sums, which let a loop vectorise
    N_SUMS = 6

cdef double EXACT = 1e-12  # of its variance: an entry with less squared error is a constant


cdef wide_void sum_errors(const double* frozen, const double* error, const double* ratios,
                          Py_ssize_t n, double* totals) noexcept nogil:
    """The number of measured entries, Σ frozen², Σ error², Σ frozen, Σ error, and Σ ratios."""
    cdef double sums[N_SUMS][LANES]
    cdef double f, e
    cdef Py_ssize_t first = 0, i, k
    for k in range(N_SUMS):
        for i in range(LANES):
            sums[k][i] = 0
    while first < n:
        for i in range(min(<Py_ssize_t>LANES, n - first)):
            f, e = frozen[first + i], error[first + i]
            sums[0][i] += 1 if f == f else 0
            f, e = f if f == f else 0, e if e == e else 0
            sums[1][i] += f * f
            sums[2][i] += e * e
            sums[3][i] += f
            sums[4][i] += e
            sums[5][i] += ratios[first + i]
        first += LANES
    for k in range(N_SUMS):
        totals[k] = 0
        for i in range(LANES):
            totals[k] += sums[k][i]


cdef wide_void divide(const double* frozen, const double* error, const double* precision,
                      const double* profile, Py_ssize_t n, double* ratios) noexcept nogil:
    cdef Py_ssize_t i
    cdef double ratio
    for i in range(n):
        ratio = error[i] * error[i] * precision[i] / profile[i] + 1e-300
        ratios[i] = ratio if frozen[i] * frozen[i] * precision[i] > EXACT else 0


def log_errors(const double[::1] frozen, const double[::1] error, const double[::1] precision,
               const double[::1] profile, double[::1] row, Py_ssize_t turn):
    """Return error² precision / profile, which is 0 where `frozen` is NaN or all but zero.

    `row` gets the mean and the largest of the others; the means of frozen², of error², of frozen
    and of frozen - error; and then evenly spaced ratios, from the `turn`-th on. If there is no
    ratio, return None and leave it alone.
    """
    cdef Py_ssize_t n = error.shape[0], n_picks = row.shape[0] - N_SUMS, count = 0, i
    if not n or n_picks < 1 or turn < 0:
        raise ValueError("there is no entry, or no room in the row")
    if not n == frozen.shape[0] == precision.shape[0] == profile.shape[0]:
        raise ValueError("the errors, their precision and their profile differ in length")
    result, buffer = scratch(n, cnp.NPY_FLOAT64), scratch(n, cnp.NPY_FLOAT64)
    cdef double* ratios = <double*>address(result)
    cdef double* counted = <double*>address(buffer)
    cdef double sums[N_SUMS]
    cdef double largest = 0
    divide(&frozen[0], &error[0], &precision[0], &profile[0], n, ratios)
    for i in range(n):
        counted[count], largest = ratios[i], max(largest, ratios[i])
        count += ratios[i] > 0
    if not count:
        return None
    sum_errors(&frozen[0], &error[0], ratios, n, sums)
    row[0], row[1] = sums[5] / count, largest
    row[2], row[3] = sums[1] / sums[0], sums[2] / sums[0]
    row[4], row[5] = sums[3] / sums[0], (sums[3] - sums[4]) / sums[0]
    for i in range(n_picks):
        row[N_SUMS + i] = counted[(turn + i * max(count // n_picks, 1)) % count]
    return result


cdef wide_void move_profile(const double* profile, const double* ratios, double unit, double gain,
                            double most, Py_ssize_t n, double* new) noexcept nogil:
    cdef Py_ssize_t i
    cdef double change
    for i in range(n):
        change = gain * (min(ratios[i] * unit, most) - 1)
        new[i] = max(profile[i] * (1 + change if ratios[i] > 0 else 1), 1e-100)


def next_profile(const double[::1] profile, const double[::1] ratios, double mean, double gain,
                 double most):
    """profile (1 + gain (min(ratios / mean, most) - 1)), where the ratios are positive."""
    if not 0 < profile.shape[0] == ratios.shape[0]:
        raise ValueError("the profile and the ratios differ in length")
    result = scratch(ratios.shape[0], cnp.NPY_FLOAT64)
    move_profile(&profile[0], &ratios[0], 1 / mean, gain, most, ratios.shape[0],
                 <double*>address(result))
    return result


def clipped_means(const double[::1] values, double most, double instead, double decay):
    """The exponentially weighted mean and the plain one, with `instead` for any above `most`."""
    cdef double value, weighted = 0, weights = 0, total = 0
    cdef Py_ssize_t i
    for i in range(values.shape[0]):
        value = instead if values[i] > most else values[i]
        weighted, weights, total = decay * weighted + value, decay * weights + 1, total + value
    return weighted / weights, total / values.shape[0]
