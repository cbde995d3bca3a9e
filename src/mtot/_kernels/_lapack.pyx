"""QR, SVD, eigenvectors and pivoted Cholesky of row-major matrices, with the GIL released."""

cimport numpy as cnp
from cython cimport floating
from scipy.linalg cimport cython_lapack as lapack

from mtot._kernels._blas cimport (
    address, all_finite, checked, dense, doubles, empty_matrix, float_type, scratch, zero_matrix
)
from mtot._kernels._small_eigh cimport SMALL_EIGH, small_eigh, small_eigh_work

import numpy as np

from mtot._kernels.threads import parallel_map, split

cnp.import_array()

cdef enum:
    QR_PANEL = 32  # reflectors in a block of geqrt's compact WY form, which is applied by GEMM


cdef cnp.ndarray working_copy(matrix, int layout):
    """A copy for LAPACK to overwrite. LAPACK may loop forever on NaN, so none gets through."""
    cdef int typenum = float_type(matrix)
    cdef int flags = cnp.NPY_ARRAY_ENSURECOPY | cnp.NPY_ARRAY_FORCECAST | cnp.NPY_ARRAY_ENSUREARRAY
    cdef cnp.ndarray a = cnp.PyArray_FROM_OTF(matrix, typenum, layout | flags)
    cdef Py_ssize_t size = checked(cnp.PyArray_SIZE(a))
    if a.ndim != 2 or not size:
        raise ValueError(f"expected a non-empty matrix, got shape {matrix.shape}")
    cdef void* data = address(a)
    cdef bint single = typenum == cnp.NPY_FLOAT32
    if not (all_finite(<float*>data, size) if single else all_finite(<double*>data, size)):
        raise ValueError("a matrix to factor holds NaN or inf: the data may be too large to square")
    return a


cdef int check_info(int info, str routine) except -1:
    if info:
        raise np.linalg.LinAlgError(f"LAPACK's {routine} failed with info={info}")
    return 0


cdef int run_syevr(int n, int count, floating* a, floating* values, floating* vectors, int* n_found,
                   floating* work, int lwork, int* iwork) noexcept nogil:
    cdef int first = n - count + 1, liwork = 10 * n, info = 0
    cdef floating zero = 0
    if floating is float:
        lapack.ssyevr("V", "I", "L", &n, a, &n, &zero, &zero, &first, &n, &zero, n_found, values,
                      vectors, &n, iwork + liwork, work, &lwork, iwork, &liwork, &info)
    else:
        lapack.dsyevr("V", "I", "L", &n, a, &n, &zero, &zero, &first, &n, &zero, n_found, values,
                      vectors, &n, iwork + liwork, work, &lwork, iwork, &liwork, &info)
    return info


cdef int run_syevd(int n, floating* a, floating* values,
                   floating* work, int lwork, int* iwork) noexcept nogil:
    cdef int liwork = 3 + 5 * n, info = 0
    if floating is float:
        lapack.ssyevd("V", "L", &n, a, &n, values, work, &lwork, iwork, &liwork, &info)
    else:
        lapack.dsyevd("V", "L", &n, a, &n, values, work, &lwork, iwork, &liwork, &info)
    return info


cdef tuple small_pairs(cnp.ndarray matrix, Py_ssize_t count):
    """`small_eigh` on arrays; None if it fails."""
    cdef Py_ssize_t n = matrix.shape[0]
    cdef cnp.ndarray values = scratch(count, cnp.NPY_FLOAT64)
    cdef cnp.ndarray vectors = empty_matrix(n, count, cnp.NPY_FLOAT64)
    cdef cnp.ndarray work = scratch(small_eigh_work(n), cnp.NPY_FLOAT64)
    cdef bint converged
    with nogil:
        converged = small_eigh(doubles(matrix), n, count, doubles(values), doubles(vectors),
                               doubles(work))
    return (values, vectors) if converged else None


