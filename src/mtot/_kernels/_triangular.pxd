# Inverses from a Cholesky factor R, which is the upper triangle of a row-major matrix.

from scipy.linalg.cython_blas cimport dtrmm
from scipy.linalg.cython_lapack cimport dlauum, dtrti2

from mtot._kernels._blas cimport mirror


cdef inline void invert_factor(double* r, int n, int stride) noexcept nogil:
    """R = inv(R), by halves: the block above the diagonal becomes -inv(R11) R12 inv(R22).

    OpenBLAS's dtrtri works a column at a time on matrices of a few hundred rows. This leaves nearly
    all the work to dtrmm, and takes a third of the time.
    """
    cdef int first = n // 16 * 8, second = n - first, info = 0
    cdef double one = 1, minus_one = -1
    cdef double* last = r + <Py_ssize_t>first * stride + first
    if n < 24:
        dtrti2("L", "N", &n, r, &stride, &info)
        return
    invert_factor(r, first, stride)
    invert_factor(last, second, stride)
    dtrmm("R", "L", "N", "N", &second, &first, &minus_one, r, &stride, r + first, &stride)
    dtrmm("L", "L", "N", "N", &second, &first, &one, last, &stride, r + first, &stride)


cdef inline void invert_product(double* r, int n) noexcept nogil:
    """R = inv(R'R), with both triangles filled."""
    cdef int info = 0
    invert_factor(r, n, n)
    dlauum("L", &n, r, &n, &info)
    mirror(r, n)
