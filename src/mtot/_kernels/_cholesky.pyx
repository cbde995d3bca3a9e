"""The Cholesky factorization of a row-major float64 matrix, with the GIL released."""

cimport numpy as cnp
from libc.math cimport log
from libc.string cimport memset
from scipy.linalg.cython_blas cimport ddot, dtrmm, dtrsm, dtrsv
from scipy.linalg.cython_lapack cimport dpotrf, dpotri, dtrtri

from mtot._kernels._blas cimport address, checked, dense, mirror, scratch, trsm

import numpy as np

from mtot._kernels.threads import parallel_map, split

cnp.import_array()

cdef enum:
    SOLVE_WIDTH = 128  # fewer right-hand sides than this do not repay a task's packing of the root


cdef class Cholesky:
    """``matrix + ridge * I = R' R``, for a symmetric matrix of which the upper triangle is read.

    A LinAlgError says that the sum is not positive definite. With `is_factor`, the matrix is R.
    """

    cdef cnp.ndarray root
    cdef int n
    cdef readonly double log_determinant

    def __cinit__(self, matrix, double ridge=0, bint overwrite=False, bint is_factor=False):
        convert = np.asarray if overwrite else np.array
        self.root = convert(matrix, dtype=np.float64, order="C")
        if self.root.ndim != 2 or self.root.shape[0] != self.root.shape[1] or not self.root.size:
            raise ValueError(f"expected a square matrix, got shape {np.shape(matrix)}")
        if not cnp.PyArray_ISCARRAY(self.root):
            self.root = self.root.copy()
        checked(self.root.size)
        cdef int n = self.root.shape[0], info = 0
        cdef double* data = <double*>address(self.root)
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
        return self.divide(columns, True, False)

    def restore(self, columns):
        """inv(R) @ columns."""
        return self.divide(columns, False, True)

    def solve(self, columns):
        """inv(R' R) @ columns."""
        return self.divide(columns, True, True)

    def squares(self, rows):
        """row @ inv(R' R) @ row, for each row."""
        cdef cnp.ndarray copy = cnp.PyArray_NewCopy(dense(rows, cnp.NPY_FLOAT64), cnp.NPY_CORDER)
        if copy.ndim != 2 or copy.shape[1] != self.n:
            raise ValueError(f"expected {self.n} columns, got shape {np.shape(rows)}")
        cdef int n = self.n, count = checked(copy.shape[0]), step = 1
        result = scratch(count, cnp.NPY_FLOAT64)
        cdef double* root = <double*>address(self.root)
        cdef double* data = <double*>address(copy)
        cdef double* squares = <double*>address(result)

        def square_span(span):
            cdef Py_ssize_t first = span[0], i
            cdef int width = span[1] - first
            cdef double one = 1
            with nogil:
                if width == 1:  # which does not repay packing the root
                    dtrsv("L", "N", "N", &n, root, &n, data + first * n, &step)
                else:
                    dtrsm("L", "L", "N", "N", &n, &width, &one, root, &n, data + first * n, &n)
                for i in range(first, first + width):
                    squares[i] = ddot(&n, data + i * n, &step, data + i * n, &step)

        parallel_map(square_span, split(count, 1.0 * n * n * count, count // SOLVE_WIDTH))
        return result

    def times(self, columns, bint overwrite=False):
        """R @ columns."""
        cdef cnp.ndarray result = self.copy_of(columns, overwrite)
        cdef int n = self.n, width = result.shape[1]
        cdef double* root = <double*>address(self.root)
        cdef double* data = <double*>address(result)

        def multiply_span(span):
            cdef int first = span[0], count = span[1] - span[0]
            cdef double one = 1
            with nogil:
                dtrmm("R", "L", "N", "N", &count, &n, &one, root, &n, data + first, &width)

        if width:
            parallel_map(multiply_span, split(width, 1.0 * n * n * width, width // SOLVE_WIDTH))
        return result

    def inverse(self):
        return self.invert(True)

    def factor_inverse(self):
        """inv(R)."""
        return self.invert(False)

    cdef invert(self, bint whole):
        cdef cnp.ndarray result = self.root.copy()
        cdef double* data = <double*>address(result)
        cdef int n = self.n, info = 0, i
        with nogil:
            if whole:
                dpotri("L", &n, data, &n, &info)
                mirror(data, n)
            else:
                dtrtri("L", "N", &n, data, &n, &info)
                for i in range(n):
                    memset(data + i * n, 0, i * sizeof(double))
        if info:
            raise np.linalg.LinAlgError(f"LAPACK's inversion failed with info={info}")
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

    cdef divide(self, columns, bint whiten, bint restore):
        cdef cnp.ndarray result = self.copy_of(columns)
        cdef int n = self.n, width = result.shape[1]
        cdef const double* root = <const double*>address(self.root)
        cdef double* data = <double*>address(result)

        def divide_span(span):
            cdef int first = span[0], count = span[1] - span[0]
            with nogil:
                if whiten:
                    trsm(True, n, count, root, data + first, width)
                if restore:
                    trsm(False, n, count, root, data + first, width)

        if width:
            parallel_map(divide_span, split(width, 1.0 * n * n * width, width // SOLVE_WIDTH))
        return result
