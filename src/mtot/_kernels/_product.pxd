cimport numpy as cnp

cdef struct Step:
    # One mode product on one sample, seen as (left, size, right) -> (left, rank, right).
    Py_ssize_t left, size, right, rank
    const void* matrix
    bint transposed  # stored as size x rank


cdef class Chain:
    cdef Step* steps
    cdef int n_steps
    cdef bint single, has_mask
    cdef list keep_alive
    cdef const double* shift
    cdef const double* factors_in
    cdef const double* factors_out
    cdef const void* offset
    cdef Py_ssize_t size_in, size_out, block, buffer_size
    cdef double flops
    cdef tuple shape_out

    cdef Py_ssize_t scratch_size(self, Py_ssize_t n) noexcept nogil
    cdef void run(self, const void* source, void* target, Py_ssize_t n, void* work) noexcept nogil
