"""Sums in one read: weighted moments of every position of a sample, and of whole arrays."""

cimport numpy as cnp
from cython cimport floating
from libc.math cimport fabs
from libc.string cimport memset

from mtot._kernels._blas cimport (
    address, check_mode, dense, extent, float_type, unshared, vector, wide_void, zero_matrix, zeros
)

from mtot._kernels.threads import parallel_map, split

cnp.import_array()

cdef enum:
    # From this many columns on, tasks split the columns, and need no partial sums. Else the rows.
    WIDE = 8192
    LANES = 64  # independent partial sums, so that a reduction vectorises in a fixed order
    FLOPS_PER_READ = 32  # the cost of reading a value, for `split`


cdef wide_void add_rows(const floating* data, Py_ssize_t ld, const double* weights, Py_ssize_t n,
                        Py_ssize_t width, const floating* pivot, unshared sums,
                        unshared squares) noexcept nogil:
    """Add Σ w (x - pivot) to `sums` and Σ w (x - pivot)² to `squares`, for x (n, width)."""
    cdef Py_ssize_t i = 0, j
    cdef double a, b, c, d, wa, wb, wc, wd
    cdef const floating* row
    # Four rows a step, as the loop is otherwise bound by its loads and stores of the sums.
    while i + 4 <= n:
        row = data + i * ld
        wa, wb, wc, wd = weights[i], weights[i + 1], weights[i + 2], weights[i + 3]
        for j in range(width):
            a, b = <double>row[j] - pivot[j], <double>row[ld + j] - pivot[j]
            c, d = <double>row[2 * ld + j] - pivot[j], <double>row[3 * ld + j] - pivot[j]
            sums[j] += (wa * a + wb * b) + (wc * c + wd * d)
            squares[j] += (wa * a * a + wb * b * b) + (wc * c * c + wd * d * d)
        i += 4
    while i < n:
        for j in range(width):
            a = <double>data[i * ld + j] - pivot[j]
            sums[j] += weights[i] * a
            squares[j] += weights[i] * a * a
        i += 1


cdef wide_void centre_sums(unshared sums, unshared squares, const floating* pivot, Py_ssize_t size,
                           double weight) noexcept nogil:
    """In place: mean = pivot + sums / weight, and centred squares = squares - sums² / weight."""
    cdef Py_ssize_t j
    cdef double step, square
    for j in range(size):
        step = sums[j] / weight
        square = squares[j] - step * sums[j]
        sums[j], squares[j] = pivot[j] + step, 0 if square < 0 else square


def column_moments(tensor, weights):
    """Flat float64 arrays of the weighted mean, and of the weighted sum of squares about it.

    Data is shifted by the sample of largest weight, against cancellation; a constant is exact.
    NaN or inf in any sample, whatever its weight, shows in the result.
    """
    cdef int typenum = float_type(tensor)
    cdef cnp.ndarray t = dense(tensor, typenum)
    check_mode(t, 0)
    cdef Py_ssize_t n = t.shape[0], size = extent(t, 1, t.ndim), item = cnp.PyArray_ITEMSIZE(t)
    weights = vector(weights, n, cnp.NPY_FLOAT64)
    if not n or weights is None:
        raise ValueError("moments need samples, and their weights")
    cdef const double* w = <const double*>address(weights)
    cdef Py_ssize_t heaviest = 0, i
    for i in range(n):
        heaviest = i if w[i] > w[heaviest] else heaviest
    cdef char* data = <char*>address(t)
    cdef bint by_column = size >= WIDE
    shared = zero_matrix(2, size) if by_column else None

    def add_span(span):
        cdef Py_ssize_t row = 0, column = 0, rows = n, width = size
        if by_column:
            column, width, totals = span[0], span[1] - span[0], shared
        else:
            row, rows, totals = span[0], span[1] - span[0], zero_matrix(2, size)
        cdef char* start = data + (row * size + column) * item
        cdef char* pivot = data + (heaviest * size + column) * item
        cdef double* sums = <double*>address(totals) + column
        with nogil:
            if typenum == cnp.NPY_FLOAT32:
                add_rows(<const float*>start, size, w + row, rows, width, <const float*>pivot,
                         sums, sums + size)
            else:
                add_rows(<const double*>start, size, w + row, rows, width, <const double*>pivot,
                         sums, sums + size)
        return totals

    partials = parallel_map(add_span, split(size if by_column else n, FLOPS_PER_READ * n * size, 8))
    result = shared if by_column else sum(partials[1:], partials[0])
    cdef double* mean = <double*>address(result)
    cdef double weight = sum_all(weights) or 1.0
    if typenum == cnp.NPY_FLOAT32:
        centre_sums(mean, mean + size, <const float*>data + heaviest * size, size, weight)
    else:
        centre_sums(mean, mean + size, <const double*>data + heaviest * size, size, weight)
    return result[0], result[1]


