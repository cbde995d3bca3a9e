"""Residuals in units of their entry's variance, as if each had had no part in that variance."""

cimport numpy as cnp

from mtot._kernels._blas cimport address, dense, vector, wide_void

import numpy as np

cnp.import_array()

cdef enum:
    LANES = 16  # of partial sums, which lets the loop vectorise


cdef wide_void studentize_row(double* row, const double* variance, Py_ssize_t size, double factor,
                              double dof, double floor, double* summary) noexcept nogil:
    cdef double totals[LANES]
    cdef double largest[LANES]
    cdef double counts[LANES]
    cdef double square, others, share = 1 / (dof - 1)
    cdef Py_ssize_t first = 0, j
    for j in range(size):
        square = row[j] * row[j] * factor
        others = (dof * variance[j] - square) * share
        row[j] = square / (floor if others < floor else others)
    for j in range(LANES):
        totals[j] = largest[j] = counts[j] = 0
    while first < size:
        for j in range(min(LANES, size - first)):
            square = row[first + j]
            counts[j] += 1.0 if square == square else 0.0
            totals[j] += square if square == square else 0.0
            largest[j] = square if square > largest[j] else largest[j]
        first += LANES
    for j in range(LANES):
        summary[0] += totals[j]
        summary[1] = max(summary[1], largest[j])
        summary[2] += counts[j]


def studentize(residuals, variance, factors, double dof, double floor):
    """The squares of residuals, each times its row's factor and over the variance of the others.

    `variance` is their mean for each column, with `dof` degrees of freedom, and the others' is at
    least `floor`. Return the squares, which may have overwritten the residuals, and for each row
    their sum, maximum and count. NaN is left out of these.
    """
    cdef cnp.ndarray rows = dense(residuals, cnp.NPY_FLOAT64)
    if rows.ndim != 2 or not dof > 1:
        raise ValueError(f"expected a matrix and dof > 1, got shape {residuals.shape} and {dof}")
    if not cnp.PyArray_ISCARRAY(rows):
        rows = rows.copy()
    cdef Py_ssize_t n = rows.shape[0], size = rows.shape[1], i
    variance, factors = vector(variance, size, cnp.NPY_FLOAT64), vector(factors, n, cnp.NPY_FLOAT64)
    summaries = np.zeros((n, 3))
    cdef double* data = <double*>address(rows)
    cdef double* summary = <double*>address(summaries)
    cdef const double* by_column = <const double*>address(variance)
    cdef const double* by_row = <const double*>address(factors)
    with nogil:
        for i in range(n):
            studentize_row(data + i * size, by_column, size, by_row[i], dof, floor, summary + 3 * i)
    return rows, summaries
