"""Monotone warps of some columns, by the modulus transform (John and Draper, 1980)."""

cimport numpy as cnp
from libc.math cimport copysign, expm1, fabs, log1p
from libc.string cimport memcpy

from mtot._kernels._blas cimport address, dense

import numpy as np

cnp.import_array()


cdef class Warper:
    """x -> offset + factor sign(d) ((1 + |d|)^power - 1) / power, with d = (x - pivot) / width.

    `parameters` has a row (pivot, width, power, offset, factor) for each of the `columns`. At a
    power of zero the fraction is log(1 + |d|). A value that is not finite becomes NaN.
    """

    def __cinit__(self, Py_ssize_t size, columns, parameters):
        self.size, self.columns = size, np.array(columns, np.intp)
        self.parameters = dense(parameters, cnp.NPY_FLOAT64)
        if np.shape(parameters) != (len(columns), 5) or not all([0 <= c < size for c in columns]):
            raise ValueError("the warps do not suit their input")

    def __call__(self, samples):
        """A warped copy of (n, ...), in float64."""
        cdef cnp.ndarray source = dense(samples, cnp.NPY_FLOAT64), result = np.empty_like(source)
        if not source.ndim or cnp.PyArray_SIZE(source) != len(source) * self.size:
            raise ValueError(f"expected samples of {self.size} values, got {np.shape(source)}")
        self.run(<const double*>address(source), len(source), <double*>address(result))
        return result

    cdef void run(self, const double* source, Py_ssize_t rows, double* target) noexcept nogil:
        cdef Py_ssize_t k
        cdef const double* p
        cdef double d, log
        memcpy(target, source, rows * self.size * sizeof(double))
        for _ in range(rows):
            for k in range(self.columns.shape[0]):
                p = &self.parameters[k, 0]
                d = (target[self.columns[k]] - p[0]) / p[1]
                log = log1p(fabs(d)) + 0 * d
                log = expm1(p[2] * log) / p[2] if p[2] else log
                target[self.columns[k]] = p[3] + p[4] * copysign(log, d)
            target += self.size