cdef wide_void scan(const double* values, Py_ssize_t size, double* total,
                    double* largest) noexcept nogil:
    cdef double sums[LANES]
    cdef double peaks[LANES]
    cdef Py_ssize_t first = 0, j
    for j in range(LANES):
        sums[j] = peaks[j] = 0
    while first < size:
        for j in range(min(<Py_ssize_t>LANES, size - first)):
            sums[j] += values[first + j]
            peaks[j] = max(peaks[j], fabs(values[first + j]))
        first += LANES
    total[0] = largest[0] = 0
    for j in range(min(<Py_ssize_t>LANES, size)):
        total[0] += sums[j]
        largest[0] = max(largest[0], peaks[j])


cpdef double sum_all(array) except? -1:
    """``array.sum()`` in float64. On a small array, NumPy's set-up costs ten times as much."""
    cdef cnp.ndarray values = dense(array, cnp.NPY_FLOAT64)
    cdef double total, peak
    scan(<const double*>address(values), cnp.PyArray_SIZE(values), &total, &peak)
    return total


def max_abs(array):
    """``abs(array).max()``, in the manner of `sum_all`. It is not finite if any entry is not."""
    cdef cnp.ndarray values = dense(array, cnp.NPY_FLOAT64)
    cdef double total, peak
    scan(<const double*>address(values), cnp.PyArray_SIZE(values), &total, &peak)
    return peak if total == total else total


cdef wide_void add_products(const floating* a, const floating* b, Py_ssize_t n, Py_ssize_t width,
                            double* sums) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(n):
        for j in range(width):
            sums[j] += <double>a[i * width + j] * b[i * width + j]


def column_products(a, b):
    """The float64 sum over the first mode of ``a * b``, flat."""
    cdef int typenum = float_type(a) if float_type(a) == float_type(b) else cnp.NPY_FLOAT64
    cdef cnp.ndarray x = dense(a, typenum), y = x if b is a else dense(b, typenum)
    check_mode(x, 0)
    if not cnp.PyArray_SAMESHAPE(x, y):
        raise ValueError(f"shapes {a.shape} and {b.shape} differ")
    cdef cnp.npy_intp n = x.shape[0], width = extent(x, 1, x.ndim)
    sums = zeros(width)
    sum_products(x, y, n, width, <double*>address(sums), 0)
    return sums


def row_squares(matrix):
    """Each row's sum of squares, in float64."""
    cdef cnp.ndarray x = dense(matrix, cnp.NPY_FLOAT64)
    check_mode(x, 0)
    cdef Py_ssize_t n = x.shape[0], width = extent(x, 1, x.ndim), i, j
    result = zeros(n)
    cdef const double* row = <const double*>address(x)
    cdef double* squares = <double*>address(result)
    for i in range(n):
        for j in range(width):
            squares[i] += row[j] * row[j]
        row += width
    return result


def inner(a, b):
    """The float64 sum of ``a * b``, for arrays of the same size."""
    cdef int typenum = float_type(a) if float_type(a) == float_type(b) else cnp.NPY_FLOAT64
    cdef cnp.ndarray x = dense(a, typenum), y = x if b is a else dense(b, typenum)
    cdef Py_ssize_t size = cnp.PyArray_SIZE(x), rest = size % LANES, j
    cdef double sums[LANES]
    cdef double total = 0
    if cnp.PyArray_SIZE(y) != size:
        raise ValueError(f"shapes {a.shape} and {b.shape} differ in size")
    memset(sums, 0, sizeof(sums))
    sum_products(x, y, size // LANES, LANES, sums, 0)
    sum_products(x, y, 1, rest, sums, size - rest)
    for j in range(LANES):
        total += sums[j]
    return total


cdef void sum_products(cnp.ndarray x, cnp.ndarray y, Py_ssize_t n, Py_ssize_t width, double* sums,
                       Py_ssize_t first) noexcept:
    cdef bint single = cnp.PyArray_TYPE(x) == cnp.NPY_FLOAT32
    cdef void* a = address(x)
    cdef void* b = address(y)
    with nogil:
        if single:
            add_products(<const float*>a + first, <const float*>b + first, n, width, sums)
        else:
            add_products(<const double*>a + first, <const double*>b + first, n, width, sums)
