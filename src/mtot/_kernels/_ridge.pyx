"""The inner loops of the default search: ridge regression on every split, at one penalty.

A search makes dozens of these calls, mostly on matrices that fit in the cache. So each runs over
the splits without the GIL, and shares them among threads only if they are large. They return None
if the penalty is too small to make the matrix positive definite in floating point.
"""

cimport numpy as cnp
from libc.math cimport isfinite
from libc.string cimport memcpy
from scipy.linalg.cython_lapack cimport dpotrf

from mtot._kernels._blas cimport (
    address, all_below, axpy, checked, dense, dot, doubles, empty_matrix, scratch, trsm, vector
)
from mtot._kernels._triangular cimport invert_product

import numpy as np

from mtot._kernels.threads import parallel_map, split

cnp.import_array()


cdef bint factor(double* matrix, int n) noexcept nogil:
    """Overwrite the upper triangle with the Cholesky factor R; False if there is none."""
    cdef int info = 0
    dpotrf("L", &n, matrix, &n, &info)
    return not info and isfinite(matrix[<Py_ssize_t>n * n - 1])  # some LAPACKs let NaN through


cdef bint solve(double* matrix, int n, double* right, int width) noexcept nogil:
    """right (n x width) = inv(matrix) right. The matrix is overwritten."""
    if not factor(matrix, n):
        return False
    trsm(True, n, width, matrix, right, width)
    trsm(False, n, width, matrix, right, width)
    return True


def ridge_solutions(grams, penalties, crosses):
    """inv(grams[f] + diag(penalties)) @ crosses[f], for each f.

    The shapes are (k, p, p), (p,) and (k, p, m), and the result is like `crosses`.
    """
    cdef cnp.ndarray matrices = dense(grams, cnp.NPY_FLOAT64)
    cdef cnp.ndarray result = np.array(crosses, np.float64, order="C")
    if result.ndim != 3 or not result.size or grams.shape != crosses.shape[:2] + crosses.shape[1:2]:
        raise ValueError(f"shapes {grams.shape} and {crosses.shape} do not match")
    cdef Py_ssize_t k = result.shape[0], p = result.shape[1], m = result.shape[2]
    cdef cnp.ndarray diagonal = vector(penalties, p, cnp.NPY_FLOAT64)
    checked(p * max(p, m))

    def solve_span(span):
        cdef Py_ssize_t first = span[0], stop = span[1], f, i
        cdef cnp.ndarray work = scratch(p * p, cnp.NPY_FLOAT64)
        cdef double* matrix = doubles(work)
        cdef bint solved = True
        with nogil:
            for f in range(first, stop):
                memcpy(matrix, doubles(matrices) + f * p * p, p * p * sizeof(double))
                for i in range(p):
                    matrix[i * p + i] += doubles(diagonal)[i]
                solved = solved and solve(matrix, p, doubles(result) + f * p * m, m)
        return solved

    return result if all(parallel_map(solve_span, split(k, k * p * p * (p + 2.0 * m)))) else None


def ridge_inverses(grams, penalties):
    """inv(grams[f] + diag(penalties)) for each f, with shapes (k, p, p) and (p,)."""
    cdef cnp.ndarray result = np.array(grams, np.float64, order="C")
    if result.ndim != 3 or not result.size or result.shape[1] != result.shape[2]:
        raise ValueError(f"expected square matrices, got shape {grams.shape}")
    cdef Py_ssize_t k = result.shape[0], p = result.shape[1], size = checked(p * p)
    cdef cnp.ndarray diagonal = vector(penalties, p, cnp.NPY_FLOAT64)

    def invert_span(span):
        cdef Py_ssize_t first = span[0], stop = span[1], f, i
        cdef double* matrix
        cdef bint solved = True
        with nogil:
            for f in range(first, stop):
                matrix = doubles(result) + f * size
                for i in range(p):
                    matrix[i * p + i] += doubles(diagonal)[i]
                solved = solved and factor(matrix, p)
                if solved:
                    invert_product(matrix, p)
        return solved

    return result if all(parallel_map(invert_span, split(k, 2.0 * k * size * p))) else None


