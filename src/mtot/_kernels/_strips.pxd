cimport numpy as cnp

from mtot._kernels._product cimport Chain


cdef class Strip:
    cdef Chain chain
    cdef cnp.ndarray cores
    cdef Py_ssize_t first, width

    cdef cnp.ndarray new_buffer(self)
    cdef const double* row(self, Py_ssize_t i, Py_ssize_t start, Py_ssize_t stop,
                           double* buffer) noexcept nogil


cdef list strips_of(cores, list bases)
