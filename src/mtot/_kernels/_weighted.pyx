"""Weighted sums of matrices and weighted rows of samples, each in one pass over the memory."""

cimport numpy as cnp
from cython cimport floating
from libc.math cimport sqrt

from mtot._kernels._blas cimport (
    address, check_mode, checked, dense, extent, float_type, scratch, unshared, vector, wide_void,
    zeros
)

import numpy as np

cnp.import_array()

cdef enum:
    STRIP = 2048  # entries of a sum that stay in L1 while its terms are added


cdef cnp.ndarray matrix_of(array, Py_ssize_t rows, Py_ssize_t columns):
    """A non-empty float64 matrix; a size of -1 may be any."""
    cdef cnp.ndarray matrix = dense(array, cnp.NPY_FLOAT64)
    if (
        matrix.ndim != 2 or not checked(cnp.PyArray_SIZE(matrix))
        or rows not in (-1, matrix.shape[0]) or columns not in (-1, matrix.shape[1])
    ):
        raise ValueError(f"expected a matrix of shape {(rows, columns)}, got {np.shape(array)}")
    return matrix


cdef wide_void add_scaled(unshared total, const double* term, double factor,
                          Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(size):
        total[i] += factor * term[i]


def weighted_sum(list matrices, factors):
    """The sum of matrices of one shape, each times its factor."""
    cdef cnp.ndarray first = matrix_of(matrices[0], -1, -1)
    cdef Py_ssize_t count = len(matrices), size = cnp.PyArray_SIZE(first), start = 0, k
    factors = vector(factors, count, cnp.NPY_FLOAT64)
    matrices = [matrix_of(matrix, first.shape[0], first.shape[1]) for matrix in matrices]
    result, pointers = np.zeros_like(first), scratch(count, cnp.NPY_INTP)
    cdef const double** terms = <const double**>address(pointers)
    cdef const double* scales = <const double*>address(factors)
    cdef double* total = <double*>address(result)
    for k in range(count):
        terms[k] = <const double*>address(matrices[k])
    with nogil:
        while start < size:
            for k in range(count):
                add_scaled(total + start, terms[k] + start, scales[k], min(STRIP, size - start))
            start += STRIP
    return result


cdef wide_void weigh_row(const floating* source, const double* shift, double factor,
                         Py_ssize_t size, unshared row) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(size):
        row[j] = (source[j] - shift[j]) * factor


def weighted_rows(array, weights, shift=None, double scale=1):
    """sqrt(weights) * (array - shift) / scale in float64, for the samples of nonzero weight."""
    cdef int typenum = float_type(array)
    cdef cnp.ndarray samples = dense(array, typenum)
    check_mode(samples, 0)
    cdef Py_ssize_t n = samples.shape[0], size = extent(samples, 1, samples.ndim), i
    weights = vector(weights, n, cnp.NPY_FLOAT64)
    shift = zeros(size) if shift is None else vector(shift, size, cnp.NPY_FLOAT64)
    result = np.empty((np.count_nonzero(weights), *array.shape[1:]))
    cdef const double* w = <const double*>address(weights)
    cdef const double* centre = <const double*>address(shift)
    cdef double* row = <double*>address(result)
    cdef void* data = address(samples)
    with nogil:
        for i in range(n):
            if not w[i]:
                continue
            if typenum == cnp.NPY_FLOAT32:
                weigh_row(<const float*>data + i * size, centre, sqrt(w[i]) / scale, size, row)
            else:
                weigh_row(<const double*>data + i * size, centre, sqrt(w[i]) / scale, size, row)
            row += size
    return result
