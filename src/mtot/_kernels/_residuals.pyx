"""Sums of squared residuals in one read of the samples, without forming the residuals whole."""

cimport numpy as cnp
from cython cimport floating

from mtot._kernels._blas cimport (
    address, aligned, all_below, checked_rows, dense, empty_matrix, float_type, prefetch, scratch,
    unshared, unshared_singles, vector, wide_void, zero_matrix, zeros
)
from mtot._kernels._product cimport Chain
from mtot._kernels._strips cimport Strip, strips_of

import numpy as np

from mtot._kernels.threads import parallel_map, split

cnp.import_array()

cdef enum:
    LANES = 32  # of partial sums, which lets the loops vectorise
    LINE = 8  # values in a cache line
    # Values in a block of centred rows, which stays in L1 to be projected and squared.
    L1_ITEMS = 4096
    FLOPS_PER_READ = 64  # the cost of reading a value, for `split`


cdef tuple size_and_flops(list strips):
    """The number of columns in all the strips, and the cost of one row of them."""
    cdef Strip last = strips[len(strips) - 1]
    cdef Py_ssize_t size = last.first + last.width
    return size, len(strips) * last.chain.flops + FLOPS_PER_READ * size


cdef wide_void add_explained(const double* fitted, const floating* observed, Py_ssize_t size,
                             unshared total) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(size):
        total[j] += fitted[j] * (2 * <double>observed[j] - fitted[j])


def explained_by(cores, bases, observed):
    """Each column's explained sum of squares, Σ y² - (y - f)² = Σ f (2 y - f): (size,).

    y is `observed`, (n, size), and f is ``expand(cores, bases)``. Tasks split the strips of
    columns, so no two write to the same sum.
    """
    cdef list strips = strips_of(cores, list(bases))
    cdef Py_ssize_t n = len(cores), size
    size, flops = size_and_flops(strips)
    cdef bint single = float_type(observed) == cnp.NPY_FLOAT32
    observed, total = vector(observed, n * size, float_type(observed)), zeros(size)
    cdef const void* data = address(observed)
    cdef double* sums = <double*>address(total)

    def add_strips(span):
        cdef Strip strip
        cdef Py_ssize_t i, start
        cdef const double* fitted
        cdef double* work
        for strip in strips[span[0]:span[1]]:
            buffer = strip.new_buffer()
            work = <double*>aligned(buffer)
            with nogil:
                for i in range(n):
                    fitted, start = strip.row(i, 0, n, work), i * size + strip.first
                    if single:
                        add_explained(fitted, <const float*>data + start, strip.width,
                                      sums + strip.first)
                    else:
                        add_explained(fitted, <const double*>data + start, strip.width,
                                      sums + strip.first)

    parallel_map(add_strips, split(len(strips), n * flops))
    return total


cdef struct Row:
    const double* predicted  # without the offset
    const double* offset
    const double* observed
    const double* next_row  # of observations, to prefetch
    const double* inverse_stds  # one over each column's standard deviation
    const float* floors  # on the variance of the standardised residuals
    float factor, dof, inverse_dof  # the last is 1 / (dof - 1)


cdef struct Lanes:
    float totals[LANES]
    float counts[LANES]
    float largest[LANES]


cdef inline void add_to_lanes(Row row, Py_ssize_t first, Py_ssize_t width, unshared_singles squares,
                              Lanes* lanes) noexcept nogil:
    """`squares` hold the residuals before, and their studentized squares after."""
    cdef float square, variance
    cdef Py_ssize_t j
    for j in range(width):
        square = squares[first + j] * squares[first + j] * row.factor
        variance = (row.dof - square) * row.inverse_dof
        square /= row.floors[first + j] if variance < row.floors[first + j] else variance
        squares[first + j] = square
        lanes.counts[j] += <float>1 if square == square else <float>0
        lanes.totals[j] += square if square == square else <float>0
        lanes.largest[j] = square if square > lanes.largest[j] else lanes.largest[j]


