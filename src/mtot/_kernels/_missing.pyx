"""Ridge regressions of many rows on the same factors, each row with different missing values."""

cimport numpy as cnp
from libc.math cimport isnan
from libc.string cimport memcpy, memset
from scipy.linalg.cython_lapack cimport dposv

from mtot._kernels._blas cimport (
    address, checked, dense, gemm, nothing_ahead, syrk, unshared, vector, wide_void, zeros
)

import numpy as np

from mtot._kernels._gram import gram
from mtot._kernels.threads import parallel_map, split

cnp.import_array()

cdef enum:
    PANEL = 256  # rows of the factors that are gathered for one SYRK
    BLOCK_ITEMS = 16384  # values in a block of centred rows, which stays in cache for its GEMM
    MIN_ROWS = 8  # in a block, to amortise one read of the factors


cdef void add_products(const double* row, bint of_missing, const double[:, ::1] factors,
                       double* panel, double* normal) noexcept nogil:
    """Add F'F to `normal`, for the factors' rows F where `row` is missing, or where it is not."""
    cdef int rank = factors.shape[1], count = 0
    cdef Py_ssize_t position, size = factors.shape[0]
    for position in range(size):
        if (isnan(row[position]) != 0) == of_missing:
            memcpy(panel + count * rank, &factors[position, 0], rank * sizeof(double))
            count += 1
        if count == PANEL or (count and position == size - 1):
            syrk(nothing_ahead(), True, rank, count, <const double*>panel, rank, 1.0, normal, rank)
            count = 0


cdef int solve_row(const double* row, const double[:, ::1] factors, const double* full_gram,
                   double* panel, double* normal, double* solution, int group) noexcept nogil:
    """Solve (F'F + I) z = `solution` in place, (group, rank), over the observed rows F of factors.

    If under half are missing, it is cheaper to downdate `full_gram`, unless that is NULL.
    """
    cdef int rank = factors.shape[1], info = 0, k
    cdef Py_ssize_t position, n_missing = 0
    for position in range(factors.shape[0]):
        n_missing += isnan(row[position]) != 0
    cdef bint subtracts = full_gram != NULL and 2 * n_missing < factors.shape[0]
    memset(normal, 0, rank * rank * sizeof(double))
    add_products(row, subtracts, factors, panel, normal)
    for k in range(rank * rank if subtracts else 0):
        normal[k] = full_gram[k] - normal[k]
    for k in range(rank):
        normal[k * rank + k] += 1
    dposv("L", &rank, &group, normal, &rank, solution, &rank, &info)
    return info


cdef wide_void centre_row(const double* row, const double* shift, Py_ssize_t size,
                          unshared centred) noexcept nogil:
    """row - shift, with zeros for missing values."""
    cdef Py_ssize_t j
    for j in range(size):
        centred[j] = row[j] - shift[j] if row[j] == row[j] else 0


def ridge_with_missing(rows, factors, int group=1, shift=None):
    """For each row, the z that minimises ||row - shift - factors @ z||² + ||z||², NaN aside.

    Rows (n, size) and factors (size, rank) give (n, rank). Each `group` of consecutive rows has the
    same missing values, and so needs one factorization.
    """
    cdef const double[:, ::1] data = dense(rows, cnp.NPY_FLOAT64)
    cdef const double[:, ::1] basis = dense(factors, cnp.NPY_FLOAT64)
    cdef Py_ssize_t n = data.shape[0], size = data.shape[1], rank = basis.shape[1]
    if basis.shape[0] != size or not size or not rank or group < 1 or n % group:
        raise ValueError(f"rows of shape {rows.shape} do not suit factors of {factors.shape}")
    checked(size)
    checked(rank * max(rank, <Py_ssize_t>PANEL))
    if not n:
        return np.empty((0, rank))
    shift = zeros(size) if shift is None else vector(shift, size, cnp.NPY_FLOAT64)
    cdef const double* centre = <const double*>address(shift)
    cdef Py_ssize_t block = min(n, max(<Py_ssize_t>MIN_ROWS, BLOCK_ITEMS // size))
    result = np.empty((n, rank))
    products = gram(np.asarray(basis), 1)
    # Downdating a larger Gram matrix would lose the unit penalty to cancellation.
    cdef const double* full_gram = (
        <const double*>address(products) if products.trace() < 1e8 else NULL
    )
    cdef double[:, ::1] solutions = result

    def solve_span(span):
        # The gathered panel, and below it the normal matrix.
        cdef double[:, ::1] work = np.empty((PANEL + rank, rank))
        cdef double[:, ::1] centred = np.empty((block, size))
        cdef Py_ssize_t i, first = span[0], stop = span[1], row = first * group, count
        cdef int failed = 0
        with nogil:
            while row < stop * group:
                count = min(block, stop * group - row)
                for i in range(count):
                    centre_row(&data[row + i, 0], centre, size, &centred[i, 0])
                gemm(False, False, count, rank, size, <const double*>&centred[0, 0], size,
                     &basis[0, 0], rank, 0.0, &solutions[row, 0], rank)
                row += count
            for i in range(first, stop):
                failed |= solve_row(&data[i * group, 0], basis, full_gram, &work[0, 0],
                                    &work[PANEL, 0], &solutions[i * group, 0], group)
        if failed:
            raise np.linalg.LinAlgError("LAPACK's posv failed")

    flops = 2.0 * n * rank * (size + (size / group + rank) * rank)
    parallel_map(solve_span, split(n // group, flops))
    return result