def eigh(matrix, Py_ssize_t count):
    """A symmetric matrix's `count` largest eigenvalues, descending, and vectors (n, count)."""
    cdef cnp.ndarray a = working_copy(matrix, cnp.NPY_ARRAY_CARRAY)
    cdef int n = a.shape[0], typenum = float_type(a), info, n_found = 0, wanted
    if a.shape[1] != n or not 1 <= count <= n:
        raise ValueError(f"cannot take {count} eigenvectors of a matrix of shape {matrix.shape}")
    wanted = count
    # Divide and conquer finds all the vectors faster than bisection finds a sixth of them.
    cdef bint few = 6 * count < n
    if n <= SMALL_EIGH and typenum == cnp.NPY_FLOAT64 and (pairs := small_pairs(a, count)):
        return pairs
    cdef int lwork = checked(70 * <Py_ssize_t>n + (0 if few else 2 * <Py_ssize_t>n * n))
    values, work = scratch(n, typenum), scratch(lwork, typenum)
    iwork = scratch(12 * n + 3, cnp.NPY_INT)
    vectors = np.empty((count, n), a.dtype) if few else a
    cdef void* pa = address(a)
    cdef void* pw = address(values)
    cdef void* pv = address(vectors)
    cdef void* pwork = address(work)
    cdef int* pi = <int*>address(iwork)
    with nogil:
        if few and typenum == cnp.NPY_FLOAT32:
            info = run_syevr(n, wanted, <float*>pa, <float*>pw, <float*>pv, &n_found,
                             <float*>pwork, lwork, pi)
        elif few:
            info = run_syevr(n, wanted, <double*>pa, <double*>pw, <double*>pv, &n_found,
                             <double*>pwork, lwork, pi)
        elif typenum == cnp.NPY_FLOAT32:
            info = run_syevd(n, <float*>pa, <float*>pw, <float*>pwork, lwork, pi)
        else:
            info = run_syevd(n, <double*>pa, <double*>pw, <double*>pwork, lwork, pi)
    if few and (info or n_found != count):  # bisection can lose its count among tied values
        values, vectors = eigh(matrix, n)
        return values[:count], vectors[:, :count].copy()
    check_info(info, "syevd")
    return values[:len(vectors)][::-1][:count].copy(), vectors[::-1][:count].T.copy()


cdef int run_svd(bint divide, int m, int n, floating* a, floating* s, floating* u, floating* vt,
                 floating* work, int lwork, int* iwork) noexcept nogil:
    cdef int k = min(m, n), info = 0
    if floating is float:
        if divide:
            lapack.sgesdd("S", &m, &n, a, &m, s, u, &m, vt, &k, work, &lwork, iwork, &info)
        else:
            lapack.sgesvd("S", "S", &m, &n, a, &m, s, u, &m, vt, &k, work, &lwork, &info)
    else:
        if divide:
            lapack.dgesdd("S", &m, &n, a, &m, s, u, &m, vt, &k, work, &lwork, iwork, &info)
        else:
            lapack.dgesvd("S", "S", &m, &n, a, &m, s, u, &m, vt, &k, work, &lwork, &info)
    return info


def svd(matrix, bint divide=True):
    """The thin SVD, as (u, s, v) with ``matrix = u * s @ v.T``."""
    cdef cnp.ndarray a = working_copy(matrix, cnp.NPY_ARRAY_FARRAY)
    cdef Py_ssize_t m = a.shape[0], n = a.shape[1], k = min(m, n)
    cdef int typenum = float_type(a), info
    cdef int lwork = checked(4 * k * k + 71 * k + 64 * min(max(m, n), 4096) + max(m, n))
    u, vt = np.empty((m, k), a.dtype, order="F"), np.empty((k, n), a.dtype, order="F")
    s, work, iwork = scratch(k, typenum), scratch(lwork, typenum), scratch(8 * k, cnp.NPY_INT)
    cdef void* pa = address(a)
    cdef void* ps = address(s)
    cdef void* pu = address(u)
    cdef void* pv = address(vt)
    cdef void* pwork = address(work)
    cdef int* pi = <int*>address(iwork)
    with nogil:
        if typenum == cnp.NPY_FLOAT32:
            info = run_svd(divide, m, n, <float*>pa, <float*>ps, <float*>pu, <float*>pv,
                           <float*>pwork, lwork, pi)
        else:
            info = run_svd(divide, m, n, <double*>pa, <double*>ps, <double*>pu, <double*>pv,
                           <double*>pwork, lwork, pi)
    if info > 0 and divide:  # QR iteration is slower, but converges where this did not
        return svd(matrix, False)
    check_info(info, "SVD")
    return u, s, vt.T


cdef int run_qr(int m, int n, int panel, floating* a, floating* t, floating* work) noexcept nogil:
    cdef int info = 0
    if floating is float:
        lapack.sgeqrt(&m, &n, &panel, a, &m, t, &panel, work, &info)
    else:
        lapack.dgeqrt(&m, &n, &panel, a, &m, t, &panel, work, &info)
    return info