cdef inline void write_residuals(Row row, Py_ssize_t first, Py_ssize_t width,
                                 unshared_singles residuals) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(LANES // LINE):
        prefetch(row.next_row + first + j * LINE)
    for j in range(width):
        residuals[first + j] = <float>(
            (row.predicted[first + j] + row.offset[first + j] - row.observed[first + j])
            * row.inverse_stds[first + j]
        )


cdef wide_void summarize_row(Row row, Py_ssize_t size, unshared_singles squares,
                             double* summary) noexcept nogil:
    cdef Lanes lanes
    cdef Py_ssize_t rest = size % LANES, width = LANES, j
    for j in range(LANES):
        lanes.totals[j] = lanes.counts[j] = lanes.largest[j] = 0
    for j in range(size // LANES):  # two loops, as one would have a long dependency chain
        write_residuals(row, j * LANES, LANES, squares)
        add_to_lanes(row, j * LANES, LANES, squares, &lanes)
    write_residuals(row, size - rest, rest, squares)
    add_to_lanes(row, size - rest, rest, squares, &lanes)
    while width > 1:
        width //= 2
        for j in range(width):
            lanes.totals[j] += lanes.totals[width + j]
            lanes.counts[j] += lanes.counts[width + j]
            lanes.largest[j] = max(lanes.largest[j], lanes.largest[width + j])
    summary[0] += lanes.totals[0]
    summary[1] += lanes.counts[0]
    summary[2] = max(summary[2], lanes.largest[0])


cdef struct Table:
    # What `studentize` reads and writes for each row.
    Py_ssize_t size, n_picks
    const cnp.npy_intp* rows
    const double* factors
    const cnp.npy_intp* picks
    double* summaries
    const cnp.npy_intp* slots  # its row of `kept`, or -1
    float* kept


cdef int add_strip(Strip strip, Row row, Table table, Py_ssize_t start, Py_ssize_t stop) except -1:
    buffer, square_buffer = strip.new_buffer(), scratch(strip.width + 2 * LINE, cnp.NPY_FLOAT32)
    cdef double* work = <double*>aligned(buffer)
    cdef float* squares = <float*>aligned(square_buffer)
    cdef double* summaries
    cdef Py_ssize_t first = strip.first, i, j, k
    row.offset, row.inverse_stds = row.offset + first, row.inverse_stds + first
    row.floors = row.floors + first
    cdef const double* observed = row.observed + first
    with nogil:
        for i in range(start, stop):
            row.predicted, row.factor = strip.row(i, start, stop, work), table.factors[i]
            row.observed = observed + table.rows[i] * table.size
            row.next_row = observed + table.rows[min(i + 1, stop - 1)] * table.size
            summaries = table.summaries + i * (3 + table.n_picks)
            summarize_row(row, strip.width, squares, summaries)
            for k in range(table.n_picks):
                j = table.picks[i * table.n_picks + k] - first
                if <size_t>j < <size_t>strip.width:
                    summaries[3 + k] = squares[j]
            if table.slots[i] >= 0:
                write_residuals(row, 0, strip.width,
                                table.kept + table.slots[i] * table.size + first)
    return 0


def studentize(cores, bases, offset, observed, inverse_stds, floors, factors, double dof, picks,
               rows=None, is_kept=False):
    """Externally studentize the residuals of ``expand(cores, bases, offset)``, never formed whole.

    With s = factors[i] (residual * inverse_stds[j])², the studentized square of entry i, j is
    s / max((dof - s) / (dof - 1), floors[j]). The cores are those of these `rows` of `observed`.

    Return (n, 3 + n_picks), to single precision: each row's sum, count and maximum of the squares,
    ignoring NaN, and then the squares in that row's columns of `picks`, (n, n_picks).
    Return also residual * inverse_stds for the rows where `is_kept`: (n_kept, size), in float32.
    """
    cdef list strips = strips_of(cores, list(bases))
    cdef cnp.ndarray columns = dense(picks, cnp.NPY_INTP)
    cdef Py_ssize_t n = len(cores), size
    size, flops = size_and_flops(strips)
    if columns.ndim != 2 or columns.shape[0] != n or not dof > 1:
        raise ValueError(f"expected {n} rows of picks and dof > 1, got {len(picks)} and {dof}")
    if not all_below(columns, size):
        raise ValueError(f"picks must be indices of {size} columns")
    offset = vector(zeros(size) if offset is None else offset, size, cnp.NPY_FLOAT64)
    rows = vector(checked_rows(rows, len(observed)), n, cnp.NPY_INTP)
    observed = vector(observed, len(observed) * size, cnp.NPY_FLOAT64)
    inverse_stds = vector(inverse_stds, size, cnp.NPY_FLOAT64)
    floors = vector(floors, size, cnp.NPY_FLOAT32)
    factors, summaries = vector(factors, n, cnp.NPY_FLOAT64), zero_matrix(n, 3 + columns.shape[1])
    cdef Row row = Row(NULL, <const double*>address(offset), <const double*>address(observed), NULL,
                       <const double*>address(inverse_stds), <const float*>address(floors), 1, dof,
                       1 / (dof - 1))
    flags = np.broadcast_to(is_kept, n).astype(bool)
    slots = vector(flags.cumsum() * flags - 1, n, cnp.NPY_INTP)
    kept = empty_matrix(np.count_nonzero(flags), size, cnp.NPY_FLOAT32)
    cdef Table table = Table(size, columns.shape[1], <const cnp.npy_intp*>address(rows),
                             <const double*>address(factors),
                             <const cnp.npy_intp*>address(columns), <double*>address(summaries),
                             <const cnp.npy_intp*>address(slots), <float*>address(kept))

    def add_rows(span):
        # Strips are the outer loop, so a strip's constants stay in cache from row to row.
        for strip in strips:
            add_strip(strip, row, table, span[0], span[1])

    parallel_map(add_rows, split(n, n * flops, 8))
    return summaries, kept


cdef wide_void add_squares(const double* values, Py_ssize_t size, double sign, double* total,
                           const double* next_row) noexcept nogil:
    """total += sign * ||values||², while prefetching as many values of `next_row`."""
    cdef double sums[LANES]
    cdef Py_ssize_t first = 0, width = LANES, j
    for j in range(LANES):
        sums[j] = 0
    while first + LANES <= size:
        for j in range(LANES // LINE):
            prefetch(next_row + first + j * LINE)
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


def project_with_rest(tensor, bases, shift, scale, rows=None):
    """`project` these rows on orthonormal bases: scores z (n, rank), and squared residuals (n,).

    The latter are ||x||² - ||z||², for x = (sample - shift) / scale. Both are float64.
    """
    cdef cnp.ndarray source = dense(tensor, cnp.NPY_FLOAT64)
    shape, matrices = tensor.shape[1:], [None if basis is None else basis.T for basis in bases]
    cdef Chain centring = Chain(shape, [None] * len(shape), shift, None, False, scale)
    cdef Chain chain = Chain(shape, matrices, None, None, False)
    rows = checked_rows(rows, len(tensor))
    cdef const cnp.npy_intp* index = <const cnp.npy_intp*>address(rows)
    cdef Py_ssize_t n = len(rows), size = chain.size_in, rank = chain.size_out
    cdef Py_ssize_t block = max(1, L1_ITEMS // size)
    all_scores, all_rests = empty_matrix(n, rank, cnp.NPY_FLOAT64), zeros(n)
    cdef double* scores = <double*>address(all_scores)
    cdef double* rest = <double*>address(all_rests)
    cdef const double* data = <const double*>address(source)

    def project_rows(span):
        cdef Py_ssize_t first = span[0], stop = span[1], count, i
        buffer = scratch(block * size + chain.scratch_size(block) + LINE, cnp.NPY_FLOAT64)
        cdef double* centred = <double*>aligned(buffer)
        with nogil:
            while first < stop:
                count = min(block, stop - first)
                for i in range(count):
                    centring.run(data + index[first + i] * size, centred + i * size, 1, NULL)
                chain.run(centred, scores + first * rank, count, centred + block * size)
                for i in range(first, first + count if chain.n_steps else 0):
                    add_squares(centred + (i - first) * size, size, 1, rest + i,
                                data + index[min(i + count, n - 1)] * size)
                    add_squares(scores + i * rank, rank, -1, rest + i, scores)
                    rest[i] = max(rest[i], 0)
                first += count

    parallel_map(project_rows, split(n, n * (chain.flops + FLOPS_PER_READ * size), 8))
    return all_scores, all_rests
