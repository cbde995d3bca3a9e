from cython cimport floating


cdef enum:
    SLICE_AHEAD = 200000  # bytes of a slice that may wait in L2, prefetched, beside the current one


cdef struct Ahead:
    # Memory that the caller reads next. It is only prefetched, so it may run past an array's end.
    const char* start
    Py_ssize_t size


cdef struct Block:
    # Rows of `source` that are `ld` apart, less those of `shift`, and times an entry of `scale`.
    Py_ssize_t rows, columns, ld, shift_ld, scale_ld
    const void* source
    const double* shift
    const double* scale
    bint single


cdef int lanes(Py_ssize_t item_size) noexcept nogil

cdef void transpose_block(const Block* block, floating* target, Py_ssize_t ld) noexcept nogil

cdef bint add_shifted(Py_ssize_t m, Py_ssize_t n, Py_ssize_t k, const double* a, const double* b,
                      Py_ssize_t ldb, const double* shift, double* c) noexcept nogil

cdef bint tiled_gemm(
    bint trans_a, bint trans_b, Py_ssize_t m, Py_ssize_t n, Py_ssize_t k, const floating* a,
    Py_ssize_t lda, const floating* b, Py_ssize_t ldb, bint add, floating* c, Py_ssize_t ldc,
    bint upper, Ahead ahead,
) noexcept nogil
