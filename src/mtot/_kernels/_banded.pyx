"""Triangular solves with two off-diagonals along one mode: the work of a roughness penalty."""

cimport numpy as cnp

from mtot._kernels._blas cimport address, check_mode, extent

import numpy as np

cnp.import_array()


cdef void substitute(double* slab, Py_ssize_t size, Py_ssize_t right, const double[:, ::1] band,
                     bint transpose) noexcept nogil:
    cdef Py_ssize_t count, i, j, back = right if transpose else -right
    cdef double near, far, inverse
    cdef double* row
    cdef double* one_back
    cdef double* two_back
    for count in range(size):
        i = size - 1 - count if transpose else count
        row, inverse = slab + i * right, 1 / band[0, i]
        near, far, one_back, two_back = 0, 0, row, row
        if count >= 1:
            near, one_back = band[1, i if transpose else i - 1], row + back
        if count >= 2:
            far, two_back = band[2, i if transpose else i - 2], row + 2 * back
        for j in range(right):
            row[j] = (row[j] - near * one_back[j] - far * two_back[j]) * inverse


def band_solve(tensor, const double[:, ::1] band, int mode, bint transpose=False):
    """The float64 product along `mode` with the inverse of L, or of L'.

    `band` holds the lower triangle L by diagonals, as LAPACK does: band[d, j] = L[j + d, j].
    """
    cdef cnp.ndarray result = np.array(tensor, dtype=np.float64, order="C")
    check_mode(result, mode)
    cdef Py_ssize_t size = result.shape[mode], left = extent(result, 0, mode), i
    cdef Py_ssize_t right = extent(result, mode + 1, result.ndim)
    if band.shape[0] != 3 or band.shape[1] != size:
        raise ValueError(f"the band must have shape (3, {size})")
    cdef double* data = <double*>address(result)
    with nogil:
        for i in range(left):
            substitute(data + i * size * right, size, right, band, transpose)
    return result
