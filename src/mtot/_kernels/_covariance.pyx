"""Matérn covariances between rows, and the sums that give their gradient in the length scales.

Squared distances are ||a||² + ||b||² - 2 a'b. The products a'b come from one GEMM for each panel
of rows, and are used while still in cache. All the `norms` here are squared. The covariance is
Matérn 5/2; or, where `smooth` is set, Gaussian.
"""

cimport numpy as cnp
from cpython.mem cimport PyMem_Calloc, PyMem_Free

from mtot._kernels._blas cimport address, checked, dense, gemm, mirror, scratch, wide_void
from mtot._kernels._matern cimport exp_negative, gaussian, matern, scaled_distance

import numpy as np

from mtot._kernels._moments import row_squares
from mtot._kernels._product import matmul
from mtot._kernels.threads import parallel_map, split

cnp.import_array()

cdef enum:
    PANEL = 64  # rows of one GEMM, so that a task's buffer is (PANEL, n) and not (n, n)
    FLOPS_PER_ENTRY = 60  # the cost of one Matérn value, for `split`


cdef wide_void convert_row(double* products, double row_norm, const double* norms, Py_ssize_t n,
                           bint smooth) noexcept nogil:
    """Overwrite products with the covariance k."""
    cdef Py_ssize_t j
    if smooth:
        for j in range(n):
            products[j] = gaussian(row_norm + norms[j] - 2 * products[j])
    else:
        for j in range(n):
            products[j] = matern(row_norm + norms[j] - 2 * products[j])


cdef wide_void add_row(const double* values, double amplitude, Py_ssize_t n,
                       double* total) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(n):
        total[j] += amplitude * values[j]


cdef wide_void weigh_row(const double* products, double row_norm, const double* norms, Py_ssize_t n,
                         bint smooth, double* pair_weights, double* value_sums) noexcept nogil:
    """Add pair_weights * k to each column's sum, and multiply them by dk/d(distance²)."""
    cdef Py_ssize_t j
    cdef double r, weighted
    if smooth:
        for j in range(n):
            weighted = pair_weights[j] * gaussian(row_norm + norms[j] - 2 * products[j])
            value_sums[j] += weighted
            pair_weights[j] = -0.5 * weighted
    else:
        for j in range(n):
            r = scaled_distance(row_norm + norms[j] - 2 * products[j])
            weighted = pair_weights[j] * exp_negative(r)
            value_sums[j] += (1 + r + r * r * (1.0 / 3)) * weighted
            pair_weights[j] = (-5.0 / 6) * (1 + r) * weighted


cdef wide_void derivative_row(double* products, double row_norm, const double* norms,
                              Py_ssize_t n, bint smooth) noexcept nogil:
    """Overwrite products with 2 dk/d(distance²), which times (z - landmark) is k's gradient."""
    cdef Py_ssize_t j
    cdef double r
    if smooth:
        for j in range(n):
            products[j] = -gaussian(row_norm + norms[j] - 2 * products[j])
    else:
        for j in range(n):
            r = scaled_distance(row_norm + norms[j] - 2 * products[j])
            products[j] = (-5.0 / 3) * (1 + r) * exp_negative(r)


cdef wide_void scale_columns(const double* matrix, const double* factors, Py_ssize_t rows,
                             Py_ssize_t n, double* result) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(rows):
        for j in range(n):
            result[i * n + j] = matrix[i * n + j] * factors[j]


cdef cnp.ndarray points(array):
    cdef cnp.ndarray matrix = dense(array, cnp.NPY_FLOAT64)
    if matrix.ndim != 2 or not cnp.PyArray_SIZE(matrix):
        raise ValueError(f"expected a non-empty matrix, got shape {np.shape(matrix)}")
    checked(max(matrix.shape[0], matrix.shape[1]))
    return matrix


