"""The size of what a model leaves of each sample, in one read of the samples."""

cimport numpy as cnp

from mtot._kernels._blas cimport (
    address, dense, empty_matrix, prefetch, scratch, vector, wide_void, zero_matrix, zeros
)
from mtot._kernels._product cimport Chain

cnp.import_array()

cdef enum:
    LANES = 64  # of partial sums, which lets the loops vectorise
    LINE = 8  # values in a cache line
    STRIP = 4096  # columns, whose constants stay in the cache from row to row


cdef struct Row:
    const double* predicted  # but for the offset
    const double* offset
    const double* observed
    const double* following  # to be fetched meanwhile
    const double* units  # one over each column's standard deviation
    const float* floors  # in those units
    float factor, dof, share


cdef inline float residual_at(Row row, Py_ssize_t j) noexcept nogil:
    return <float>((row.predicted[j] + row.offset[j] - row.observed[j]) * row.units[j])


cdef inline float studentized(float residual, Row row, Py_ssize_t j) noexcept nogil:
    cdef float square = residual * residual * row.factor
    cdef float others = (row.dof - square) * row.share
    return square / (row.floors[j] if others < row.floors[j] else others)


cdef struct Lanes:
    float totals[LANES]
    float counts[LANES]
    float largest[LANES]


cdef inline void add_to_lanes(Row row, Py_ssize_t first, Py_ssize_t width,
                              Lanes* lanes) noexcept nogil:
    cdef float residuals[LANES]
    cdef float square
    cdef Py_ssize_t j
    for j in range(LANES // LINE):
        prefetch(row.following + first + j * LINE)
    for j in range(width):  # apart, as one long loop would wait on its own steps
        residuals[j] = residual_at(row, first + j)
    for j in range(width):
        square = studentized(residuals[j], row, first + j)
        lanes.counts[j] += <float>1 if square == square else <float>0
        lanes.totals[j] += square if square == square else <float>0
        lanes.largest[j] = square if square > lanes.largest[j] else lanes.largest[j]


cdef wide_void summarize_row(Row row, Py_ssize_t size, double* summary) noexcept nogil:
    cdef Lanes lanes
    cdef double total = 0, count = 0, largest = 0
    cdef Py_ssize_t j
    for j in range(LANES):
        lanes.totals[j] = lanes.counts[j] = lanes.largest[j] = 0
    for j in range(size // LANES):
        add_to_lanes(row, j * LANES, LANES, &lanes)
    add_to_lanes(row, size - size % LANES, size % LANES, &lanes)
    for j in range(min(size, <Py_ssize_t>LANES)):
        total, count = total + lanes.totals[j], count + lanes.counts[j]
        largest = max(largest, lanes.largest[j])
    summary[0] += total
    summary[1] += count
    summary[2] = max(summary[2], largest)


cdef struct Table:
    # What `studentize` reads and writes for each of n rows.
    Py_ssize_t n, size, n_picks
    const double* factors
    const cnp.npy_intp* picks
    double* found


cdef Py_ssize_t add_strip(cores, list bases, Py_ssize_t first, Row row, Table table) except -1:
    """Take the columns that these cores and bases give, from `first` on. Returns their count."""
    cdef cnp.ndarray source = dense(cores, cnp.NPY_FLOAT64)
    cdef Chain chain = Chain(cores.shape[1:], bases, None, None, False)
    cdef Py_ssize_t width = chain.size_out, i, j, k
    buffer = scratch(chain.block * width + chain.scratch_size(table.n), cnp.NPY_FLOAT64)
    cdef double* predicted = <double*>address(buffer)
    cdef const double* core = <const double*>address(source)
    row.offset, row.units, row.floors = row.offset + first, row.units + first, row.floors + first
    row.following = row.observed + first
    with nogil:
        for i in range(table.n):
            if i % chain.block == 0:
                chain.run(core + i * chain.size_in, predicted, min(chain.block, table.n - i),
                          predicted + chain.block * width)
            row.predicted, row.factor = predicted + i % chain.block * width, table.factors[i]
            row.observed, row.following = row.following, row.following + table.size
            summarize_row(row, width, table.found)
            for k in range(table.n_picks):
                j = table.picks[k] - first
                if <size_t>j < <size_t>width:
                    table.found[3 + k] = studentized(residual_at(row, j), row, j)
            table.found += 3 + table.n_picks
            table.picks += table.n_picks
    return width


def studentize(cores, bases, offset, observed, units, floors, factors, double dof, picks):
    """The squared residuals of ``expand(cores, bases, offset)``, which is never formed whole.

    Each is multiplied by its row's factor, and divided by the variance of its column's others.
    Times `units`, a column's residuals have a variance of 1, with `dof` degrees of freedom, and the
    others' is at least `floors`. For each row, to single precision: their sum, count and maximum,
    which leave out NaN, and then those in that row's columns of `picks`.
    """
    bases = list(bases)
    cdef Chain whole = Chain(cores.shape[1:], bases, None, None, False)
    cdef cnp.ndarray columns = dense(picks, cnp.NPY_INTP)
    cdef Py_ssize_t n = len(cores), size = whole.size_out, first = 0
    if columns.ndim != 2 or columns.shape[0] != n or not dof > 1:
        raise ValueError(f"expected {n} rows of picks and dof > 1, got {len(picks)} and {dof}")
    if columns.size and not 0 <= columns.min() <= columns.max() < size:
        raise ValueError(f"picks must be indices of {size} columns")
    offset = vector(zeros(size) if offset is None else offset, size, cnp.NPY_FLOAT64)
    observed = vector(observed, n * size, cnp.NPY_FLOAT64)
    units, floors = vector(units, size, cnp.NPY_FLOAT64), vector(floors, size, cnp.NPY_FLOAT32)
    factors, found = vector(factors, n, cnp.NPY_FLOAT64), zero_matrix(n, 3 + columns.shape[1])
    cdef Row row = Row(NULL, <const double*>address(offset), <const double*>address(observed), NULL,
                       <const double*>address(units), <const float*>address(floors), 1, dof,
                       1 / (dof - 1))
    cdef Table table = Table(n, size, columns.shape[1], <const double*>address(factors),
                             <const cnp.npy_intp*>address(columns), <double*>address(found))
    if size < 2 * STRIP:
        add_strip(cores, bases, 0, row, table)
        return found
    cdef Py_ssize_t length = whole.shape_out[0], n_strips = min(size // STRIP, length)
    for strip in range(n_strips):
        part = slice(length * strip // n_strips, length * (strip + 1) // n_strips)
        if bases[0] is None:
            first += add_strip(cores[:, part], bases, first, row, table)
        else:
            first += add_strip(cores, [bases[0][part], *bases[1:]], first, row, table)
    return found


cdef wide_void add_squares(const double* values, Py_ssize_t size, double sign, double* total,
                           const double* following) noexcept nogil:
    """Meanwhile, as many values of `following` are fetched."""
    cdef double sums[LANES]
    cdef Py_ssize_t first = 0, width = LANES, j
    for j in range(LANES):
        sums[j] = 0
    while first + LANES <= size:
        for j in range(LANES // LINE):
            prefetch(following + first + j * LINE)
        for j in range(LANES):
            sums[j] += values[first + j] * values[first + j]
        first += LANES
    for j in range(size - first):
        sums[j] += values[first + j] * values[first + j]
    while width > 1:
        width //= 2
        for j in range(width):
            sums[j] += sums[width + j]
    total[0] += sign * sums[0]


def project_with_rest(tensor, bases, shift, scale):
    """`project` on orthonormal bases, flat and in float64; and the square that each row loses."""
    cdef cnp.ndarray source = dense(tensor, cnp.NPY_FLOAT64)
    shape, matrices = tensor.shape[1:], [None if basis is None else basis.T for basis in bases]
    cdef Chain centring = Chain(shape, [None] * len(shape), shift, None, False, scale)
    cdef Chain chain = Chain(shape, matrices, None, None, False)
    cdef Py_ssize_t n = len(tensor), size = chain.size_in, rank = chain.size_out
    cdef Py_ssize_t first = 0, count, i
    all_scores, all_rests = empty_matrix(n, rank, cnp.NPY_FLOAT64), zeros(n)
    buffer = scratch(chain.block * size + chain.scratch_size(n), cnp.NPY_FLOAT64)
    cdef double* centred = <double*>address(buffer)
    cdef double* scores = <double*>address(all_scores)
    cdef double* rest = <double*>address(all_rests)
    cdef const double* data = <const double*>address(source)
    with nogil:
        while first < n:
            count = min(chain.block, n - first)
            centring.run(data, centred, count, NULL)
            chain.run(centred, scores, count, centred + chain.block * size)
            data += count * size
            for i in range(count if chain.n_steps else 0):
                add_squares(centred + i * size, size, 1, rest + i, data + i * size)
                add_squares(scores + i * rank, rank, -1, rest + i, scores)
                rest[i] = max(rest[i], 0)
            first, scores, rest = first + count, scores + count * rank, rest + count
    return all_scores, all_rests
