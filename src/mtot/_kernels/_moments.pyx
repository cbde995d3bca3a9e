"""Weighted means and sums of squares of every position of a sample, in one read."""

cimport numpy as cnp
from cython cimport floating

from mtot._kernels._blas cimport address, check_mode, dense, extent, float_type, vector, wide_void

import numpy as np

from mtot._kernels.threads import parallel_map, split

cnp.import_array()

cdef enum:
    WIDE = 8192
    FLOPS_PER_READ = 16


cdef wide_void add_rows(const floating* data, Py_ssize_t ld, const double* weights, Py_ssize_t n,
                        Py_ssize_t width, const floating* pivot, double* sums,
                        double* squares) noexcept nogil:
    cdef Py_ssize_t i = 0, j
    cdef double a, b, c, d, wa, wb, wc, wd
    cdef const floating* row
    # Four rows a step, as the loop is otherwise bound by its loads and stores of the sums.
    while i + 4 <= n:
        row = data + i * ld
        wa, wb, wc, wd = weights[i], weights[i + 1], weights[i + 2], weights[i + 3]
        for j in range(width):
            a, b = <double>row[j] - pivot[j], <double>row[ld + j] - pivot[j]
            c, d = <double>row[2 * ld + j] - pivot[j], <double>row[3 * ld + j] - pivot[j]
            sums[j] += (wa * a + wb * b) + (wc * c + wd * d)
            squares[j] += (wa * a * a + wb * b * b) + (wc * c * c + wd * d * d)
        i += 4
    while i < n:
        for j in range(width):
            a = <double>data[i * ld + j] - pivot[j]
            sums[j] += weights[i] * a
            squares[j] += weights[i] * a * a
        i += 1


def column_moments(tensor, weights):
    """Flat float64 arrays of the weighted mean, and of the weighted sum of squares about it.

    Sums run about the heaviest sample, so a large mean cancels nothing and a constant is exact.
    NaN or inf in any sample, whatever its weight, shows in the result.
    """
    cdef int typenum = float_type(tensor)
    cdef cnp.ndarray t = dense(tensor, typenum)
    check_mode(t, 0)
    cdef Py_ssize_t n = t.shape[0], size = extent(t, 1, t.ndim), item = cnp.PyArray_ITEMSIZE(t)
    weights = vector(weights, n, cnp.NPY_FLOAT64)
    cdef Py_ssize_t heaviest = weights.argmax()
    cdef const double* w = <const double*>address(weights)
    cdef char* data = <char*>address(t)
    cdef bint by_column = size >= WIDE
    shared = np.zeros((2, size))

    def add_span(span):
        cdef Py_ssize_t row = 0, column = 0, rows = n, width = size
        if by_column:
            column, width, totals = span[0], span[1] - span[0], shared
        else:
            row, rows, totals = span[0], span[1] - span[0], np.zeros((2, size))
        cdef char* start = data + (row * size + column) * item
        cdef char* pivot = data + (heaviest * size + column) * item
        cdef double* sums = <double*>address(totals) + column
        with nogil:
            if typenum == cnp.NPY_FLOAT32:
                add_rows(<const float*>start, size, w + row, rows, width, <const float*>pivot,
                         sums, sums + size)
            else:
                add_rows(<const double*>start, size, w + row, rows, width, <const double*>pivot,
                         sums, sums + size)
        return totals

    spans = split(size if by_column else n, FLOPS_PER_READ * t.size, 8)
    partials = parallel_map(add_span, spans)
    cdef double[:, ::1] result = shared if by_column else sum(partials[1:], partials[0])
    cdef const double[::1] centre = dense(t.reshape(n, size)[heaviest], cnp.NPY_FLOAT64)
    cdef double total = weights.sum() or 1.0, step
    cdef Py_ssize_t j
    for j in range(size):
        step = result[0, j] / total
        result[1, j] -= step * result[0, j]
        result[0, j] = centre[j] + step
        if result[1, j] < 0:
            result[1, j] = 0
    mean, squares = np.asarray(result)
    return mean, squares
