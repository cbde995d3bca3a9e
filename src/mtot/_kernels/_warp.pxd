cdef class Warper:
    cdef const Py_ssize_t[::1] columns
    cdef const double[:, ::1] parameters
    cdef Py_ssize_t size

    cdef void run(self, const double* source, Py_ssize_t rows, double* target) noexcept nogil
