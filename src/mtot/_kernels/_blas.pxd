# The one BLAS layer: row-major, fused over float32 and float64, with const operands. Thin
# products go to the register tiles, and all others to SciPy's BLAS.
# BLAS takes 32-bit sizes and reports a bad one only on stdout, so each entry point passes its
# sizes through `checked` while it holds the GIL.
# BLAS is column-major, and sees each matrix as its transpose. So the operands are swapped, and an
# upper triangle here is a lower one ("L") there.

cimport numpy as cnp
from cython cimport floating
from libc.limits cimport INT_MAX
from libc.math cimport fabs, isfinite
from scipy.linalg.cython_blas cimport daxpy, ddot, dgemm, dsyrk, dtrsm, idamax, sgemm, ssyrk

from mtot._kernels._tiles cimport Ahead, tiled_gemm


cdef extern from *:
    """
    #if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
    #define MTOT_WIDE_VOID __attribute__((target_clones("avx512f", "avx2", "default"))) void
    #else
    #define MTOT_WIDE_VOID void
    #endif
    #ifdef __GNUC__
    #define MTOT_PREFETCH(address) __builtin_prefetch(address, 0, 2)
    #else
    #define MTOT_PREFETCH(address)
    #endif
    """
    # A function with this return type is also built for AVX2 and AVX-512, and picked at load time.
    ctypedef void wide_void "MTOT_WIDE_VOID"
    void prefetch "MTOT_PREFETCH"(const void*) nogil
    # Overlaps no other argument. A loop over many arrays is not vectorised without that promise.
    ctypedef double* unshared "double* __restrict"
    ctypedef float* unshared_singles "float* __restrict"


cdef inline Py_ssize_t checked(Py_ssize_t size) except -1:
    if size > INT_MAX:
        raise ValueError(f"a dimension of {size} exceeds the 32-bit sizes of BLAS and LAPACK")
    return size


cdef inline int float_type(array) except -1:
    """The type in which to compute: float32 for float32 data, else float64."""
    if not cnp.PyArray_Check(array):
        raise TypeError(f"expected a NumPy array, got {type(array).__name__}")
    return cnp.NPY_FLOAT32 if cnp.PyArray_TYPE(array) == cnp.NPY_FLOAT32 else cnp.NPY_FLOAT64


cdef inline cnp.ndarray dense(array, int typenum):
    """An aligned, native, C-ordered array of that type; a copy only where needed."""
    return cnp.PyArray_FROM_OTF(
        array, typenum, cnp.NPY_ARRAY_IN_ARRAY | cnp.NPY_ARRAY_FORCECAST | cnp.NPY_ARRAY_ENSUREARRAY
    )


cdef inline cnp.ndarray vector(array, Py_ssize_t size, int typenum):
    """`array` as `size` contiguous numbers; None stays None."""
    if array is None:
        return None
    cdef cnp.ndarray result = dense(array, typenum)
    if cnp.PyArray_SIZE(result) != size:
        raise ValueError(f"expected {size} entries, got {cnp.PyArray_SIZE(result)}")
    return result


cdef inline void* address(cnp.ndarray array) noexcept:
    return NULL if array is None else cnp.PyArray_DATA(array)


cdef inline double* doubles(cnp.ndarray array) noexcept nogil:
    """The data of a float64 array, which may not be None."""
    return <double*>cnp.PyArray_DATA(array)


cdef inline cnp.ndarray scratch(cnp.npy_intp size, int typenum):
    return cnp.PyArray_EMPTY(1, &size, typenum, 0)


cdef inline cnp.ndarray zeros(cnp.npy_intp size):
    return cnp.PyArray_ZEROS(1, &size, cnp.NPY_FLOAT64, 0)


cdef inline cnp.ndarray empty_matrix(Py_ssize_t rows, Py_ssize_t columns, int typenum):
    cdef cnp.npy_intp shape[2]
    shape[0], shape[1] = rows, columns
    return cnp.PyArray_EMPTY(2, shape, typenum, 0)


cdef inline cnp.ndarray zero_matrix(Py_ssize_t rows, Py_ssize_t columns):
    cdef cnp.npy_intp shape[2]
    shape[0], shape[1] = rows, columns
    return cnp.PyArray_ZEROS(2, shape, cnp.NPY_FLOAT64, 0)


