"""What a search does for every candidate on every fold: form its system, and solve it."""

cimport numpy as cnp
from cython cimport floating
from libc.math cimport sqrt
from libc.string cimport memcpy
from scipy.linalg.cython_lapack cimport dpotrf

from mtot._kernels._blas cimport (
    address, all_finite, check_mode, checked, dense, empty_matrix, extent, float_type, gemm,
    scratch, trsm, unshared, vector, wide_void, zeros
)

import numpy as np

cnp.import_array()

cdef enum:
    STRIP = 2048  # entries of a sum that stay in the first cache while its terms are added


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
    """A float64 copy of the samples that have weight: centred, and times the weight's root."""
    cdef int typenum = float_type(array)
    cdef cnp.ndarray samples = dense(array, typenum)
    check_mode(samples, 0)
    cdef Py_ssize_t n = samples.shape[0], size = extent(samples, 1, samples.ndim), i
    weights = vector(weights, n, cnp.NPY_FLOAT64)
    shift = zeros(size) if shift is None else vector(shift, size, cnp.NPY_FLOAT64)
    result = np.empty((np.count_nonzero(weights), *array.shape[1:]))
    cdef const double* shares = <const double*>address(weights)
    cdef const double* centre = <const double*>address(shift)
    cdef double* row = <double*>address(result)
    cdef void* data = address(samples)
    with nogil:
        for i in range(n):
            if not shares[i]:
                continue
            if typenum == cnp.NPY_FLOAT32:
                weigh_row(<const float*>data + i * size, centre, sqrt(shares[i]) / scale, size, row)
            else:
                weigh_row(<const double*>data + i * size, centre, sqrt(shares[i]) / scale, size,
                          row)
            row += size
    return result


def fold_products(products, train, held, bint centred):
    """From the products of all samples, those of each side's rows with the training rows.

    A side's rows are its samples with weight, less the training mean, times their weights' roots.
    """
    cdef cnp.ndarray source = matrix_of(products, len(train), len(train))
    cdef Py_ssize_t n = source.shape[0], i, j, width
    train, held = vector(train, n, cnp.NPY_FLOAT64), vector(held, n, cnp.NPY_FLOAT64)
    cdef const double* entries = <const double*>address(source)
    cdef const double* weights = <const double*>address(train)
    cdef const cnp.npy_intp[::1] columns = train.nonzero()[0]
    width = columns.shape[0]
    cdef double[::1] means = np.zeros(n), roots = np.empty(width), shifts = np.empty(width)
    cdef double overall = 0, root, mean
    with nogil:
        for j in range(width if centred else 0):
            add_scaled(&means[0], entries + columns[j] * n, weights[columns[j]], n)
        for j in range(width):
            overall += means[columns[j]] * weights[columns[j]]
        for j in range(width):
            roots[j], shifts[j] = sqrt(weights[columns[j]]), means[columns[j]] - overall

    cdef double* row
    results = []
    for side in train, held:
        results.append(empty_matrix(np.count_nonzero(side), width, cnp.NPY_FLOAT64))
        row, weights = <double*>address(results[len(results) - 1]), <const double*>address(side)
        with nogil:
            for i in range(n):
                if weights[i]:
                    root, mean = sqrt(weights[i]), means[i]
                    for j in range(width):
                        row[j] = (entries[i * n + columns[j]] - mean - shifts[j]) * root * roots[j]
                    row += width
    return tuple(results)


def ridge_predictions(matrix, held, target, alphas):
    """``held @ inv(matrix + alpha I) @ target`` for each alpha; None if any sum is indefinite."""
    cdef cnp.ndarray given = matrix_of(matrix, len(matrix), len(matrix))
    cdef int n = given.shape[0], info = 0
    cdef cnp.ndarray rows = matrix_of(held, -1, n), goal = matrix_of(target, n, -1)
    cdef int m = rows.shape[0], width = goal.shape[1]
    cdef Py_ssize_t count = len(alphas), size = checked(m * <Py_ssize_t>width), a, i
    alphas = vector(alphas, count, cnp.NPY_FLOAT64)
    # The solve goes to the side with fewer columns.
    cdef bint solves_rows = m < width
    cdef cnp.ndarray sides = dense(rows.T, cnp.NPY_FLOAT64) if solves_rows else goal
    cdef int n_sides = sides.shape[1]
    result = np.empty((count, m, width))
    buffer = scratch(n * (<Py_ssize_t>n + n_sides), cnp.NPY_FLOAT64)
    cdef double* root = <double*>address(buffer)
    cdef double* solved = root + n * n
    cdef double* out = <double*>address(result)
    cdef const double* penalties = <const double*>address(alphas)
    cdef const double* source = <const double*>address(given)
    cdef const double* columns = <const double*>address(sides)
    cdef const double* other = <const double*>address(goal if solves_rows else rows)
    with nogil:
        for a in range(count):
            memcpy(root, source, sizeof(double) * n * n)
            for i in range(n):
                root[i * n + i] += penalties[a]
            dpotrf("L", &n, root, &n, &info)
            if info or not all_finite(root + n * n - 1, 1):
                info = 1
                break
            memcpy(solved, columns, sizeof(double) * n * n_sides)
            trsm(True, n, n_sides, root, solved, n_sides)
            trsm(False, n, n_sides, root, solved, n_sides)
            if solves_rows:
                gemm(True, False, m, width, n, <const double*>solved, m, other, width, 0.0, out,
                     width)
            else:
                gemm(False, False, m, width, n, other, n, <const double*>solved, width, 0.0, out,
                     width)
            out += size
    return None if info else result
