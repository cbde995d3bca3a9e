from cython cimport floating


cdef struct Ahead:
    # Memory that the caller reads next. It is only prefetched, so it may run past an array's end.
    const char* start
    Py_ssize_t size


cdef int lanes(Py_ssize_t item_size) noexcept nogil

cdef bint tiled_gemm(
    bint trans_a, bint trans_b, Py_ssize_t m, Py_ssize_t n, Py_ssize_t k, const floating* a,
    Py_ssize_t lda, const floating* b, Py_ssize_t ldb, bint add, floating* c, Py_ssize_t ldc,
    bint upper, Ahead ahead,
) noexcept nogil
