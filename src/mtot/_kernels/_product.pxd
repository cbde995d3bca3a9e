cimport numpy as cnp
from cython cimport floating

cdef struct Step:
    # One mode product on one sample, seen as (left, size, right) -> (left, rank, right).
    Py_ssize_t left, size, right, rank
    int mode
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
    cdef void set_basis(self, int mode, const double* basis) noexcept nogil


cdef int threaded_gemm(bint trans_a, bint trans_b, Py_ssize_t m, Py_ssize_t n, Py_ssize_t k,
                       const floating* a, const floating* b, floating beta,
                       floating* c) except -1 nogil
