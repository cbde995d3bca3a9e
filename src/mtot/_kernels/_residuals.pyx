"""The size of what a model leaves of each sample, in one read of the samples."""

cimport numpy as cnp

from mtot._kernels._blas cimport address, dense, scratch, vector, wide_void
from mtot._kernels._product cimport Chain

import numpy as np

cnp.import_array()

cdef enum:
    LANES = 64  # of partial sums, which lets the loops vectorise


cdef struct Row:
    const double* predicted  # but for the offset
    const double* offset
    const double* observed
    const double* units  # one over each column's standard deviation
    const float* floors  # in those units
    float factor, dof, share


cdef inline float residual_at(Row row, Py_ssize_t j) noexcept nogil:
    return <float>((row.predicted[j] + row.offset[j] - row.observed[j]) * row.units[j])


cdef inline float studentized(float residual, Row row, Py_ssize_t j) noexcept nogil:
    cdef float square = residual * residual * row.factor
    cdef float others = (row.dof - square) * row.share
    return square / (row.floors[j] if others < row.floors[j] else others)


cdef wide_void summarize_row(Row row, Py_ssize_t size, double* summary) noexcept nogil:
    cdef float totals[LANES]
    cdef float largest[LANES]
    cdef float counts[LANES]
    cdef float residuals[LANES]
    cdef float square
    cdef Py_ssize_t first = 0, j, width
    for j in range(LANES):
        totals[j] = largest[j] = counts[j] = 0
    while first < size:
        width = min(<Py_ssize_t>LANES, size - first)
        for j in range(width):  # apart, as one long loop would wait on its own steps
            residuals[j] = residual_at(row, first + j)
        for j in range(width):
            square = studentized(residuals[j], row, first + j)
            counts[j] += <float>1 if square == square else <float>0
            totals[j] += square if square == square else <float>0
            largest[j] = square if square > largest[j] else largest[j]
        first += LANES
    for j in range(LANES):
        summary[0] += totals[j]
        summary[1] += counts[j]
        summary[2] = max(summary[2], largest[j])


def studentize(cores, bases, offset, observed, units, floors, factors, double dof, picks):
    """The squared residuals of ``expand(cores, bases, offset)``, which is never formed whole.

    Each is multiplied by its row's factor, and divided by the variance of its column's others.
    Times `units`, a column's residuals have a variance of 1, with `dof` degrees of freedom, and the
    others' is at least `floors`. For each row, to single precision: their sum, count and maximum,
    which leave out NaN, and then those in that row's columns of `picks`.
    """
    cdef cnp.ndarray source = dense(cores, cnp.NPY_FLOAT64)
    cdef Chain chain = Chain(cores.shape[1:], list(bases), None, None, False)
    cdef const cnp.npy_intp[:, ::1] columns = dense(picks, cnp.NPY_INTP)
    cdef Py_ssize_t n = len(cores), size = chain.size_out, i, k
    if columns.shape[0] != n or not dof > 1:
        raise ValueError(f"expected {n} rows of picks and dof > 1, got {len(picks)} and {dof}")
    if picks.size and not 0 <= picks.min() <= picks.max() < size:
        raise ValueError(f"picks must be indices of {size} columns")
    offset = vector(np.zeros(size) if offset is None else offset, size, cnp.NPY_FLOAT64)
    observed = vector(observed, n * size, cnp.NPY_FLOAT64)
    units, floors = vector(units, size, cnp.NPY_FLOAT64), vector(floors, size, cnp.NPY_FLOAT32)
    cdef const double[::1] by_row = vector(factors, n, cnp.NPY_FLOAT64)
    cdef double[:, ::1] found = np.zeros((n, 3 + columns.shape[1]))
    buffer = scratch(chain.block * size + chain.scratch_size(n), cnp.NPY_FLOAT64)
    cdef double* predicted = <double*>address(buffer)
    cdef const double* core = <const double*>address(source)
    cdef Row row = Row(predicted, <const double*>address(offset), <const double*>address(observed),
                       <const double*>address(units), <const float*>address(floors), 1, dof,
                       1 / (dof - 1))
    with nogil:
        for i in range(n):
            if i % chain.block == 0:
                chain.run(core + i * chain.size_in, predicted, min(chain.block, n - i),
                          predicted + chain.block * size)
            row.predicted, row.factor = predicted + i % chain.block * size, by_row[i]
            summarize_row(row, size, &found[i, 0])
            for k in range(columns.shape[1]):
                found[i, 3 + k] = studentized(residual_at(row, columns[i, k]), row, columns[i, k])
            row.observed += size
    return np.asarray(found)


cdef wide_void add_squares(const double* values, Py_ssize_t size, double sign,
                           double* total) noexcept nogil:
    cdef double sums[LANES]
    cdef Py_ssize_t first = 0, j
    for j in range(LANES):
        sums[j] = 0
    while first < size:
        for j in range(min(<Py_ssize_t>LANES, size - first)):
            sums[j] += values[first + j] * values[first + j]
        first += LANES
    for j in range(LANES):
        total[0] += sign * sums[j]


def project_with_rest(tensor, bases, shift, scale):
    """`project` on orthonormal bases, flat and in float64; and the square that each row loses."""
    cdef cnp.ndarray source = dense(tensor, cnp.NPY_FLOAT64)
    shape, matrices = tensor.shape[1:], [None if basis is None else basis.T for basis in bases]
    cdef Chain centring = Chain(shape, [None] * len(shape), shift, None, False, scale)
    cdef Chain chain = Chain(shape, matrices, None, None, False)
    cdef Py_ssize_t n = len(tensor), size = chain.size_in, first = 0, count, i
    cdef double[:, ::1] scores = np.empty((n, chain.size_out))
    cdef double[::1] rest = np.zeros(n)
    buffer = scratch(chain.block * size + chain.scratch_size(n), cnp.NPY_FLOAT64)
    cdef double* centred = <double*>address(buffer)
    cdef const double* data = <const double*>address(source)
    with nogil:
        while first < n:
            count = min(chain.block, n - first)
            centring.run(data + first * size, centred, count, NULL)
            chain.run(centred, &scores[first, 0], count, centred + chain.block * size)
            for i in range(count if chain.n_steps else 0):
                add_squares(centred + i * size, size, 1, &rest[first + i])
                add_squares(&scores[first + i, 0], chain.size_out, -1, &rest[first + i])
                rest[first + i] = max(rest[first + i], 0)
            first += count
    return np.asarray(scores), np.asarray(rest)