def ridge_precision(kernel, double penalty, intercept):
    """A = inv(kernel + penalty I), of shape (n, n), with the column `intercept` unpenalised.

    That is the limit of adding c u u' to the kernel as c grows, for u = intercept (n,), which may
    be zero. With B the inverse at c = 1, it is B - B u u' B / (u' B u).
    """
    cdef cnp.ndarray result = np.array(kernel, np.float64, order="C")
    if result.ndim != 2 or result.shape[0] != result.shape[1] or not result.size:
        raise ValueError(f"expected a square matrix, got shape {kernel.shape}")
    checked(result.size)
    cdef int n = result.shape[0], info = 0
    cdef cnp.ndarray column = vector(intercept, n, cnp.NPY_FLOAT64)
    cdef cnp.ndarray work = scratch(n, cnp.NPY_FLOAT64)
    cdef double* a = doubles(result)
    cdef double* u = doubles(column)
    cdef double* image = doubles(work)
    cdef double total
    cdef Py_ssize_t i
    with nogil:
        for i in range(n):
            axpy(u[i], u + i, a + i * n + i, n - i)
            a[i * n + i] += penalty
        info = not factor(a, n)
        if not info:
            invert_product(a, n)
            for i in range(n):
                image[i] = dot(a + i * n, u, n)
            total = dot(image, u, n)
            for i in range(n if total > 0 else 0):
                axpy(-image[i] / total, image, a + i * n, n)
    return None if info else result


def left_out_residuals(precision, duals, rows, starts):
    """inv(A[U, U]) @ duals[U], stacked for each set of rows U = rows[starts[f]:starts[f + 1]].

    With A (n, n) from `ridge_precision` and duals = A y (n, m), these are the residuals of the rows
    U under a fit to all the others (An, Liu and Venkatesh, 2007).
    """
    cdef cnp.ndarray a = dense(precision, cnp.NPY_FLOAT64), d = dense(duals, cnp.NPY_FLOAT64)
    cdef cnp.ndarray index = dense(rows, cnp.NPY_INTP), edges = dense(starts, cnp.NPY_INTP)
    if d.ndim != 2 or not d.size or precision.shape != (len(d), len(d)):
        raise ValueError(f"shapes {precision.shape} and {duals.shape} do not match")
    cdef Py_ssize_t n = d.shape[0], m = checked(d.shape[1]), count = index.size, f, i, j, size
    cdef Py_ssize_t n_sets = edges.size - 1, largest = 0
    cdef const cnp.npy_intp* row = <const cnp.npy_intp*>address(index)
    cdef const cnp.npy_intp* edge = <const cnp.npy_intp*>address(edges)
    if n_sets < 1 or edge[0] or edge[n_sets] != count or not all_below(index, n):
        raise ValueError(f"rows must be indices of {n} rows, and starts must span them")
    for f in range(n_sets):
        if edge[f + 1] <= edge[f]:
            raise ValueError("starts must rise")
        largest = max(largest, edge[f + 1] - edge[f])
    cdef cnp.ndarray result = empty_matrix(count, m, cnp.NPY_FLOAT64)
    cdef cnp.ndarray work = scratch(checked(largest * largest), cnp.NPY_FLOAT64)
    cdef double* block = doubles(work)
    cdef double* out = doubles(result)
    cdef bint solved = True
    with nogil:
        for f in range(n_sets):
            size = edge[f + 1] - edge[f]
            for i in range(size):
                memcpy(out + i * m, doubles(d) + row[i] * m, m * sizeof(double))
                for j in range(i, size):
                    block[i * size + j] = doubles(a)[row[i] * n + row[j]]
            solved = solved and solve(block, size, out, m)
            row, out = row + size, out + size * m
    return result if solved else None
