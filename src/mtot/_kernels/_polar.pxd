cdef Py_ssize_t polar_work(Py_ssize_t n) noexcept nogil

cdef int polar(double* matrix, Py_ssize_t m, Py_ssize_t n, double* factor,
               double* work) except -1 nogil