cdef int run_reflect(int m, int n, int k, int panel, floating* a, floating* t, floating* c,
                     floating* work) noexcept nogil:
    cdef int info = 0
    if floating is float:
        lapack.sgemqrt("L", "N", &m, &n, &k, &panel, a, &m, t, &panel, c, &m, work, &info)
    else:
        lapack.dgemqrt("L", "N", &m, &n, &k, &panel, a, &m, t, &panel, c, &m, work, &info)
    return info


cdef class qr:
    """The thin QR factorization of a matrix: `r`, and products with Q, which is never formed."""

    cdef cnp.ndarray reflectors, blocks
    cdef int panel
    cdef object triangle

    def __init__(self, matrix):
        cdef cnp.ndarray a = working_copy(matrix, cnp.NPY_ARRAY_FARRAY)
        cdef int m = a.shape[0], n = a.shape[1], typenum = float_type(a), info
        cdef int panel = min(m, n, QR_PANEL)
        blocks = scratch(panel * <Py_ssize_t>n, typenum)
        work = scratch(panel * <Py_ssize_t>n, typenum)
        cdef void* pa = address(a)
        cdef void* pt = address(blocks)
        cdef void* pwork = address(work)
        with nogil:
            if typenum == cnp.NPY_FLOAT32:
                info = run_qr(m, n, panel, <float*>pa, <float*>pt, <float*>pwork)
            else:
                info = run_qr(m, n, panel, <double*>pa, <double*>pt, <double*>pwork)
        check_info(info, "geqrt")
        self.reflectors, self.blocks, self.panel = a, blocks, panel

    @property
    def r(self):
        if self.triangle is None:
            self.triangle = np.triu(self.reflectors[:self.reflectors.shape[1]])
        return self.triangle

    def q_times(self, matrix):
        """Q @ matrix, for a matrix with as many rows as `r`."""
        cdef int m = self.reflectors.shape[0], k = min(m, self.reflectors.shape[1])
        if matrix.ndim != 2 or len(matrix) != k or not matrix.size:
            raise ValueError(f"expected {k} rows, got shape {matrix.shape}")
        cdef int n = checked(matrix.shape[1])
        cdef int typenum = float_type(self.reflectors)
        checked(<Py_ssize_t>m * n)
        product = np.zeros((m, n), self.reflectors.dtype, order="F")
        product[:k] = matrix
        cdef void* pa = address(self.reflectors)
        cdef void* pt = address(self.blocks)
        cdef void* pc = address(product)

        def reflect(span):
            cdef int width = span[1] - span[0], info
            cdef Py_ssize_t start = span[0] * m
            work = scratch(self.panel * <Py_ssize_t>width, typenum)
            cdef void* pwork = address(work)
            with nogil:
                if typenum == cnp.NPY_FLOAT32:
                    info = run_reflect(m, width, k, self.panel, <float*>pa, <float*>pt,
                                       <float*>pc + start, <float*>pwork)
                else:
                    info = run_reflect(m, width, k, self.panel, <double*>pa, <double*>pt,
                                       <double*>pc + start, <double*>pwork)
            check_info(info, "gemqrt")

        parallel_map(reflect, split(n, 4.0 * m * n * k, n // QR_PANEL))
        return product


def gram_factor(matrix):
    """A float64 L, (n, rank), with L L' equal to a positive semidefinite matrix to rounding."""
    return pivoted_cholesky(matrix)[0]


def pivoted_cholesky(matrix):
    """`gram_factor`, and its pivots: the rows of L that, in this order, are a lower triangle."""
    cdef cnp.ndarray a = working_copy(dense(matrix, cnp.NPY_FLOAT64), cnp.NPY_ARRAY_CARRAY)
    cdef int n = a.shape[0], rank = 0, info = 0, i, j
    if a.shape[1] != n:
        raise ValueError(f"expected a square matrix, got shape {matrix.shape}")
    order, work = scratch(n, cnp.NPY_INT), scratch(2 * n, cnp.NPY_FLOAT64)
    cdef int* pivots = <int*>address(order)
    cdef double* pwork = <double*>address(work)
    cdef double* factor = <double*>address(a)
    cdef double default_tolerance = -1
    with nogil:
        lapack.dpstrf("L", &n, factor, &n, pivots, &rank, &default_tolerance, pwork, &info)
    check_info(min(info, 0), "pstrf")  # a positive info only says that the rank is not full
    result = zero_matrix(n, max(rank, 1))
    cdef double* lower = <double*>address(result)
    for i in range(n):  # row by row, as scattered writes cost more than strided reads
        pivots[i] -= 1
        for j in range(min(i + 1, rank)):
            lower[pivots[i] * rank + j] = factor[j * n + i]
    return result, order[:rank]