def add_matern(double[:, ::1] total, left, right, double amplitude, bint smooth=False):
    """Add amplitude * matern(distance from left[i] to right[j]) to total[i, j].

    If `right` is None it is `left`, and the total is symmetric, which halves the work.
    """
    cdef bint symmetric = right is None
    cdef cnp.ndarray a = points(left), b = a if symmetric else points(right)
    cdef Py_ssize_t m = a.shape[0], n = b.shape[0], width = a.shape[1]
    if total is None or (total.shape[0], total.shape[1], b.shape[1]) != (m, n, width):
        raise ValueError(f"the total does not suit {m} and {n} points of {width} columns")
    norms = row_squares(a), row_squares(b)
    cdef const double* a_data = <const double*>address(a)
    cdef const double* b_data = <const double*>address(b)
    cdef const double* a_norms = <const double*>address(norms[0])
    cdef const double* b_norms = <const double*>address(norms[1])

    def add_span(span):
        cdef Py_ssize_t first = span[0], stop = span[1], rows, column, i
        buffer = scratch(min(<Py_ssize_t>PANEL, m) * n, cnp.NPY_FLOAT64)
        cdef double* products = <double*>address(buffer)
        with nogil:
            while first < stop:
                rows, column = min(<Py_ssize_t>PANEL, stop - first), first if symmetric else 0
                gemm(False, True, rows, n - column, width, a_data + first * width, width,
                     b_data + column * width, width, 0.0, products, n)
                for i in range(rows):
                    convert_row(products + i * n, a_norms[first + i], b_norms + column, n - column,
                                smooth)
                    add_row(products + i * n, amplitude, n - column, &total[first + i, column])
                first += rows

    parallel_map(add_span, split(m, (2.0 * width + FLOPS_PER_ENTRY) * m * n, m // PANEL))
    if symmetric:
        with nogil:
            mirror(&total[0, 0], n)


def weigh_by_matern(double[:, ::1] pair_weights, positions, bint smooth=False):
    """For symmetric G, (n, n), return Σ G k, and overwrite G with G dk/d(distance²).

    Here k = matern(distance) between the `positions`, (n, width). The diagonal becomes zero, as a
    point's distance to itself never changes.
    """
    cdef const double[:, ::1] z = points(positions)
    cdef Py_ssize_t n = z.shape[0], width = z.shape[1]
    if pair_weights is None or (pair_weights.shape[0], pair_weights.shape[1]) != (n, n):
        raise ValueError(f"the weights do not suit {n} points")
    cdef const double[::1] norms = row_squares(z.base)

    def sum_span(span):
        cdef Py_ssize_t first = span[0], stop = span[1], rows, i
        cdef double[::1] products = np.empty(PANEL * n), sums = np.zeros(n + 1)
        with nogil:
            while first < stop:  # by symmetry, only the upper triangle is visited
                rows = min(<Py_ssize_t>PANEL, stop - first)
                gemm(False, True, rows, n - first, width, &z[first, 0], width, &z[first, 0], width,
                     0.0, &products[0], n)
                for i in range(first, first + rows):
                    sums[n] += pair_weights[i, i] / 2
                    pair_weights[i, i] = 0
                    weigh_row(&products[(i - first) * (n + 1)], norms[i], &norms[i], n - i, smooth,
                              &pair_weights[i, i], &sums[i])
                first += rows
        return float(np.sum(sums))

    totals = parallel_map(sum_span, split(n, (1.0 * width + FLOPS_PER_ENTRY) * n * n, n // PANEL))
    with nogil:
        mirror(&pair_weights[0, 0], n)
    return 2 * sum(totals)


def matern_gradients(positions, landmarks, duals, bint smooth=False, weights=None):
    """The gradients of ``matern(distances to the landmarks) @ duals``: (n, n_duals, width).

    At a position z, that is Σ_l s_l duals[l] (z - landmarks[l]), with s = 2 dk/d(distance²).
    Shapes: positions (n, width), landmarks (n_landmarks, width), duals (n_landmarks, n_duals).
    With `weights`, (n, n_duals), each position has one gradient: that of its weighted sum.
    """
    cdef const double[:, ::1] z = points(positions), centres = points(landmarks)
    cdef bint is_summed = weights is not None
    cdef const double[:, ::1] by_dual = points(
        matmul(weights, np.transpose(duals)) if is_summed else np.transpose(duals)
    )
    cdef Py_ssize_t n = z.shape[0], width = z.shape[1], count = centres.shape[0]
    cdef Py_ssize_t m = 1 if is_summed else by_dual.shape[0]
    if (centres.shape[1], by_dual.shape[1]) != (width, count) or (is_summed and len(weights) != n):
        raise ValueError("the positions, landmarks and duals do not match")
    cdef const double[::1] position_norms = row_squares(z.base), norms = row_squares(centres.base)
    # Each position takes m rows of `scaled`, so that one GEMM on about PANEL rows serves a panel.
    cdef Py_ssize_t panel = min(n, max(1, PANEL // m))
    result = np.empty((n, m, width))
    cdef double[:, :, ::1] gradients = result
    cdef const double[::1] ones = np.ones(count)

    def on_span(span):
        cdef Py_ssize_t first = span[0], stop = span[1], rows, i, c, d
        cdef double[:, ::1] derivatives = np.empty((panel, count)), totals = np.empty((panel, m))
        cdef double[:, ::1] scaled = np.empty((panel * m, count))
        with nogil:
            while first < stop:
                rows = min(panel, stop - first)
                gemm(False, True, rows, count, width, &z[first, 0], width, &centres[0, 0], width,
                     0.0, &derivatives[0, 0], count)
                for i in range(rows):
                    derivative_row(&derivatives[i, 0], position_norms[first + i], &norms[0], count,
                                   smooth)
                    scale_columns(&by_dual[(first + i) * is_summed, 0], &derivatives[i, 0], m,
                                  count, &scaled[i * m, 0])
                if is_summed:
                    gemm(False, True, rows, 1, count, <const double*>&scaled[0, 0], count,
                         &ones[0], count, 0.0, &totals[0, 0], 1)
                else:
                    gemm(False, True, rows, m, count, <const double*>&derivatives[0, 0], count,
                         &by_dual[0, 0], count, 0.0, &totals[0, 0], m)
                gemm(False, False, rows * m, width, count, <const double*>&scaled[0, 0], count,
                     &centres[0, 0], width, 0.0, &gradients[first, 0, 0], width)
                for i in range(first, first + rows):
                    for d in range(m):
                        for c in range(width):
                            gradients[i, d, c] = totals[i - first, d] * z[i, c] - gradients[i, d, c]
                first += rows

    parallel_map(on_span, split(n, (2.0 * width * m + FLOPS_PER_ENTRY) * count * n, n // panel))
    return result


cdef class MaternTerms:
    """The nonlinear part of a prediction: the sum over terms of matern(distances) @ duals.

    Each term is (axes, landmarks, duals, smooth). A sample's position among the landmarks is each
    input's scores times that input's axes, side by side.
    """

    def __cinit__(self, terms):
        cdef Py_ssize_t n_inputs = len(terms[0][0]), t, j
        cdef Placement* placement
        cdef Term* term
        self.n_terms, self.keep_alive = len(terms), []
        self.n_mixed = checked(terms[0][2].shape[1])
        self.sizes = tuple([len(matrix) for matrix in terms[0][0]])
        self.terms = <Term*>PyMem_Calloc(self.n_terms, sizeof(Term))
        self.placements = <Placement*>PyMem_Calloc(self.n_terms * n_inputs, sizeof(Placement))
        if self.terms == NULL or self.placements == NULL:
            raise MemoryError
        for t, (axes, landmarks, duals, smooth) in enumerate(terms):
            term = self.terms + t
            term.smooth = smooth
            term.first_column, (term.n_landmarks, term.width) = self.width, landmarks.shape
            if (
                tuple([len(matrix) for matrix in axes]) != self.sizes
                or sum([matrix.shape[1] for matrix in axes]) != term.width
                or duals.shape != (term.n_landmarks, self.n_mixed)
            ):
                raise ValueError("a nonlinear member's axes, landmarks and duals do not match")
            for j, matrix in enumerate(axes):
                placement = self.placements + j * self.n_terms + t
                placement.width, placement.column = matrix.shape[1], self.width
                placement.axes = hold(self.keep_alive, matrix)
                self.width = checked(self.width + placement.width)
                self.flops += 2.0 * matrix.size
            term.landmarks = hold(self.keep_alive, landmarks)
            term.duals = hold(self.keep_alive, duals)
            term.norms = hold(self.keep_alive, row_squares(landmarks)[None])
            self.most_landmarks = max(self.most_landmarks, term.n_landmarks)
            self.flops += (2.0 * (term.width + self.n_mixed) + FLOPS_PER_ENTRY) * term.n_landmarks

    def __dealloc__(self):
        PyMem_Free(self.terms)
        PyMem_Free(self.placements)

    cdef void place(self, Py_ssize_t j, const double* scores, Py_ssize_t size, Py_ssize_t rows,
                    double* positions) noexcept nogil:
        """Write input j's columns of all the terms' positions, (rows, self.width)."""
        cdef const Placement* placement
        cdef Py_ssize_t t
        for t in range(self.n_terms):
            placement = self.placements + j * self.n_terms + t
            gemm(False, False, rows, placement.width, size, scores, size, placement.axes,
                 placement.width, 0.0, positions + placement.column, self.width)

    cdef void add(self, const double* positions, Py_ssize_t rows, double* mixed,
                  double* work) noexcept nogil:
        """Add the terms to `mixed`, (rows, n_mixed). `work` holds (rows, most_landmarks)."""
        cdef const Term* term
        cdef const double* position
        cdef Py_ssize_t t, i, c, n
        cdef double norm
        for t in range(self.n_terms):
            term = self.terms + t
            position, n = positions + term.first_column, term.n_landmarks
            gemm(False, True, rows, n, term.width, position, self.width, term.landmarks, term.width,
                 0.0, work, n)
            for i in range(rows):
                norm = 0
                for c in range(term.width):
                    norm += position[i * self.width + c] * position[i * self.width + c]
                convert_row(work + i * n, norm, term.norms, n, term.smooth)
            gemm(False, False, rows, self.n_mixed, n, <const double*>work, n, term.duals,
                 self.n_mixed, 1.0, mixed, self.n_mixed)


cdef const double* hold(list keep_alive, matrix) except NULL:
    keep_alive.append(points(matrix))
    return <const double*>address(keep_alive[len(keep_alive) - 1])
