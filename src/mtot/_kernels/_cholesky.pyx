"""The Cholesky factorization of a row-major float64 matrix, with the GIL released."""

cimport numpy as cnp
from libc.math cimport log
from libc.string cimport memset
from scipy.linalg.cython_blas cimport ddot, dtrmm, dtrsm, dtrsv
from scipy.linalg.cython_lapack cimport dpotrf

from mtot._kernels._blas cimport address, checked, dense, scratch, trsm
from mtot._kernels._triangular cimport invert_factor, invert_product

import numpy as np

from mtot._kernels.threads import parallel_map, split

cnp.import_array()

cdef enum:
    # Tasks split the right-hand sides. Fewer than this do not repay a task's packing of R.
    SOLVE_WIDTH = 128


cdef class Cholesky:
    """``matrix + ridge * I = R' R``, for a symmetric matrix of which the upper triangle is read.

    A LinAlgError says that the sum is not positive definite. With `is_factor`, the matrix is R.
    """

    cdef cnp.ndarray factor  # R in the upper triangle of (n, n), which is LAPACK's lower one
    cdef int n
    cdef readonly double log_determinant

    def __cinit__(self, matrix, double ridge=0, bint overwrite=False, bint is_factor=False):
        convert = np.asarray if overwrite else np.array
        self.factor = convert(matrix, dtype=np.float64, order="C")
        if (
            self.factor.ndim != 2 or self.factor.shape[0] != self.factor.shape[1]
            or not self.factor.size
        ):
            raise ValueError(f"expected a square matrix, got shape {np.shape(matrix)}")
        if not cnp.PyArray_ISCARRAY(self.factor):
            self.factor = self.factor.copy()
        checked(self.factor.size)
        cdef int n = self.factor.shape[0], info = 0
        cdef double* data = <double*>address(self.factor)
        cdef double total = 0
        cdef Py_ssize_t i
        with nogil:
            if not is_factor:
                for i in range(n):
                    data[i * n + i] += ridge
                dpotrf("L", &n, data, &n, &info)
            for i in range(n):
                total += 2 * log(data[i * n + i])
        if info or total - total != 0:  # some LAPACKs let NaN through
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        self.n, self.log_determinant = n, total

    def whiten(self, columns):
        """inv(R') @ columns."""
        return self.substitute(columns, True, False)

    def restore(self, columns):
        """inv(R) @ columns."""
        return self.substitute(columns, False, True)

    def solve(self, columns):
        """inv(R' R) @ columns."""
        return self.substitute(columns, True, True)

    def squares(self, rows):
        """The quadratic form row @ inv(R' R) @ row, for each of the rows (count, n)."""
        cdef cnp.ndarray copy = cnp.PyArray_NewCopy(dense(rows, cnp.NPY_FLOAT64), cnp.NPY_CORDER)
        if copy.ndim != 2 or copy.shape[1] != self.n:
            raise ValueError(f"expected {self.n} columns, got shape {np.shape(rows)}")
        cdef int n = self.n, count = checked(copy.shape[0]), step = 1
        result = scratch(count, cnp.NPY_FLOAT64)
        cdef double* factor = <double*>address(self.factor)
        cdef double* data = <double*>address(copy)
        cdef double* squares = <double*>address(result)

        def square_span(span):
            cdef Py_ssize_t first = span[0], i
            cdef int width = span[1] - first
            cdef double one = 1
            with nogil:
                if width == 1:  # one vector does not repay dtrsm's packing of R
                    dtrsv("L", "N", "N", &n, factor, &n, data + first * n, &step)
                else:
                    dtrsm("L", "L", "N", "N", &n, &width, &one, factor, &n, data + first * n, &n)
                for i in range(first, first + width):
                    squares[i] = ddot(&n, data + i * n, &step, data + i * n, &step)

        parallel_map(square_span, split(count, 1.0 * n * n * count, count // SOLVE_WIDTH))
        return result

    def times(self, columns, bint overwrite=False):
        """R @ columns."""
        cdef cnp.ndarray result = self.copy_of(columns, overwrite)
        cdef int n = self.n, width = result.shape[1]
        cdef double* factor = <double*>address(self.factor)
        cdef double* data = <double*>address(result)

        def multiply_span(span):
            cdef int first = span[0], count = span[1] - span[0]
            cdef double one = 1
            with nogil:
                dtrmm("R", "L", "N", "N", &count, &n, &one, factor, &n, data + first, &width)

        if width:
            parallel_map(multiply_span, split(width, 1.0 * n * n * width, width // SOLVE_WIDTH))
        return result

    def inverse(self):
        """inv(R' R), with both triangles filled."""
        return self.invert(True)

    def factor_inverse(self):
        """inv(R)."""
        return self.invert(False)

    cdef invert(self, bint full):
        cdef cnp.ndarray result = self.factor.copy()
        cdef double* data = <double*>address(result)
        cdef int n = self.n, i
        if not result.diagonal().all():
            raise np.linalg.LinAlgError("the Cholesky factor is singular")
        with nogil:
            if full:
                invert_product(data, n)
            else:
                invert_factor(data, n, n)
                for i in range(n):
                    memset(data + i * n, 0, i * sizeof(double))
        return result

    cdef cnp.ndarray copy_of(self, columns, bint overwrite=False):
        cdef cnp.ndarray result = (
            np.require(columns, np.float64, "CAWE") if overwrite
            else np.array(columns, dtype=np.float64, order="C")
        )
        if result.ndim != 2 or result.shape[0] != self.n:
            raise ValueError(f"expected {self.n} rows, got shape {np.shape(columns)}")
        checked(result.shape[1])
        return result

    cdef substitute(self, columns, bint whiten, bint restore):
        cdef cnp.ndarray result = self.copy_of(columns)
        cdef int n = self.n, width = result.shape[1]
        cdef const double* factor = <const double*>address(self.factor)
        cdef double* data = <double*>address(result)

        def substitute_span(span):
            cdef int first = span[0], count = span[1] - span[0]
            with nogil:
                if whiten:
                    trsm(True, n, count, factor, data + first, width)
                if restore:
                    trsm(False, n, count, factor, data + first, width)

        if width:
            parallel_map(substitute_span, split(width, 1.0 * n * n * width, width // SOLVE_WIDTH))
        return result
