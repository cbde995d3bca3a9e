"""Banded triangular solves along one mode, with two off-diagonals, for the roughness penalty."""

cimport numpy as cnp

from mtot._kernels._blas cimport address, check_mode, dense, extent, wide_void

import numpy as np

from mtot._kernels.threads import parallel_map, split

cnp.import_array()

cdef enum:
    LANES = 16  # independent recurrences to run side by side, as each waits on its own last step
    FLOPS_PER_ENTRY = 24  # the cost of an entry, for `split`


cdef wide_void substitute(const double* source, double* target, Py_ssize_t size, Py_ssize_t width,
                          const double* coefficients, bint backwards) noexcept nogil:
    """Forward or back substitution down a (size, width) slab; `source` may be `target`.

    The recurrence runs over rows, so the inner loop is over the independent, contiguous columns.
    """
    cdef Py_ssize_t count, i, j, back = width if backwards else -width
    cdef double inverse, near, far
    cdef const double* rhs
    cdef double* row
    for count in range(size):
        i = size - 1 - count if backwards else count
        rhs, row = source + i * width, target + i * width
        inverse, near, far = coefficients[3 * i], coefficients[3 * i + 1], coefficients[3 * i + 2]
        if count >= 2:
            for j in range(width):
                row[j] = (rhs[j] - far * row[j + 2 * back] - near * row[j + back]) * inverse
        else:
            for j in range(width):
                row[j] = (rhs[j] - (near * row[j + back] if count else 0)) * inverse


cdef void substitute_narrow(const double* source, double* target, Py_ssize_t n_slabs,
                            Py_ssize_t size, Py_ssize_t right, const double* coefficients,
                            bint backwards, double* panel) noexcept nogil:
    """`substitute` for slabs too narrow to fill a vector: they are packed side by side in `panel`.
    """
    cdef Py_ssize_t slab, i, j, width = n_slabs * right
    for slab in range(n_slabs):
        for j in range(right):
            for i in range(size):
                panel[i * width + slab * right + j] = source[(slab * size + i) * right + j]
    substitute(panel, panel, size, width, coefficients, backwards)
    for slab in range(n_slabs):
        for j in range(right):
            for i in range(size):
                target[(slab * size + i) * right + j] = panel[i * width + slab * right + j]


def band_solve(tensor, const double[:, ::1] band, int mode, bint transpose=False,
               bint overwrite=False):
    """The float64 product along `mode` with the inverse of L, or of L'.

    `band` holds the lower triangle L by diagonals, as LAPACK does: band[d, j] = L[j + d, j].
    """
    cdef cnp.ndarray t = dense(tensor, cnp.NPY_FLOAT64)
    check_mode(t, mode)
    cdef Py_ssize_t size = t.shape[mode], left = extent(t, 0, mode), i
    cdef Py_ssize_t right = extent(t, mode + 1, t.ndim)
    if band.shape[0] != 3 or band.shape[1] != size:
        raise ValueError(f"the band must have shape (3, {size})")
    result = t if overwrite and cnp.PyArray_ISWRITEABLE(t) else np.empty_like(t)
    if not result.size:
        return result
    # Row i holds the reciprocal of the diagonal and the two off-diagonals that step i needs.
    cdef double[:, ::1] coefficients = np.zeros((size, 3))
    for i in range(size):
        coefficients[i, 0] = 1 / band[0, i]
        if transpose or i >= 1:
            coefficients[i, 1] = band[1, i if transpose else i - 1]
        if transpose or i >= 2:
            coefficients[i, 2] = band[2, i if transpose else i - 2]
    cdef const double* source = <const double*>address(t)
    cdef double* target = <double*>address(result)
    cdef Py_ssize_t group = max(1, LANES // right), slab_size = size * right

    def solve_span(span):
        cdef Py_ssize_t first = span[0], stop = span[1]
        cdef double[::1] panel = np.empty(group * slab_size if group > 1 else 1)
        with nogil:
            while first < stop:
                if group == 1:
                    substitute(source + first * slab_size, target + first * slab_size, size, right,
                               &coefficients[0, 0], transpose)
                else:
                    substitute_narrow(source + first * slab_size, target + first * slab_size,
                                      min(group, stop - first), size, right, &coefficients[0, 0],
                                      transpose, &panel[0])
                first += group

    parallel_map(solve_span, split(left, FLOPS_PER_ENTRY * result.size, 8))
    return result
