cdef enum:
    SMALL_EIGH = 128  # rows, up to which `small_eigh` beats LAPACK


cdef Py_ssize_t small_eigh_work(Py_ssize_t n) noexcept nogil

cdef bint small_eigh(const double* matrix, Py_ssize_t n, Py_ssize_t count, double* values,
                     double* vectors, double* work) noexcept nogil
