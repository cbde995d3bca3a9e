"""The orthogonal polar factor U W' of a tall matrix M = U S W', which solves Procrustes' problem.

It equals M (M'M)^(-1/2). For a few columns that takes a fifth of the time of LAPACK's SVD, but it
squares the condition number. So Newton-Schulz steps restore the orthogonality that is lost, and an
ill-conditioned matrix goes to the SVD after all (Higham, Functions of Matrices, chapter 8).
"""

cimport numpy as cnp
from libc.math cimport fabs, sqrt
from libc.string cimport memcpy

from mtot._kernels._blas cimport checked, dense, doubles, largest_magnitude, scratch
from mtot._kernels._product cimport threaded_gemm
from mtot._kernels._small_eigh cimport SMALL_EIGH, small_eigh, small_eigh_work

import numpy as np

from mtot._kernels._lapack import svd
from mtot._kernels._product import matmul

cnp.import_array()

# Of M'M's largest eigenvalue. The smallest then has five digits, and tr(V'M) has all of them.
cdef double RESOLUTION = 1e-11


cdef Py_ssize_t polar_work(Py_ssize_t n) noexcept nogil:
    """The doubles of work space for a matrix of n columns."""
    return 2 * n * n + n + small_eigh_work(n) if n <= SMALL_EIGH else 1


cdef int polar(double* matrix, Py_ssize_t m, Py_ssize_t n, double* factor,
               double* work) except -1 nogil:
    """factor = U W', for m >= n. The matrix is overwritten."""
    if n <= SMALL_EIGH and inverse_gram_root(matrix, m, n, work):
        threaded_gemm[double](False, False, m, n, n, matrix, work, 0, factor)
        return newton_schulz(factor, m, n, matrix, work)
    with gil:
        u, _, w = svd(np.asarray(<double[:m, :n]>matrix))
        result = matmul(u, w.T)
        memcpy(factor, doubles(result), m * n * sizeof(double))
    return 0


cdef bint inverse_gram_root(double* matrix, Py_ssize_t m, Py_ssize_t n,
                            double* work) except -1 nogil:
    """Rescale M, and start `work` with (M'M)^(-1/2); False if M'M cannot resolve that."""
    cdef double* product = work
    cdef double* vectors = product + n * n
    cdef double* values = vectors + n * n
    cdef Py_ssize_t i, j
    cdef double size = largest_magnitude(matrix, m * n)
    if not 1e-300 < size < 1e300:
        return False
    for i in range(m * n):  # M is quadratic in the data, so its square could overflow
        matrix[i] *= 1 / size
    threaded_gemm[double](True, False, n, n, m, matrix, matrix, 0, product)
    cdef double least = product[0], largest = product[0]
    for j in range(n):
        least, largest = min(least, product[j * n + j]), max(largest, product[j * n + j])
    if not least > RESOLUTION * largest:  # the eigenvalues span at least the diagonal's range
        return False
    if not small_eigh(product, n, n, values, vectors, values + n):
        return False
    if values[n - 1] <= RESOLUTION * values[0]:
        return False
    for j in range(n):
        values[j] = 1 / sqrt(sqrt(values[j]))
    for i in range(n):
        for j in range(n):
            vectors[i * n + j] *= values[j]
    threaded_gemm[double](False, True, n, n, n, vectors, vectors, 0, product)
    return True


cdef int newton_schulz(double* basis, Py_ssize_t m, Py_ssize_t n, double* spare,
                       double* step) except -1 nogil:
    """V <- V (3 I - V'V) / 2, which squares the defect V'V - I, until only rounding is left."""
    cdef double defect = 0.5, entry
    cdef Py_ssize_t i, j
    while 1e-8 < defect < 1:
        threaded_gemm[double](True, False, n, n, m, basis, basis, 0, step)
        defect = 0
        for i in range(n):
            for j in range(n):
                entry = step[i * n + j] - (i == j)
                step[i * n + j], defect = (i == j) - entry / 2, max(defect, fabs(entry))
        threaded_gemm[double](False, False, m, n, n, basis, step, 0, spare)
        memcpy(basis, spare, m * n * sizeof(double))
    return 0


cdef cnp.ndarray tall_copy(matrix):
    cdef cnp.ndarray copy = cnp.PyArray_NewCopy(dense(matrix, cnp.NPY_FLOAT64), cnp.NPY_CORDER)
    if copy.ndim != 2 or not 0 < copy.shape[1] <= copy.shape[0]:
        raise ValueError(f"expected a tall or square matrix, got shape {matrix.shape}")
    checked(cnp.PyArray_SIZE(copy))
    return copy


def polar_factor(matrix):
    """The matrix V of orthonormal columns that maximises tr(V' matrix)."""
    cdef cnp.ndarray copy = tall_copy(matrix), factor = np.empty_like(copy)
    cdef Py_ssize_t m = copy.shape[0], n = copy.shape[1]
    cdef cnp.ndarray work = scratch(polar_work(n), cnp.NPY_FLOAT64)
    with nogil:
        polar(doubles(copy), m, n, doubles(factor), doubles(work))
    return factor


def polished(matrix):
    """The polar factor of a basis that is nearly orthonormal already."""
    cdef cnp.ndarray basis = tall_copy(matrix)
    cdef Py_ssize_t m = basis.shape[0], n = basis.shape[1]
    cdef cnp.ndarray work = scratch((m + n) * n, cnp.NPY_FLOAT64)
    with nogil:
        newton_schulz(doubles(basis), m, n, doubles(work), doubles(work) + m * n)
    return basis