cdef inline void* aligned(cnp.ndarray array) noexcept:
    """The first cache line that starts in an array, which needs 64 bytes to spare."""
    return <void*>((<size_t>address(array) + 63) // 64 * 64)


cdef inline Py_ssize_t extent(cnp.ndarray array, int first, int stop) noexcept:
    """The product of the sizes of axes first .. stop - 1."""
    cdef Py_ssize_t size = 1
    cdef int axis
    for axis in range(first, stop):
        size *= cnp.PyArray_DIM(array, axis)
    return size


cdef inline int check_mode(cnp.ndarray array, int mode) except -1:
    if not 0 <= mode < cnp.PyArray_NDIM(array):
        raise ValueError(f"mode {mode} is out of range for {cnp.PyArray_NDIM(array)} modes")
    return 0


cdef inline bint all_below(cnp.ndarray indices, Py_ssize_t stop) noexcept:
    cdef const cnp.npy_intp* values = <const cnp.npy_intp*>address(indices)
    cdef Py_ssize_t i
    for i in range(cnp.PyArray_SIZE(indices)):
        if not 0 <= values[i] < stop:
            return False
    return True


cdef inline cnp.ndarray checked_rows(rows, Py_ssize_t count):
    """Indices of an array's `count` rows. None is all of them."""
    cdef cnp.ndarray index = (
        cnp.PyArray_Arange(0, count, 1, cnp.NPY_INTP) if rows is None else dense(rows, cnp.NPY_INTP)
    )
    if index.ndim != 1 or not all_below(index, count):
        raise ValueError(f"rows must be indices of {count} rows")
    return index


cdef inline bint all_finite(const floating* values, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    cdef floating failures = 0
    for i in range(n):  # with no early exit, so that it vectorises
        failures = failures if isfinite(values[i]) else 1
    return not failures


cdef inline Ahead nothing_ahead() noexcept nogil:
    cdef Ahead ahead
    ahead.start, ahead.size = NULL, 0
    return ahead


cdef inline double dot(const double* a, const double* b, int size) noexcept nogil:
    cdef int step = 1
    return ddot(&size, <double*>a, &step, <double*>b, &step)


cdef inline double largest_magnitude(const double* a, int size) noexcept nogil:
    cdef int step = 1
    return fabs(a[idamax(&size, <double*>a, &step) - 1])


cdef inline void axpy(double factor, const double* a, double* target, int size) noexcept nogil:
    """target += factor * a."""
    cdef int step = 1
    daxpy(&size, &factor, <double*>a, &step, target, &step)


cdef inline void gemm(
    bint trans_a, bint trans_b, int m, int n, int k,
    const floating* a, int lda, const floating* b, int ldb, floating beta, floating* c, int ldc,
) noexcept nogil:
    """c (m x n) = op(a) op(b) + beta c, for a beta of 0 or 1."""
    gemm_before(nothing_ahead(), trans_a, trans_b, m, n, k, a, lda, b, ldb, beta, c, ldc)


cdef inline void gemm_before(
    Ahead ahead, bint trans_a, bint trans_b, int m, int n, int k,
    const floating* a, int lda, const floating* b, int ldb, floating beta, floating* c, int ldc,
) noexcept nogil:
    """`gemm`, while prefetching `ahead`, the memory that the caller reads next."""
    if tiled_gemm(trans_a, trans_b, m, n, k, a, lda, b, ldb, beta != 0, c, ldc, False, ahead):
        return
    cdef char op_a = b"T" if trans_a else b"N"
    cdef char op_b = b"T" if trans_b else b"N"
    cdef floating one = 1
    if floating is float:
        sgemm(&op_b, &op_a, &n, &m, &k, &one, <float*>b, &ldb, <float*>a, &lda, &beta, c, &ldc)
    else:
        dgemm(&op_b, &op_a, &n, &m, &k, &one, <double*>b, &ldb, <double*>a, &lda, &beta, c, &ldc)


cdef inline void syrk(
    Ahead ahead, bint trans, int n, int k, const floating* a, int lda, floating beta, floating* c,
    int ldc,
) noexcept nogil:
    """The upper triangle of c (n x n) = op(a) op(a)' + beta c. The rest may change too."""
    if tiled_gemm(trans, not trans, n, n, k, a, lda, a, lda, beta != 0, c, ldc, True, ahead):
        return
    cdef char op = b"N" if trans else b"T"
    cdef char triangle = b"L"
    cdef floating one = 1
    if floating is float:
        ssyrk(&triangle, &op, &n, &k, &one, <float*>a, &lda, &beta, c, &ldc)
    else:
        dsyrk(&triangle, &op, &n, &k, &one, <double*>a, &lda, &beta, c, &ldc)


cdef inline void trsm(
    bint trans, int n, int width, const double* upper, double* b, int ldb,
) noexcept nogil:
    """b (n x width) = inv(op(upper)) b."""
    cdef char op = b"T" if trans else b"N"
    cdef double one = 1
    dtrsm("R", "L", &op, "N", &width, &n, &one, <double*>upper, &n, b, &ldb)


cdef inline void mirror(double* matrix, Py_ssize_t n) noexcept nogil:
    """Copy the upper triangle to the lower, 16 rows at a time, whose lines stay in cache."""
    cdef Py_ssize_t i, j, first = 0
    while first < n:
        for i in range(first, n):
            for j in range(first, min(first + 16, i)):
                matrix[i * n + j] = matrix[j * n + i]
        first += 16
